"""`routerlab chaos`."""

import argparse
from pathlib import Path
from typing import Any

from emulation.commands.faults import percentage, with_unit
from emulation.commands.lab import add_routerd_options, routerd_from
from emulation.errors import InputError, LabError
from emulation.topology import options
from protocol.units import Duration


def register(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "chaos",
        help="break a lab at random under traffic, and check for crashes, loops and leaks",
        description="Cut and blackhole links, and kill and restart daemons, in a lab of its own. "
        "Exits with 1 after a crash, a learner's error, a loop, or growing memory or descriptors, "
        "or if some pair of routers is unreachable at the end.",
    )
    options.add_arguments(parser, default="grid:4x5")
    add_routerd_options(parser)
    duration = with_unit(Duration)
    parser.add_argument(
        "--duration", type=duration, default="2min", help="how long to go on (default: 2min)"
    )
    parser.add_argument(
        "--interval", type=duration, default="2s", help="mean time between faults (default: 2s)"
    )
    parser.add_argument("--seed", type=int, default=1, help="the same seed gives the same faults")
    parser.add_argument(
        "--load",
        type=percentage,
        default="20%",
        help="traffic, as a share of the most that any routing could carry (default: 20%%)",
    )
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write the result here")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    import msgspec

    from emulation.chaos import schedule
    from emulation.commands.chaos.soak import soak
    from emulation.lab import Lab

    if not 0.05 <= args.interval <= args.duration <= 86400:
        raise InputError("expected 50ms <= --interval <= --duration <= 24h")
    if not args.load:
        raise InputError("--load: expected more than 0%, since loops are found by their traffic")
    if args.json:
        args.json.write_text("")  # fail now rather than after the run
    topology = options.from_arguments(args)
    faults = schedule(topology, args.seed, args.duration, args.interval)
    with Lab(topology, daemon=routerd_from(args), seed=args.seed, kernel_loss=True) as lab:
        print(f"Lab {lab.name}: {len(faults)} faults and repairs in {args.duration}", flush=True)
        result = soak(lab, faults, args.duration, args.load, args.seed)
        print(f"\n{result}")
        if args.json:
            args.json.write_bytes(msgspec.json.format(msgspec.json.encode(result)) + b"\n")
        if failed := [check.name for check in result.checks if not check.passed]:
            raise LabError(f"seed {args.seed} failed: {', '.join(failed)}")
