"""The names and addresses that a topology gets in a lab."""

import random
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from ipaddress import IPv4Address, IPv4Interface, IPv6Address
from pathlib import Path
from typing import Any, NamedTuple, Self
from urllib.parse import quote

import msgspec
from msgspec.structs import asdict, replace

from emulation.lab.lans import FIRST_ROUTER, Lan, first_router_address, plan_lans
from emulation.topology.model import Link, Topology

UNSHAPED = 1e12  # the rate of a link that has no shaper
_SWITCHED_NETWORKS = IPv4Address("10.132.0.0")  # a /23 for each switch


class Interface(NamedTuple):
    name: str
    peer: str  # a router or a switch
    link: int  # index into the topology's links


class End(NamedTuple):
    """One end of a link, and so also the direction that starts there."""

    link: int
    side: int  # 0 at the link's `a`, 1 at its `b`
    router: str  # or a host, or a switch
    interface: str

    @property
    def number(self) -> int:
        return 2 * self.link + self.side

    @property
    def opposite(self) -> int:
        return self.number ^ 1

    @property
    def wire_port(self) -> str:
        """The other half of this interface's veth pair."""
        return f"w{self.number}"

    @property
    def modem(self) -> str:
        """Where what this end sends is shaped or segmented. It comes out at the opposite modem."""
        return f"m{self.number}"

    @property
    def mac(self) -> str:
        return (b"\x02\x00" + (self.number + 1).to_bytes(4)).hex(":")

    @property
    def link_local(self) -> str:
        """What the kernel derives from `mac`."""
        return str(IPv6Address("fe80::ff:fe00:0") + self.number + 1)


class Direction(msgspec.Struct, frozen=True, kw_only=True):
    """What a link does to the frames that cross it one way."""

    rate: float  # bit/s
    delay: float  # seconds
    loss: float = 0.0  # the chance that a frame is lost
    drop_over: int | None = None  # longer frames are lost; bytes, with the Ethernet header


class LinkState(Direction, frozen=True, kw_only=True):
    """The inherited fields hold from `a` to `b`, and also back unless `back` is set."""

    up: bool = True  # whether it has carrier
    blackholed: tuple[bool, bool] = (False, False)  # from `a` to `b`, and from `b` to `a`
    back: Direction | None = None

    @classmethod
    def as_built(cls, link: Link) -> Self:
        rate = UNSHAPED if link.unshaped else float(link.rate)
        return cls(rate=rate, delay=float(link.delay), loss=float(link.loss))

    @property
    def directions(self) -> tuple[Direction, Direction]:
        """From `a` to `b`, and from `b` to `a`."""
        there = Direction(**{key: getattr(self, key) for key in Direction.__struct_fields__})
        return there, self.back or there

    def degraded(self, sides: Collection[int], fields: Mapping[str, float]) -> Self:
        """With new values for the directions that start at these sides."""
        there, back = (
            replace(way, **fields) if side in sides else way
            for side, way in enumerate(self.directions)
        )
        return replace(self, **asdict(there), back=None if back == there else back)

    @property
    def carries(self) -> bool:
        """Whether packets can cross it both ways."""
        passes = all(way.loss < 1 for way in self.directions)
        return self.up and not any(self.blackholed) and passes


class LinkChange(msgspec.Struct, array_like=True, omit_defaults=True):
    """New values for some fields of a link's state: with `sides`, for those directions only."""

    link: int
    fields: dict[str, Any]
    sides: list[int] | None = None

    def applied_to(self, state: LinkState) -> LinkState:
        if self.sides is not None:
            return state.degraded(self.sides, self.fields)
        return msgspec.convert(msgspec.to_builtins(state) | self.fields, LinkState)


@dataclass(frozen=True)
class Site:
    """All that a routing daemon may know of the router it runs on."""

    name: str
    index: int
    directory: Path  # its own, for configs and sockets; the same path inside and outside the lab
    interfaces: tuple[Interface, ...]
    hash_seed: int  # for the kernel's multipath hash
    shaped: tuple[str, ...] = ()  # the interfaces that have the lab's HTB
    lans: tuple[Lan, ...] = ()  # of the hosts behind it, which `interfaces` leaves out
    first_address: IPv4Address = FIRST_ROUTER  # that of the router with index 0
    hidden: tuple[str, ...] = ()  # the interfaces whose queue is out of the router's reach
    # The interfaces on a shared LAN, each with an address that a daemon may give it.
    switched: Mapping[str, IPv4Interface] = field(default_factory=dict)

    def networks(self, version: int) -> list[str]:
        """Those of its hosts, which the daemon should announce."""
        return [str((lan.ipv4 if version == 4 else lan.ipv6).network) for lan in self.lans]

    @property
    def prefixes(self) -> list[str]:
        """All that is at this router: its own addresses, and its hosts' networks."""
        return [f"{self.ipv4}/32", f"{self.ipv6}/128", *self.networks(4), *self.networks(6)]

    @property
    def ipv4(self) -> str:
        return str(self.first_address + self.index)

    @property
    def ipv6(self) -> str:
        return str(IPv6Address("fd00::1") + self.index)

    @property
    def log(self) -> Path:
        return self.directory / "log"

    @property
    def config(self) -> Path:
        return self.directory / "routerd.toml"

    @property
    def socket(self) -> Path:
        return self.directory / "routerd.sock"


def plan_ends(topology: Topology) -> list[End]:
    """Both ends of every link, in the order of `End.number`."""
    used = dict.fromkeys(topology.nodes, 0)
    ends = []
    for index, link in enumerate(topology.links):
        for side, router in enumerate((link.a, link.b)):
            ends.append(End(index, side, router, f"eth{used[router]}"))
            used[router] += 1
    return ends


def all_links(topology: Topology) -> list[Link]:
    """The links between routers, and then each host's access link."""
    access = [
        Link(
            it.name,
            it.router,
            it.rate or UNSHAPED,
            it.delay,
            it.queue,
            loss=it.loss,
            unshaped=not it.rate,
            offloads=it.offloads,
        )
        for it in topology.hosts
    ]
    return [*topology.links, *access]


def all_ends(topology: Topology, interfaces: Sequence[str] = ()) -> list[End]:
    """Both ends of each of `all_links`. `interfaces` gives them other names than Mininet's."""
    ends = plan_ends(topology)
    for lan in plan_lans(topology).values():
        ends += [End(lan.link, 0, lan.host, "eth0"), End(lan.link, 1, lan.router, lan.interface)]
    return [end._replace(interface=interfaces[end.number]) for end in ends] if interfaces else ends


def far_ends(ends: Sequence[End], end: End, switches: Collection[str]) -> list[End]:
    """The other interfaces of routers and hosts that are on the same Ethernet."""
    far = ends[end.opposite]
    if far.router not in switches:
        return [far]
    return [ends[port.opposite] for port in ends if port.router == far.router and port != far]


def plan_sites(
    topology: Topology, directory: Path, seed: int, ends: Sequence[End] = ()
) -> dict[str, Site]:
    """`ends` are for a lab whose interfaces have other names than `plan_ends` gives them."""
    ends = ends[: 2 * len(topology.links)] or plan_ends(topology)
    interfaces: dict[str, list[Interface]] = {name: [] for name in topology.nodes}
    for end in ends:
        interfaces[end.router].append(Interface(end.interface, ends[end.opposite].router, end.link))
    lans: dict[str, list[Lan]] = {name: [] for name in topology.routers}
    for lan in plan_lans(topology).values():
        lans[lan.router].append(lan)
    first_address = first_router_address(topology)
    seeds = random.Random(seed).sample(range(1, 1 << 31), len(topology.routers))
    hidden = {index for index, link in enumerate(topology.links) if link.hidden}
    no_qdisc = hidden | {index for index, link in enumerate(topology.links) if link.unshaped}
    networks = {name: _SWITCHED_NETWORKS + 512 * n for n, name in enumerate(topology.switches)}
    # Directories go by number: a Unix socket's path has no room for long names.
    return {
        name: Site(
            name,
            index,
            directory / f"r{index}",
            tuple(interfaces[name]),
            seeds[index],
            shaped=tuple(it.name for it in interfaces[name] if it.link not in no_qdisc),
            lans=tuple(lans[name]),
            first_address=first_address,
            hidden=tuple(it.name for it in interfaces[name] if it.link in hidden),
            switched={
                it.name: IPv4Interface((networks[it.peer] + index + 1, 23))
                for it in interfaces[name]
                if it.peer in networks
            },
        )
        for index, name in enumerate(topology.routers)
    }


def metrics_path(router: str) -> str:
    return f"/{quote(router, safe='')}/metrics"
