"""`routerlab demo`."""

import argparse
from typing import Any

from emulation.commands.lab import add_routerd_options, routerd_from
from emulation.topology import options


def register(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "demo",
        help="compare shortest paths with learned routes, cut a link, and place large transfers",
        description="Compare shortest paths with learned routes under load, and cut a busy link. "
        "Then run four TCP transfers over four equal paths. That last part has a network of its "
        "own, which TOPOLOGY and the topology flags do not change.",
    )
    options.add_arguments(parser, default="sndlib/abilene")
    add_routerd_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    from emulation.commands.demo.show import run_demo

    run_demo(options.from_arguments(args), routerd_from(args))
