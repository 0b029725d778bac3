"""`routerlab up`, `down`, `status` and `exec`."""

import argparse
import json
import os
import signal
import sys
from collections.abc import Sized
from pathlib import Path
from typing import TYPE_CHECKING, Any

from emulation.errors import InputError
from emulation.topology import options

if TYPE_CHECKING:
    from emulation.lab import Daemon, Lab, Routerd
    from emulation.topology import Topology

PER_ROUTER_KEYS = ("router_id", "name", "announce", "socket", "state_file", "metrics")


def add_lab_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--lab",
        metavar="NAME",
        help="which lab (default: $ROUTERLAB_LAB, else the one named default, else the only one)",
    )


def add_routerd_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--algorithm", metavar="NAME", help="one of `routerd algorithms`, or module:Class"
    )
    parser.add_argument(
        "--config", type=Path, metavar="FILE", help="routerd settings for every router, in TOML"
    )


def routerd_from(args: argparse.Namespace, key: bool = True) -> "Routerd":
    from emulation.lab import Routerd
    from routerd.config.toml_files import read_toml

    config = read_toml(args.config) if args.config else {}
    if own := [name for name in PER_ROUTER_KEYS if name in config]:
        raise InputError(f"{args.config}: {own[0]}: the lab sets this for each router; remove it")
    if isinstance(config.get("key_file"), str):
        config["key_file"] = args.config.absolute().parent / config["key_file"]
    return Routerd(args.algorithm, config, key=key)


def register(subparsers: Any) -> None:
    parser = subparsers.add_parser("up", help="start a lab, which runs until `down`")
    options.add_arguments(parser)
    parser.add_argument(
        "--topo", metavar="NAME,ARGS", help="choose a Topo in a .py file, as for mn: tree,depth=2"
    )
    parser.add_argument(
        "--daemon",
        metavar="NAME",
        default="routerd",
        help="routerd, or another routing daemon such as frr, bird or babeld",
    )
    add_routerd_options(parser)
    parser.add_argument(
        "--lab", "--name", metavar="NAME", help="name the lab, to run several side by side"
    )
    parser.add_argument(
        "--no-key", action="store_true", help="do not authenticate routerd's packets"
    )
    parser.add_argument("--no-wait", action="store_true", help="do not wait for routes")
    parser.set_defaults(run=up)

    parser = subparsers.add_parser(
        "down", help="end a lab and remove its files; attached containers keep running"
    )
    add_lab_option(parser)
    parser.add_argument("--keep-logs", type=Path, metavar="DIR", help="save logs and routes first")
    parser.set_defaults(run=down)

    parser = subparsers.add_parser("status", help="show a lab's routers and links")
    add_lab_option(parser)
    parser.add_argument("--json", action="store_true", help="print JSON, in seconds and bit/s")
    parser.set_defaults(run=status)

    parser = subparsers.add_parser("exec", help="run a command, or a shell, in a router or a host")
    add_lab_option(parser)
    parser.add_argument("router", metavar="ROUTER|HOST")
    command = parser.add_argument("command", metavar="-- COMMAND", nargs=argparse.REMAINDER)
    command.required = False
    parser.set_defaults(run=execute)


def up(args: argparse.Namespace) -> None:
    from emulation.lab import Lab, learner_errors

    name = args.lab or os.environ.get("ROUTERLAB_LAB") or "default"
    if args.topo and not args.topology.endswith(".py"):
        raise InputError("--topo chooses among the topologies of a Python file")
    topology = options.from_arguments(args, args.topo and f"{args.topology}:{args.topo}")
    with Lab(topology, daemon=_daemon_from(args, topology), name=name) as lab:
        if not args.no_wait:
            lab.wait_until_routed(timeout=60 + len(lab.routers))
        if errors := learner_errors.learner_errors(lab):
            print(learner_errors.warning(errors), file=sys.stderr)
        lab.detach()
    flag = "" if name == "default" else f" --lab {name}"
    print(f"{headline(lab)}. Try:")
    print(f"  routerlab status{flag}")
    routes = "routerd show routes" if args.daemon == "routerd" else "ip route"
    print(f"  routerlab exec{flag} {lab.routers[0]} -- {routes}")
    print(f"  routerlab cli{flag}")
    print(f"  routerlab down{flag}")


def _daemon_from(args: argparse.Namespace, topology: "Topology") -> "Daemon":
    from emulation.lab.peers import PEERS

    if args.daemon == "routerd":
        return routerd_from(args, key=not args.no_key)
    if args.daemon not in PEERS:
        known = ", ".join(["routerd", *PEERS])
        raise InputError(
            f"--daemon: expected one of {known}, got {args.daemon!r}; "
            "--algorithm chooses routerd's learner"
        )
    for flag in ("algorithm", "config"):
        if getattr(args, flag):
            raise InputError(f"--{flag} is for routerd, and {args.daemon} would ignore it")
    return PEERS[args.daemon](topology)


def down(args: argparse.Namespace) -> None:
    from emulation.lab import Lab, LinkState

    with Lab.attach(args.lab) as lab:
        if args.keep_logs:
            lab.save_diagnostics(args.keep_logs)
        states = lab.link_states(access=True) if lab.has_containers else []
        lab.down()
    if not lab.has_containers:
        print(f"Lab {lab.name} is down.")
        return
    print(f"Lab {lab.name} is no longer attached. Its containers keep running.")
    for index, state in enumerate(states):
        if state != LinkState.as_built(link := lab.built_link(index)):
            print(f"The link {link.a} – {link.b} keeps its fault; attach again to repair it.")


def status(args: argparse.Namespace) -> None:
    from emulation.lab import Lab
    from emulation.lab.status import describe, print_tables

    with Lab.attach(args.lab) as lab:
        description = describe(lab)
    if args.json:
        print(json.dumps(description, indent=2))
    else:
        print(headline(lab))
        print_tables(description)


def execute(args: argparse.Namespace) -> int:
    from emulation.lab import Lab

    name, command = args.lab, args.command
    if command[:1] == ["--lab"] and len(command) > 1:  # argparse leaves us all after ROUTER
        _, name, *command = command
    command = command[command[:1] == ["--"] :]
    if command and command[0].startswith("-"):
        raise InputError(f"expected a command after the router, got {command[0]!r}")
    with Lab.attach(name) as lab:
        shell = "bash" if lab.has_containers else os.environ.get("SHELL", "sh")
        # The terminal sends these to the command as well, which alone decides what they mean.
        typed = (signal.SIGINT, signal.SIGQUIT)
        for number in () if lab.has_containers else typed:
            signal.signal(number, signal.SIG_IGN)
        process = lab.popen(
            args.router, ["env", "--default-signal=INT,QUIT", *(command or [shell])]
        )
        for number in (signal.SIGTERM, signal.SIGHUP, *(typed if lab.has_containers else ())):
            signal.signal(number, lambda received, _: process.send_signal(received))
        code = process.wait()
    return code if code >= 0 else 128 - code


def headline(lab: "Lab") -> str:
    def count(items: Sized, noun: str) -> str:
        return f"{len(items)} {noun}{'' if len(items) == 1 else 's'}"

    hosts = f", {count(lab.hosts, 'host')}" if lab.hosts else ""
    lans = f", {count(lab.switches, 'LAN')}" if lab.switches else ""
    size = f"{count(lab.routers, 'router')}{hosts}{lans} and {count(lab.topology.links, 'link')}"
    state = "attached" if lab.has_containers else "up"
    return f"Lab {lab.name} is {state}: {lab.topology.name}, {size}, running {lab.daemon_name}"
