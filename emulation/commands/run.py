"""`routerlab run`: play a scenario file, and judge the outcome."""

import argparse
import sys
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

from emulation.batch.flags import number
from emulation.errors import InputError

EXAMPLE = """\
A scenario is a TOML file:

  topology = "ring:4"
  duration = "8s"
  daemons = ["adaptive", "frr"]
  traffic.main = { from = "r0", to = "r1", rate = "2Mbit" }
  event = [{ at = "3s", do = "down", link = ["r0", "r1"] }]
  expect = [{ that = "outage", from = "r0", to = "r1", at_most = "500ms" }]

do:   down, up, blackhole, degrade; kill, stop, start, restart; drain, undrain;
      send, reserve, release
that: reachable, unreachable, outage, loss, delay, throughput, finished,
      circuit, no-loops

Exit code: 0 if every expectation holds, 1 if not, 2 if the file is wrong.
"""


def register(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "run",
        help="play a scenario of traffic and failures, and check its expectations",
        description="Play a scenario with each of its daemons, on a new lab every time.\n"
        "Writes results.json, report.html, the routers' logs, and a copy of the scenario.",
        epilog=EXAMPLE,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("scenario", type=Path, metavar="SCENARIO.toml")
    add(
        "--daemon",
        "--algorithm",
        action="append",
        metavar="NAME",
        help="a learner, module:Class, ospf, frr, bird or babeld; replaces the file's; repeatable",
    )
    add("--out", type=Path, metavar="DIR", help="a new folder (default: results/SCENARIO-TIME)")
    add(
        "--on",
        choices=("lab", "sim", "attached"),
        default="lab",
        help="a new lab (the default), the simulator, or a lab that `routerlab attach` joined",
    )
    add("--seed", type=number(0, 2**32 - 1), metavar="N", help="replaces the file's seed")
    add(
        "--pcap",
        action="store_true",
        help="save each router's packets, except the UDP test traffic",
    )
    add(
        "--lab",
        metavar="NAME",
        help="the new lab's name, for `routerlab view`; with --on attached, the lab to use",
    )
    add("--check", action="store_true", help="only check the file, and print what it would do")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from emulation.scenario import attached, model, reading

    if args.on == "sim" and (args.pcap or args.lab):
        raise InputError("--pcap and --lab need a lab; leave out --on sim")
    scenario = reading.read(args.scenario, args.daemon or (), args.on == "sim")
    if args.seed is not None:
        scenario = replace(scenario, seed=args.seed)
    for repair in scenario.topology.repairs:
        print(f"{scenario.topology.name}: {repair}", file=sys.stderr)
    scenario = replace(scenario, pcap=scenario.pcap or args.pcap, attached=args.on == "attached")
    if scenario.attached:
        attached.check(scenario, args.lab)
    if args.check:
        print(*model.outline(scenario), sep="\n")
        return 0

    from emulation.scenario.runner import run_all

    out = args.out or Path("results", f"{args.scenario.stem}-{datetime.now():%Y%m%d-%H%M%S}")
    results = run_all(scenario, out, args.lab)
    print(f"{'Passed' if results.passed else 'FAILED'}. Report: {out / 'report.html'}")
    return 0 if results.passed else 1
