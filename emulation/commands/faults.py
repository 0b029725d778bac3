"""`routerlab link` and `routerlab router`."""

import argparse
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from emulation.commands.lab import add_lab_option
from protocol.units import Duration, Quantity, Rate

LINK_ACTIONS = {
    "down": "cut it: both ends lose carrier",
    "up": "repair it, whatever its faults",
    "blackhole": "lose every packet, while carrier stays",
    "degrade": "change its rate, loss or delay, or lose its large frames",
}
ROUTER_ACTIONS = {
    "kill": "kill -9 the daemon; the kernel keeps its routes",
    "stop": "stop the daemon, which withdraws its routes",
    "start": "start a daemon that is not running",
    "restart": "restart the daemon gracefully, or start it if it is not running",
}


def register(subparsers: Any) -> None:
    link = subparsers.add_parser(
        "link",
        help="break or repair a link of a lab",
        description="The action can also follow the two names, as in Mininet: link A B down.",
    )
    actions = link.add_subparsers(required=True, metavar="ACTION", dest="action")
    for action, text in LINK_ACTIONS.items():
        parser = actions.add_parser(action, help=text, description=f"The link A-B: {text}.")
        parser.add_argument("a", metavar="A")
        parser.add_argument("b", metavar="B")
        parser.add_argument(
            "--link",
            type=int,
            metavar="N",
            help="pick one of several parallel links, by its number in `status`",
        )
        add_lab_option(parser)
        if action in ("blackhole", "degrade"):
            parser.add_argument("--one-way", action="store_true", help="only from A to B")
        if action == "degrade":
            parser.add_argument("--rate", type=with_unit(Rate), help="new rate, such as 1Mbit")
            parser.add_argument("--loss", type=percentage, help="random loss, such as 5%%")
            parser.add_argument(
                "--delay", type=with_unit(Duration), help="one-way delay, such as 20ms"
            )
            parser.add_argument(
                "--drop-over",
                type=int,
                metavar="BYTES",
                help="drop frames of more than this many bytes",
            )
    link.set_defaults(run=change_link)

    router = subparsers.add_parser("router", help="kill, stop or start a router's daemon in a lab")
    actions = router.add_subparsers(required=True, metavar="ACTION", dest="action")
    for action, text in ROUTER_ACTIONS.items():
        parser = actions.add_parser(action, help=text, description=f"{text}.")
        parser.add_argument("router", metavar="ROUTER")
        add_lab_option(parser)
    router.set_defaults(run=change_router)


def action_first(words: Sequence[str]) -> list[str]:
    """Turns Mininet's `link A B down` into `link down A B`, and leaves all else as it is."""
    words = list(words)
    if words[:1] == ["link"] and len(words) > 1 and words[1] not in LINK_ACTIONS:
        for place in reversed(range(2, len(words))):
            if words[place] in LINK_ACTIONS and words[place - 1] != "--lab":
                words.insert(1, words.pop(place))
                break
    return words


def with_unit(kind: type[Quantity]) -> Any:
    def parse(text: str) -> float:
        try:
            return kind.parse(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return parse


def percentage(text: str) -> float:
    """The sign is required, since 1 could mean 1% or everything."""
    with suppress(ValueError):
        number = float(text.removesuffix("%"))
        if 0 <= number <= 100 and (text.endswith("%") or number == 0):
            return number / 100
    raise argparse.ArgumentTypeError(f"expected 0% to 100%, such as '5%', got {text!r}")


def change_link(args: argparse.Namespace) -> None:
    from emulation.lab import Lab
    from emulation.lab.status import describe_link, link_summary

    a, b = args.a, args.b
    with Lab.attach(args.lab) as lab:
        if args.action == "down":
            lab.link_down(a, b, link=args.link)
        elif args.action == "up":
            lab.link_up(a, b, link=args.link)
        elif args.action == "blackhole":
            lab.blackhole(a, b, both=not args.one_way, link=args.link)
        else:
            values = {key: getattr(args, key) for key in ("rate", "loss", "delay", "drop_over")}
            lab.degrade(a, b, link=args.link, both=not args.one_way, **values)
        states = lab.link_states(access=True)
        for index in lab.links_between(a, b, args.link):
            print(f"{a} - {b}: {link_summary(describe_link(lab, index, states[index]))}")


def change_router(args: argparse.Namespace) -> None:
    from emulation.lab import Lab

    with Lab.attach(args.lab) as lab:
        getattr(lab, args.action)(args.router)
        print(f"{args.router}: {'running' if args.router in lab.running() else 'stopped'}")
