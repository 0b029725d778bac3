"""`routerlab bench`: routerd beside FRR, BIRD and babeld, on real kernels."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from emulation.batch.flags import number
from emulation.bench.catalogue import EXPERIMENTS, describe
from emulation.errors import InputError
from emulation.topology import options

if TYPE_CHECKING:
    from emulation.bench.results import Result


def register(subparsers: Any) -> None:
    listing = "\n".join(f"  {name:<16}{each.title}" for name, each in EXPERIMENTS.items())
    parser = subparsers.add_parser(
        "bench",
        help="measure routerd beside FRR, BIRD and babeld",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        description="Run routing daemons under the same traffic and faults, and count packets.\n"
        "Results gather in a folder, with report.md and plots. The exit code is 1 if\n"
        "a run gave no figure. With no arguments this takes about four minutes.",
        epilog=f"experiments, in the order in which they run:\n{listing}",
    )
    add = parser.add_argument
    add(
        "topology",
        nargs="*",
        metavar="TOPOLOGY",
        help=f"{options.TOPOLOGY_HELP}; or 'reference' for the irregular grid, abilene, nobel-us, "
        "janos-us and germany50 (default: sndlib/nobel-us, or the small network that an "
        "experiment is made for)",
    )
    add(
        "-d",
        "--daemon",
        "--algorithm",
        action="append",
        metavar="NAME,...",
        help="learners, module:Class, frr, bird, bird-optimised, babeld, babeld-rtt, or the groups "
        "'learners' and 'peers' (default: adaptive,frr,babeld)",
    )
    add(
        "-e",
        "--experiment",
        action="append",
        metavar="NAME,...",
        help="from the list below, or 'all' (default: idle,carrier,load)",
    )
    add(
        "--out",
        type=Path,
        default=Path("results/bench"),
        metavar="DIR",
        help="folder for the results (default: %(default)s)",
    )
    add("--report", action="store_true", help="run nothing; rebuild the report from the folder")
    add(
        "--resume",
        action="store_true",
        help="skip runs that already have figures from the same code, files and settings",
    )
    add(
        "--seeds",
        type=number(1, 100),
        default=1,
        metavar="N",
        help="runs of each case, each with another seed (default: 1)",
    )
    add(
        "--first-seed",
        type=number(0, 999_999),
        default=1,
        metavar="N",
        help="number of the first seed (default: 1)",
    )
    add("--jobs", type=number(1, 64), default=1, metavar="N", help="labs at a time (default: 1)")
    add(
        "--show-untrusted",
        action="store_true",
        help="also print the figures of runs that the machine could not keep up with; "
        "they are never stored",
    )

    add = parser.add_argument_group("method").add_argument
    add(
        "--load",
        metavar="SHARE",
        help="traffic, as a share of the most that any routing could carry "
        "(default: 90%%, or the experiment's own)",
    )
    add("--settle", default="20s", metavar="TIME", help="time for learners to adapt (default: 20s)")
    add("--window", default="10s", metavar="TIME", help="time to measure for (default: 10s)")
    add(
        "--cuts",
        type=number(1, 100),
        default=7,
        metavar="N",
        help="link cuts in the experiments carrier and silent (default: 7)",
    )
    add(
        "--flows",
        type=number(1, 50_000),
        default=4000,
        metavar="N",
        help="UDP flows (default: 4000)",
    )
    add(
        "--hello",
        metavar="TIME",
        help="interval of routerd's hellos and of the peers' BFD; babeld's hellos take four times "
        "as long (default: 50ms, and routerd slows down on idle links)",
    )
    add(
        "--shared-queue",
        action="store_true",
        help="queue the control packets of FRR, BIRD and babeld with the data, like routerd's",
    )
    add(
        "--unequal",
        action="store_true",
        help="halve, keep or double each link's rate, and give it 1 to 10 ms of delay",
    )
    add(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="set a learner's parameter, such as adaptive.step=0.05, or a key of routerd's "
        "config, such as loop_guard=false; repeatable",
    )

    add = parser.add_argument_group("settings of particular experiments").add_argument
    add(
        "--period",
        default="3s",
        metavar="TIME",
        help="how long each matrix lasts in shifting (default: 3s)",
    )
    add(
        "--shifts",
        type=number(1, 1000),
        default=10,
        metavar="N",
        help="matrix changes in shifting, or moves in mobility (default: 10)",
    )
    add("--size", default="500kB", help="size of a download (default: 500kB)")
    add(
        "--drop",
        default="2%,10%,25%",
        metavar="SHARE,...",
        help="loss rates to try in lossy, one run for each (default: %(default)s)",
    )
    add(
        "--fall-to",
        default="25%",
        metavar="SHARE",
        help="share of its rate that the link keeps in rate-change (default: %(default)s)",
    )
    options.add_flags(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from rich.console import Console
    from rich.markdown import Markdown

    from emulation.bench import report

    complete = args.report or _measure(args)
    summary = report.write(args.out)
    console = Console()
    if console.is_terminal:
        console.print(Markdown(summary))
    else:
        print(summary)
    print(f"All figures and plots: {args.out / 'report.md'}")
    return 0 if complete else 1


def _measure(args: argparse.Namespace) -> bool:
    from emulation.batch import progress
    from emulation.bench import plan, provenance, results, runner

    jobs = plan.jobs(args)
    results.read_all(args.out)  # a folder that cannot be reported on is refused before the work
    try:
        args.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"--out {args.out}: {error.strerror}") from None
    provenance.keep_files(jobs, args.out)
    planned = {
        job.case(name): (job, inputs)
        for job, inputs in zip(jobs, provenance.of_all(jobs), strict=True)
        for name in job.experiments
    }
    withheld = []
    with progress.shown("measuring", sum(len(job.experiments) for job in jobs)) as advance:

        def note(result: "Result", figures: dict[str, float]) -> None:
            job, inputs = planned[result.case]
            if provenance.of_all([job]) == [inputs]:  # or else something was edited meanwhile
                result.inputs = inputs
            result.save(args.out)
            withheld.append(result.withheld)
            advance(_line(result, figures if args.show_untrusted else result.figures))

        runner.run(jobs, args.jobs, note)
    provenance.warn_of_mixtures(results.read_all(args.out))
    return not any(withheld)


def _line(result: "Result", figures: dict[str, float]) -> str:
    case, outcome = result.case, describe(figures)
    if result.withheld:
        outcome = f"no figure: {result.withheld}" + (f" (untrusted: {outcome})" if figures else "")
    loops = f"; {result.ttl_expiries} TTL EXPIRIES" if result.ttl_expiries else ""
    where = f"{case.network}, {case.daemon}, seed {case.seed}, {case.experiment}"
    return f"{where}: {outcome}{loops} [machine {result.cpu_busy:.0%} busy]"
