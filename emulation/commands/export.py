"""`routerlab export`: a topology as a lab of containers."""

import argparse
import importlib
import re
import secrets
import shlex
import sys
from pathlib import Path
from typing import Any

from emulation.errors import InputError
from emulation.topology import options


def register(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "export",
        help="write a lab for containerlab, Docker Compose, Kathará or netlab",
        description="Write a folder with a container for each router.",
    )
    parser.add_argument("format", choices=("containerlab", "compose", "kathara", "netlab"))
    options.add_arguments(parser)
    parser.add_argument(
        "--out",
        type=Path,
        metavar="FOLDER",
        help="a new or empty folder (default: TOPOLOGY-FORMAT)",
    )
    parser.add_argument("--algorithm", metavar="NAME", help="the learner (default: adaptive)")
    parser.add_argument(
        "--image", default="routerd", help="the routers' container image (default: %(default)s)"
    )
    parser.add_argument(
        "--prometheus-image",
        default="prom/prometheus",
        metavar="IMAGE",
        help="Prometheus's image, for containerlab and Compose (default: %(default)s)",
    )
    parser.add_argument("--no-key", action="store_true", help="do not authenticate datagrams")
    parser.add_argument(
        "--no-hash-seed",
        action="store_true",
        help="leave out the multipath hash seed, a sysctl that Linux before 6.11 lacks "
        "(default: left out if this machine lacks it)",
    )
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    from emulation.export import plan
    from emulation.lab import Routerd

    topology = options.from_arguments(args)
    if not topology.links:
        raise InputError(f"{topology.name} has no links")
    if topology.switches:
        raise InputError(
            f"{topology.name}: an export has only links between two routers, and cannot hold the "
            f"switch {topology.switches[0]}; use routerlab up"
        )
    for image in (args.image, args.prometheus_image):
        if not re.fullmatch(r"[A-Za-z0-9][\w./:@-]*", image, re.ASCII):
            raise InputError(f"{image!r} is not the name of an image")
    algorithm = Routerd(args.algorithm).name
    directory = args.out or Path(f"{topology.name}-{args.format}")
    if directory.exists() and (not directory.is_dir() or any(directory.iterdir())):
        raise InputError(f"{directory} is in use; give --out a new or empty folder")

    has_seed = Path("/proc/sys", *plan.HASH_SEED.split(".")).exists()
    settings = plan.Options(
        algorithm,
        args.image,
        args.prometheus_image,
        hash_seed=has_seed and not args.no_hash_seed,
        key=None if args.no_key else secrets.token_hex(32),
    )
    writer = importlib.import_module(f"emulation.export.{args.format}")
    file = writer.write(topology, directory, settings)

    notes = {
        "delay and loss need netem in the kernel that runs the containers": any(
            link.delay or link.loss for link in topology.links
        ),
        "hidden bottlenecks become shapers that the routers can see": any(
            link.hidden for link in topology.links
        ),
        "hosts are left out": bool(topology.hosts),
        f"{plan.HASH_SEED} is left out, since this kernel lacks it": not has_seed,
        f"the image must be able to import {algorithm}": ":" in algorithm,
    }
    for note in (note for note, applies in notes.items() if applies):
        print(f"{topology.name}: {note}", file=sys.stderr)
    monitor = " and Prometheus" if (directory / plan.PROMETHEUS).is_dir() else ""
    print(f"Wrote {len(topology.routers)} routers{monitor} to {directory}. Start them with:")
    print(f"  docker build --tag {args.image} .    # once, in routerd's source")
    places = {"file": shlex.quote(str(file)), "folder": shlex.quote(str(directory))}
    print(f"  {writer.START.format(**places)}")
