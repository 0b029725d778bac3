"""`routerlab reproduce`: run a paper's experiments, and compare with what it published."""

import argparse
from pathlib import Path
from typing import Any

from emulation.batch import flags
from emulation.errors import InputError
from emulation.reproduce import papers
from routerd.config.toml_files import suggest


def register(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "reproduce",
        help="run a paper's experiments again",
        description="Run a paper's experiments with routerd's classes under the paper's own "
        "network model. Writes plots, report.md and results.json. "
        "Without PAPER, lists the papers and their experiments.",
    )
    add = parser.add_argument
    add("paper", nargs="?", metavar="PAPER", help=", ".join(papers.names()))
    add("--only", action="append", metavar="EXPERIMENT", help="run just this one; repeatable")
    add("--quick", action="store_true", help="short runs and two seeds, for a first look")
    add(
        "--seeds",
        type=flags.number(1, 1000),
        metavar="N",
        help="number of seeds (default: the experiment's own)",
    )
    flags.add_workers(parser, "one for each core")
    add("--out", type=Path, metavar="DIR", help="where to write (default: results/PAPER)")
    add("--topology", metavar="TOPOLOGY", help="a file or name, to add to the paper's networks")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    if args.paper is None:
        _list_papers()
        return 0

    from rich.console import Console
    from rich.markdown import Markdown

    from emulation.batch.workers import cores
    from emulation.reproduce.results import Results, Section
    from emulation.reproduce.study import Study

    paper = papers.find(args.paper)
    chosen = list(dict.fromkeys(args.only or paper.EXPERIMENTS))
    for name in chosen:
        if name not in paper.EXPERIMENTS:
            raise InputError(f"unknown experiment {name!r}{suggest(name, list(paper.EXPERIMENTS))}")
    out = args.out or Path("results", args.paper)
    study = Study(out, args.quick, args.seeds, args.jobs or cores(), scheduler=args.scheduler)
    if args.topology:
        if not getattr(paper, "TAKES_TOPOLOGY", False):
            raise InputError(f"{args.paper} runs only on the paper's networks; drop --topology")
        from emulation.topology import load

        study.topology = load(args.topology)
        if hasattr(paper, "check_topology"):
            paper.check_topology(study.topology)
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"--out {out}: {error.strerror}") from None

    results = Results(args.paper, papers.summary(paper), args.quick)
    for name in chosen:
        study.section = Section(name, papers.summary(paper.EXPERIMENTS[name]).rstrip("."))
        paper.EXPERIMENTS[name](study)
        results.experiments.append(study.section)
        results.save(out)  # each time, so that an interrupted run keeps what it finished
    console = Console()
    table = results.comparison()
    if console.is_terminal:
        console.print(Markdown(table))
    else:
        print(table)
    if args.quick:
        print("A quick run is too short to judge a claim.")
    print(f"Report and plots: {out / 'report.md'}")
    return 0


def _list_papers() -> None:
    for name in papers.names():
        paper = papers.find(name)
        print(f"{name}: {papers.summary(paper)}")
        for experiment, function in paper.EXPERIMENTS.items():
            print(f"  {experiment:<14}{papers.summary(function)}")
