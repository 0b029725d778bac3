"""`routerlab export`: a topology as a lab of containers."""

import argparse
import importlib
import re
import secrets
import shlex
import shutil
import sys
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

from emulation.commands.lab import add_routerd_options, routerd_from
from emulation.errors import InputError
from emulation.topology import Topology, options

if TYPE_CHECKING:
    from emulation.export import plan
    from emulation.lab import Routerd

FORMATS = ("containerlab", "clabernetes", "compose", "kathara", "netlab")
_BY_INTERFACE = ("interfaces", "backup_interfaces", "capacity", "cost")
_MODELS = "models"  # a folder of the export, the Dockerfile's build context, and a folder in /opt


def register(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "export",
        help="write a lab for containerlab, clabernetes, Docker Compose, Kathará or netlab",
        description="Write a folder with a container for each router and host.",
    )
    parser.add_argument("format", choices=FORMATS)
    options.add_arguments(parser)
    parser.add_argument(
        "--out",
        type=Path,
        metavar="FOLDER",
        help="a new or empty folder (default: TOPOLOGY-FORMAT)",
    )
    add_routerd_options(parser)
    parser.add_argument(
        "--machines",
        metavar="ADDRESS[=WEIGHT],...",
        help="for containerlab: split the lab over the machines with these IPv4 addresses, evenly "
        "or by weight; Prometheus runs on the first",
    )
    parser.add_argument(
        "--underlay-mtu",
        type=int,
        metavar="BYTES",
        help="the MTU of the network between the machines (default: 1500)",
    )
    parser.add_argument(
        "--image", default="routerd", help="the routers' container image (default: %(default)s)"
    )
    parser.add_argument(
        "--prometheus-image",
        default="prom/prometheus",
        metavar="IMAGE",
        help="Prometheus's image, for containerlab, clabernetes and Compose (default: %(default)s)",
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
    topology = options.from_arguments(args)
    if not topology.links:
        raise InputError(f"{topology.name} has no links")
    if topology.switches:
        raise InputError(
            f"{topology.name}: an export has only links between two routers, and cannot hold the "
            f"switch {topology.switches[0]}; use routerlab up"
        )
    daemon = routerd_from(args, key=False)
    settings = _settings(args, topology, daemon)
    directory = args.out or Path(f"{topology.name}-{args.format}")
    if directory.exists() and (not directory.is_dir() or any(directory.iterdir())):
        raise InputError(f"{directory} is in use; give --out a new or empty folder")

    writer = importlib.import_module(f"emulation.export.{args.format}")
    export = writer.write(topology, directory, settings)
    contexts = _learner_context(daemon) + _write_models(daemon, directory / _MODELS)

    for note in (*_notes(args, topology, settings), *export.notes):
        print(f"{topology.name}: {note}", file=sys.stderr)
    parts = [f"{len(topology.routers)} routers"]
    parts += [f"{len(topology.hosts)} hosts"] if topology.hosts else []
    parts += ["Prometheus"] if args.format not in ("kathara", "netlab") else []
    listed = " and ".join(filter(None, (", ".join(parts[:-1]), parts[-1])))
    print(f"Wrote {listed} to {directory}. Start them with:")
    build = f"docker build --tag {args.image}{contexts} ."
    for command in (f"{build}    # once, in routerd's source", *export.commands):
        print(f"  {command}")
    if args.format in ("containerlab", "compose"):
        flags = [f"--connect={machine}=ssh://{machine}" for machine in settings.machines]
        print(f"Then work on the lab with: routerlab attach {shlex.join([str(directory), *flags])}")


def _settings(args: argparse.Namespace, topology: Topology, daemon: "Routerd") -> "plan.Options":
    from emulation.export import machines, plan
    from emulation.lab.daemons import merged, model_files
    from emulation.lab.plan import plan_sites
    from routerd.config.key_file import read_keys

    for image in (args.image, args.prometheus_image):
        if not re.fullmatch(r"[A-Za-z0-9][\w./:@-]*", image, re.ASCII):
            raise InputError(f"{image!r} is not the name of an image")
    if args.machines is not None and args.format != "containerlab":
        raise InputError(f"--machines is for containerlab, and not for {args.format}")
    if args.underlay_mtu is not None:
        if args.machines is None:
            raise InputError("--underlay-mtu needs --machines")
        if not machines.MIN_UNDERLAY_MTU <= args.underlay_mtu <= 65535:
            raise InputError(
                f"--underlay-mtu: expected {machines.MIN_UNDERLAY_MTU} to 65535, since IPv6 needs "
                f"1280 bytes and VXLAN {machines.VXLAN_OVERHEAD}"
            )
    with tempfile.TemporaryDirectory() as trial:  # the config is checked as a lab checks it
        site = plan_sites(topology, Path(trial), seed=0)[topology.routers[0]]
        site.directory.mkdir()
        daemon.commands(site)
    config = dict(daemon.config)
    if models := {key: f"/opt/{_MODELS}/{key}.onnx" for key in model_files(config)}:
        config = merged(config, {"learner": models})
    key = None if args.no_key else f"{secrets.token_hex(32)}\n"
    if file := config.pop("key_file", None):
        if args.no_key:
            raise InputError(f"{args.config}: key_file contradicts --no-key")
        key = "".join(f"{line.decode()}\n" for line in read_keys(file))
    has_seed = Path("/proc/sys", *plan.HASH_SEED.split(".")).exists()
    return plan.Options(
        daemon.name,
        args.image,
        args.prometheus_image,
        hash_seed=has_seed and not args.no_hash_seed,
        key=key,
        config=config,
        machines={} if args.machines is None else machines.parse(args.machines),
        underlay_mtu=args.underlay_mtu or plan.MTU,
    )


def _notes(args: argparse.Namespace, topology: Topology, settings: "plan.Options") -> list[str]:
    from emulation.export.plan import HASH_SEED
    from emulation.lab.plan import all_links

    links = all_links(topology)
    globs = (glob for key in _BY_INTERFACE for glob in settings.config.get(key, ()))
    names = "in no fixed order" if args.format == "compose" else "from eth1"
    notes = {
        "delay and loss need netem in the kernel that runs the containers": any(
            link.delay or link.loss for link in links
        ),
        "hidden bottlenecks become shapers that the routers can see": any(
            link.hidden for link in links
        ),
        f"{HASH_SEED} is left out, since this kernel lacks it": not (
            settings.hash_seed or args.no_hash_seed
        ),
        f"{args.config} names interfaces, which count {names} here, and from eth0 in a lab": (
            args.format != "kathara" and any(re.search(r"\d", glob) for glob in globs)
        ),
    }
    return [note for note, applies in notes.items() if applies]


def _write_models(daemon: "Routerd", folder: Path) -> str:
    """Returns the flag of `docker build` that adds the trained files which the config names."""
    from emulation.lab.daemons import model_files

    models = model_files(daemon.config)
    for key, file in models.items():
        folder.mkdir(exist_ok=True)
        shutil.copyfile(file, folder / f"{key}.onnx")
    return f" --build-context {_MODELS}={shlex.quote(str(folder.absolute()))}" if models else ""


def _learner_context(daemon: "Routerd") -> str:
    """The flag of `docker build` that adds a learner which is not routerd's own."""
    from protocol import learners

    if learners.find(daemon.name).__module__.startswith("protocol."):
        return ""
    # Of an installed learner, only its user knows where the source is.
    folders = [it for it in daemon.import_roots if not Path(it).name.endswith("-packages")]
    return f" --build-context learner={shlex.quote(folders[0]) if folders else 'LEARNER_FOLDER'}"
