"""`routerlab sim`."""

import argparse
import json
import os
import sys
from typing import Any

from emulation.commands.faults import percentage, with_unit
from emulation.errors import InputError, LabError
from emulation.topology import options
from protocol.learners import DEFAULT
from protocol.learners.runner import failure_report
from protocol.units import Duration
from routerd.config.toml_files import parse_toml


def register(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "sim",
        help="simulate a network in virtual time, without namespaces",
        description="Run the daemon's own protocol code over simulated links. Traffic is "
        "modelled as rates, not as packets. The same seed gives the same run.",
    )
    options.add_arguments(parser, default="sndlib/abilene")
    add, time = parser.add_argument, with_unit(Duration)
    add(
        "--algorithm",
        default=DEFAULT,
        metavar="NAME",
        help=f"the learner, or the baseline ospf or ospf-optimised (default: {DEFAULT})",
    )
    add(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="set a parameter of the learner, such as learning_rate=0.2; repeatable",
    )
    add(
        "--load",
        type=percentage,
        default="90%",
        help="traffic, as a share of the most that any routing could carry (default: 90%%)",
    )
    add("--duration", type=time, default="20s", help="virtual time to simulate (default: 20s)")
    add(
        "--hello",
        type=time,
        help="a fixed hello interval; a longer one simulates faster (default: 50ms, 1s if idle)",
    )
    add("--cut", nargs=2, metavar=("A", "B"), help="take this link down half-way")
    add("--seed", type=int, default=1, help="random seed (default: 1)")
    add("--json", action="store_true", help="print JSON")
    add(
        "--chaos",
        type=int,
        metavar="N",
        help="instead, play N fault schedules on random networks, from --seed on; exit 1 if one "
        "makes a forwarding loop or does not recover",
    )
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    if args.chaos is not None:
        _chaos(args)
        return
    from emulation.sim.experiment import experiment

    if not (1 <= args.duration <= 86400 and (args.hello is None or 0.01 <= args.hello <= 20)):
        raise InputError("expected --duration from 1s to 24h, and --hello from 10ms to 20s")
    topology = options.from_arguments(args)
    if any(link.offloads for link in topology.links):
        raise InputError("--offloads: the simulator does not model offloads; use a lab")

    def show(line: str) -> None:
        print(line, file=sys.stderr if args.json else sys.stdout, flush=True)

    settings = args.algorithm, args.load, args.duration, args.hello, args.cut, args.seed
    try:
        result = experiment(topology, *settings, show, _parameters(args.set))
    except Exception as error:
        if report := failure_report(error):
            raise LabError(report) from None
        raise
    if args.json:
        print(json.dumps(result, indent=2))


def _parameters(settings: list[str]) -> dict[str, Any]:
    """Values are read as in a config file, except that a text needs no quotes."""
    params = {}
    for setting in settings:
        key, equals, text = setting.partition("=")
        if not equals:
            raise InputError(f"--set: expected KEY=VALUE, got {setting!r}")
        try:
            value = parse_toml(f"value = {text}")["value"]
        except InputError:
            value = text
        params[key.strip().removeprefix("learner.")] = value
    return params


def _chaos(args: argparse.Namespace) -> None:
    import multiprocessing
    from functools import partial

    from emulation.sim import inputs, ospf
    from emulation.sim.trial import verdict

    if args.chaos < 1:
        raise InputError("--chaos: expected at least 1")
    if args.algorithm in ospf.NAMES:
        raise InputError("--chaos tests the loop guard, which OSPF does not have")
    inputs.learner(args.algorithm, params := _parameters(args.set))
    seeds, failures = range(args.seed, args.seed + args.chaos), 0
    with multiprocessing.Pool(min(len(os.sched_getaffinity(0)), args.chaos)) as pool:
        verdicts = pool.imap(partial(verdict, algorithm=args.algorithm, params=params), seeds)
        for done, problem in enumerate(verdicts, 1):
            if problem:
                failures += 1
                print(problem, flush=True)
            if done % 100 == 0 or done == args.chaos:
                print(f"{done} of {args.chaos} schedules played, {failures} failed", flush=True)
    if failures:
        raise LabError("replay one with: routerlab sim --chaos 1 --seed SEED")
