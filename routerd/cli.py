"""The `routerd` command. Each subcommand imports what it needs, so that all start quickly."""

import argparse
import gc
import json
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from routerd import __version__
from routerd.circuits import commands as circuit_commands
from routerd.client import Client
from routerd.completion import complete
from routerd.control.show_text import VIEWS, lost_neighbors, settings
from routerd.control.text_table import render
from routerd.errors import InputError
from routerd.exit_status import run_command
from routerd.history import commands as history_commands

DESCRIPTION = (
    "A routing daemon that learns its routes. The exit status is 1 for a failure, 2 for a wrong"
    " flag or config, and 3 for a refused circuit."
)
EXAMPLE = "example: routerd run --interface 'eth*' --interface '!eth0' --announce 10.0.0.1/32"
# Flags of `run` that override the config key of the same name.
FLAGS = (
    *("algorithm", "interfaces", "announce", "socket", "metrics", "key_file"),
    *("state_file", "router_id", "loop_guard", "name", "neighbors"),
)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="routerd", description=DESCRIPTION, epilog=EXAMPLE)
    parser.add_argument("--version", action="version", version=f"routerd {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, run: Callable[..., int | None], text: str) -> argparse.ArgumentParser:
        sentence = f"{text[0].upper()}{text[1:]}."
        subparser = commands.add_parser(name, help=text, description=sentence)
        subparser.set_defaults(run=run)
        return subparser

    _add_run_flags(command("run", _run, "run the daemon in the foreground"))
    command("check", _check, "check a config file").add_argument("file", type=Path, metavar="FILE")
    algorithms = command(
        "algorithms", _algorithms, "list the routing algorithms and their parameters"
    )
    show = command("show", _show, "show the state of the running daemon")
    show.add_argument(
        "what", choices=[*VIEWS, "events"], type=lambda what: what.replace("bour", "bor")
    )
    show.add_argument(
        "address",
        nargs="?",
        metavar="ADDRESS",
        help="for `route`: the address, prefix or router's name whose route is shown",
    )
    show.add_argument(
        "--all", action="store_true", help="for `neighbors --json`: list lost neighbours too"
    )
    history_commands.add_event_options(show)
    health = command("health", history_commands.health, "show what is wrong; exit 1 if anything is")
    health.add_argument(
        "--dismiss",
        metavar="ROUTER",
        help="forget a lost router that is gone for good, or the lost neighbours of an interface",
    )
    reload = command("reload", _reload, "apply the config file again, as SIGHUP does")
    stop = command("stop", _stop, "withdraw all routes and exit, as SIGTERM does")
    stop.add_argument(
        "--restart",
        action="store_true",
        help="keep forwarding, for a new daemon that starts within 30 s (as SIGUSR1 does)",
    )
    drain = command("drain", _drain, "move traffic off this router or some links, without loss")
    drain.add_argument(
        "interfaces",
        nargs="*",
        metavar="INTERFACE",
        help="or a neighbour's name, for the links to it (default: the whole router)",
    )
    undrain = command("undrain", _undrain, "let traffic return after a drain")
    undrain.add_argument(
        "interfaces", nargs="*", metavar="INTERFACE", help="default: end every drain"
    )
    for subparser in (algorithms, show, health):
        subparser.add_argument("--json", action="store_true", help="print JSON")
    for subparser in (show, health, reload, stop, drain, undrain):
        subparser.add_argument(
            "--socket",
            metavar="PATH",
            help="the daemon's control socket (default: that of this network namespace)",
        )
    circuit_commands.register(commands)
    return parser


def _add_run_flags(parser: argparse.ArgumentParser) -> None:
    parser.epilog = f"A flag overrides the config file. {EXAMPLE.capitalize()}"
    add = parser.add_argument
    add("--config", type=Path, metavar="FILE", help="read this TOML config file")
    add(
        "--algorithm",
        metavar="NAME",
        help="a name from `routerd algorithms`, or module:Class (default: adaptive)",
    )
    add(
        "--interface",
        action="append",
        dest="interfaces",
        metavar="GLOB",
        help="route on the matching interfaces; '!GLOB' excludes some (repeatable)",
    )
    add(
        *("--neighbor", "--neighbour"),
        action="append",
        dest="neighbors",
        type=_flag("NeighborAddress"),
        metavar="ADDRESS",
        help="a neighbour that multicast cannot reach, as ADDRESS[%%INTERFACE] (repeatable)",
    )
    add(
        "--announce",
        action="append",
        type=_flag("Announced"),
        metavar="PREFIX",
        help="announce this prefix to the other routers (repeatable)",
    )
    add("--socket", metavar="PATH", help="control socket (default: in /run/routerd)")
    add(
        "--metrics",
        type=_flag("Endpoint"),
        metavar="HOST:PORT",
        help="serve Prometheus metrics here, or `off` (default: 127.0.0.1:9464)",
    )
    add("--key-file", metavar="FILE", help="authenticate neighbours with the keys in this file")
    add("--state-file", metavar="FILE", help="keep what was learned in this file, across restarts")
    add(
        "--router-id",
        type=_flag("RouterId"),
        metavar="A.B.C.D",
        help="unique in the network (default: generated, and new after a reboot)",
    )
    add("--name", type=_flag("RouterName"), help="shown beside the id (default: the host name)")
    add(
        "--no-loop-guard",
        action="store_false",
        dest="loop_guard",
        default=None,
        help="for experiments: install the algorithm's next hops even if they form loops",
    )


def _flag(kind: str) -> Callable[[str], object]:
    """`kind` names a class of `value_types`, which only `run` has to import."""

    def parse(text: str) -> object:
        from routerd.config import value_types

        try:
            return getattr(value_types, kind).parse(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return parse


def _run(args: argparse.Namespace) -> None:
    gc.disable()  # importing makes many objects and hardly any garbage
    from routerd import daemon, logs
    from routerd.config.loading import Source

    gc.freeze()
    gc.enable()
    given = {key: value for key in FLAGS if (value := getattr(args, key)) is not None}
    flags = {key: tuple(v) if isinstance(v, list) else v for key, v in given.items()}
    logs.set_up()
    daemon.run(Source(args.config, flags))


def _check(args: argparse.Namespace) -> None:
    from routerd.config.loading import Source

    config = Source(args.file).load().config
    interfaces = ", ".join(config.interfaces) or "the interfaces given with --interface"
    count = len(config.announce)
    print(f"{args.file} is valid: {config.algorithm} on {interfaces}; prefixes announced: {count}")


def _algorithms(args: argparse.Namespace) -> None:
    from protocol import learners
    from routerd.control.show_data import parameters

    found: list[dict[str, Any]] = []
    for name in learners.names():
        try:
            learner = learners.find(name)
        except ValueError as error:
            print(f"routerd: {name}: {error}", file=sys.stderr)
            continue
        found.append(
            {
                "name": name,
                "summary": (learner.__doc__ or "").strip().partition("\n")[0],
                "default": name == learners.DEFAULT,
                "parameters": parameters(learner.Params()),
            }
        )
    rows = []
    for each in found:
        rows.append((each["name"], each["summary"]))
        rows += [("", f"  {text}")] if (text := settings(each["parameters"])) else []
    print(json.dumps(found, indent=2) if args.json else render(("NAME", "SUMMARY"), rows))


def _show(args: argparse.Namespace) -> None:
    client, what = Client(args.socket), args.what
    if what in ("route", "routes"):  # as in birdc, either word does for both
        what = "route" if args.address else "routes"
    elif args.address:
        raise InputError(f"show {what} takes no address")
    if what != "events" and (args.follow or args.since is not None):
        raise InputError("--since and --follow are for `show events`")
    if what != "neighbors" and args.all:
        raise InputError("--all is for `show neighbors`")
    if what == "events":
        history_commands.show_events(args)
        return
    data = (
        client.request("show", what=what, address=args.address)
        if args.address
        else client.show(what)
    )
    lost = []
    if what == "neighbors" and (args.all or not args.json):
        with suppress(InputError):  # a daemon of an earlier release keeps none
            lost = client.show("lost")
    if args.json:
        print(json.dumps(data + lost if lost else data, indent=2))
    else:
        print(VIEWS[what](data) + (f"\n\n{lost_neighbors(lost)}" if lost else ""))


def _reload(args: argparse.Namespace) -> None:
    Client(args.socket).request("reload")


def _drain(args: argparse.Namespace) -> int:
    carried = Client(args.socket).request("drain", interfaces=args.interfaces)["carried"]
    for interface, count in carried.items():
        print(
            f"routerd: the drain is set, but {interface} still carries traffic for {count} "
            "destinations that have no other path yet; `routerd show status` has the current count",
            file=sys.stderr,
        )
    return 1 if carried else 0


def _undrain(args: argparse.Namespace) -> None:
    Client(args.socket).request("undrain", interfaces=args.interfaces)


def _stop(args: argparse.Namespace) -> None:
    Client(args.socket).stop(args.restart)


def main(argv: Sequence[str] | None = None) -> int:
    parser = build_parser()
    complete(parser)
    args = parser.parse_args(argv)
    return run_command("routerd", lambda: args.run(args))
