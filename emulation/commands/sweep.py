"""`routerlab sweep`: a scenario over learners, parameters and seeds."""

import argparse
import sys
from pathlib import Path
from typing import Any

from emulation.batch import flags
from emulation.commands.faults import with_unit
from emulation.errors import InputError, LabError
from protocol.units import Duration

MAX_RUNS = 100_000
EXAMPLE = """\
--set takes one value, or several to try in every combination:

  --set q-routing.learning_rate=0.1,0.5    a parameter of one learner
  --set timers.hello=50ms,200ms            a key of every routerd's config
  --set traffic.main.load=60%,90%          a key of the scenario

The same command resumes, and plays only what is missing or has changed.
Exit code: 0 if every run gave figures, 1 if not, 2 if the input is wrong.
"""


def register(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "sweep",
        help="play a scenario over learners, parameters and seeds",
        description="Play a scenario many times, on the simulator or on real labs.\n"
        "Writes results.csv, summary.csv with 95% intervals, and figures.",
        epilog=EXAMPLE,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("scenario", type=Path, metavar="SCENARIO.toml")
    add(
        "-d",
        "--daemon",
        "--algorithm",
        action="append",
        default=[],
        metavar="NAME,...",
        help="learners, module:Class, ospf or ospf-optimised, and in labs also frr, bird or "
        "babeld (default: the file's)",
    )
    add("--set", action="append", default=[], metavar="KEY=VALUE,...", help="see below; repeatable")
    add(
        "--seeds",
        type=flags.number(1, 10_000),
        default=5,
        metavar="N",
        help="how many seeds to play (default: 5)",
    )
    add(
        "--first-seed",
        type=flags.number(0, 10**9),
        default=1,
        metavar="N",
        help="the first of them (default: 1)",
    )
    add("--on", choices=("sim", "lab"), default="sim", help="where to play it (default: sim)")
    flags.add_workers(parser, "one for each core; with --on lab, 1")
    add(
        "--after",
        type=with_unit(Duration),
        default="0s",
        metavar="TIME",
        help="leave the time before this out of the totals (default: 0s)",
    )
    add(
        "--format",
        choices=("pdf", "svg"),
        default="pdf",
        help="the figures' file format (default: pdf)",
    )
    add(
        "--out",
        type=Path,
        metavar="DIR",
        help="a new folder, or an earlier sweep's (default: results/SCENARIO-sim or -lab)",
    )
    add("--check", action="store_true", help="only check everything, and list what would run")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from emulation.batch.workers import Workers, cores
    from emulation.lab.launch import obstacle
    from emulation.sweep import plan, runner, store

    simulated = args.on == "sim"
    daemons = [name.strip() for text in args.daemon for name in text.split(",")]
    planned = plan.make(args.scenario, daemons, args.set, simulated)
    seeds = range(args.first_seed, args.first_seed + args.seeds)
    scenarios = [setup.scenario for setup in planned.setups]
    if (runs := len(scenarios) * len(seeds)) > MAX_RUNS:
        raise InputError(f"this makes {runs} runs, over the limit of {MAX_RUNS}")
    if args.after >= min(scenario.duration for scenario in scenarios):
        raise InputError(f"--after: {Duration(args.after)} is not before the scenario's end")
    repairs = (f"{it.topology.name}: {line}" for it in scenarios for line in it.topology.repairs)
    for repair in dict.fromkeys(repairs):
        print(repair, file=sys.stderr)
    if args.check:
        print(*(setup.label for setup in planned.setups), sep="\n")
        print(f"{runs} runs, with the seeds {seeds[0]} to {seeds[-1]}")
        return 0
    if not (simulated or args.scheduler) and (reason := obstacle()):
        raise LabError(reason)

    workers = Workers(args.jobs or (cores() if simulated else 1), args.scheduler)
    out = args.out or Path("results", f"{args.scenario.stem}-{args.on}")
    with store.claimed(out):
        try:
            with workers:
                failed = runner.complete(planned, seeds, out, workers)
        except (KeyboardInterrupt, LabError):
            print(f"Finished runs are kept in {out}; the same command resumes.", file=sys.stderr)
            raise

        from emulation.sweep import figures, tables

        summary = tables.write(planned, seeds, args.after, out)
        figures.draw(planned, summary, out / "figures", args.format)
    print(tables.text(summary))
    print(f"Means ± their 95% intervals. results.csv, summary.csv and figures are in {out}")
    if failed:
        raise LabError(f"{failed} of {runs} runs failed and are left out; run again to repeat them")
    return 0
