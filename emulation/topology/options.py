"""The TOPOLOGY argument and its flags, the same in every command."""

import argparse
import sys
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from emulation.errors import InputError
from emulation.topology import adjust, demand_files
from emulation.topology.demands import KINDS, matrix
from emulation.topology.links import check_links
from emulation.topology.loading import load
from emulation.topology.model import MAX_QUEUE, MIN_RATE, Topology
from emulation.topology.percent import LossRate
from protocol.units import Duration, Rate

Q = TypeVar("Q", Duration, Rate, LossRate)

TOPOLOGY_HELP = (
    "a file, a TopoHub name (sndlib/abilene, topozoo/Geant2012), or a generator: "
    "line:3, ring:4, grid:3x3, hypercube:4, irregular-grid, waxman:30[:SEED], "
    "detour:2,20, uplinks:2,6,16, fattree:4, lan:4"
)


def add_arguments(parser: argparse.ArgumentParser, default: str | None = None) -> None:
    """Add TOPOLOGY, which is optional if it has a default, and the flags that adjust it."""
    parser.add_argument(
        "topology",
        metavar="TOPOLOGY",
        nargs="?" if default else None,
        default=default,
        help=TOPOLOGY_HELP + (f" (default: {default})" if default else ""),
    )
    add_flags(parser)


def add_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("topology")
    rates = group.add_mutually_exclusive_group()
    rates.add_argument("--rate", help="rate of every link (default: the topology's, else 5Mbit)")
    rates.add_argument(
        "--fastest", metavar="RATE", help="scale all rates, so that the fastest link has this one"
    )
    group.add_argument(
        "--delay",
        help="one-way delay of every link, such as 2ms, or 'distance' to derive it from the "
        "link's length (default: the topology's, else none)",
    )
    group.add_argument(
        "--queue",
        type=int,
        metavar="PACKETS",
        help="queue length of every link (default: the topology's, else 50, and more "
        "above 100Mbit)",
    )
    group.add_argument(
        "--loss", help="random loss on every link, such as 1%% (default: the topology's, else none)"
    )
    group.add_argument(
        "--hidden",
        action="store_true",
        help="shape each link between its routers, as a modem does, so they cannot read its rate",
    )
    group.add_argument(
        "--unshaped",
        action="store_true",
        help="give links no qdisc at all; loads and OSPF costs are still based on their rate",
    )
    group.add_argument(
        "--offloads", action="store_true", help="leave checksum and segmentation offload on"
    )
    group.add_argument(
        "--hosts", action="store_true", help="put a host behind every router that has none"
    )
    group.add_argument(
        "--demands",
        metavar="KIND|FILE",
        help="traffic matrix: uniform, gravity[:SEED], a file, or a folder of files in time order "
        "(default: the topology's, else uniform)",
    )


def from_arguments(args: argparse.Namespace, spec: str | None = None) -> Topology:
    """The topology that the arguments describe. Its repairs go to standard error."""
    topology = configure(
        load(spec or args.topology),
        rate=args.rate,
        fastest=args.fastest,
        delay=args.delay,
        queue=args.queue,
        demands=args.demands,
        loss=args.loss,
        hidden=args.hidden,
        hosts=args.hosts,
        unshaped=args.unshaped,
        offloads=args.offloads,
    )
    for repair in topology.repairs:
        print(f"{topology.name}: {repair}", file=sys.stderr)
    return topology


def configure(
    topology: Topology,
    *,
    rate: str | None = None,
    fastest: str | None = None,
    delay: str | None = None,
    queue: int | None = None,
    demands: str | Path | None = None,
    loss: str | None = None,
    hidden: bool = False,
    hosts: bool = False,
    unshaped: bool = False,
    offloads: bool = False,
) -> Topology:
    """Apply settings written as on the command line. None keeps what the topology has."""
    if rate is not None:
        topology = adjust.with_links(topology, rate=_rate("rate", rate))
    if fastest is not None:
        topology = adjust.with_fastest(topology, _rate("fastest", fastest))
    if delay is not None and delay.lower() == "distance":
        topology = adjust.with_distance_delays(topology)
    elif delay is not None:
        topology = adjust.with_links(topology, delay=_parse("delay", Duration, delay))
    if queue is not None:
        if not 1 <= queue <= MAX_QUEUE:
            raise InputError(f"queue: expected 1 to {MAX_QUEUE} packets, got {queue}")
        topology = adjust.with_links(topology, queue=queue)
    if loss is not None:
        topology = adjust.with_links(topology, loss=_parse("loss", LossRate, loss))
    if hidden:
        topology = adjust.with_links(topology, hidden=True)
    if unshaped:
        topology = adjust.with_links(topology, unshaped=True)
    if hosts:
        topology = adjust.with_hosts(topology)
    if offloads:
        topology = adjust.with_offloads(topology)
    check_links(topology)
    return topology if demands is None else _with_demands(topology, demands)


def _with_demands(topology: Topology, spec: str | Path) -> Topology:
    kind, _, seed = str(spec).lower().partition(":")
    if kind in KINDS and (not seed or seed.isdecimal()):
        return replace(topology, demands=matrix(topology, kind, int(seed or 0)), series="")
    if not demand_files.exist(spec):
        raise InputError(
            f"demands: expected uniform, gravity[:SEED] or a file or folder, got {str(spec)!r}"
        )
    return demand_files.with_demands_from(topology, spec)


def _rate(name: str, text: str) -> Rate:
    rate = _parse(name, Rate, text)
    if rate < MIN_RATE:
        raise InputError(f"{name}: expected at least {Rate(MIN_RATE)}, got {text!r}")
    return rate


def _parse(name: str, kind: type[Q], text: str) -> Q:
    try:
        return kind.parse(text)
    except ValueError as error:
        raise InputError(f"{name}: {error}") from None
