"""`routerlab attach`."""

import argparse
import os
import sys
from pathlib import Path
from typing import Any

from emulation.commands.lab import headline
from emulation.errors import InputError


def register(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "attach",
        help="join the running containers of an export, as a lab",
        description="Join the running containers of an export. The other commands then work on "
        "them as on any lab. `down` detaches, and the containers keep running.",
    )
    add = parser.add_argument
    add("folder", type=Path, metavar="FOLDER", help="a folder that `routerlab export` wrote")
    add("--engine", choices=("docker", "podman"), help="default: the one that runs the containers")
    add(
        "--connect",
        action="append",
        default=[],
        metavar="[MACHINE=]CONNECTION",
        help="how the engine reaches a machine: a URL such as ssh://root@192.0.2.2, the name of a "
        "docker context or podman connection, or local; once for each machine of a split lab",
    )
    add("--lab", "--name", metavar="NAME", help="name the lab, to have several side by side")
    parser.set_defaults(run=attach)


def attach(args: argparse.Namespace) -> None:
    from emulation.lab import Lab

    name = args.lab or os.environ.get("ROUTERLAB_LAB") or "default"
    connections = _connections(args.connect)
    with Lab.attach_export(args.folder, name, engine=args.engine, connections=connections) as lab:
        lab.detach()
    for warning in lab.warnings:
        print(f"routerlab: {warning}", file=sys.stderr)
    flag = "" if name == "default" else f" --lab {name}"
    print(f"{headline(lab)}. Try:")
    print(f"  routerlab status{flag}")
    print(f"  routerlab view{flag}")
    print(f"  routerlab down{flag}    # leaves the containers running")


def _connections(flags: list[str]) -> dict[str, str]:
    found: dict[str, str] = {}
    for text in flags:
        machine, equals, connection = text.partition("=")
        if not equals or "://" in machine:  # the query of a URL may have one too
            machine, connection = "", text
        if not connection or machine in found:
            raise InputError(f"--connect {text}: expected one connection for each machine")
        found[machine] = connection
    return found
