"""The names and addresses that a topology gets in a lab."""

import random
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

import msgspec

from emulation.topology.model import Topology


class Interface(NamedTuple):
    name: str
    peer: str
    link: int  # index into the topology's links


class End(NamedTuple):
    """One end of a link, and so also the direction that starts there."""

    link: int
    side: int  # 0 at the link's `a`, 1 at its `b`
    router: str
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
    def mac(self) -> str:
        return (b"\x02\x00" + (self.number + 1).to_bytes(4)).hex(":")

    @property
    def link_local(self) -> str:
        """What the kernel derives from `mac`."""
        return str(IPv6Address("fe80::ff:fe00:0") + self.number + 1)


class LinkState(msgspec.Struct, frozen=True, kw_only=True):
    up: bool = True  # whether it has carrier
    blackholed: tuple[bool, bool] = (False, False)  # from `a` to `b`, and from `b` to `a`
    rate: float  # bit/s
    delay: float  # seconds, one way
    loss: float = 0.0  # the chance that a packet is lost, in each direction

    @property
    def carries(self) -> bool:
        """Whether packets can cross it both ways."""
        return self.up and not any(self.blackholed) and self.loss < 1


@dataclass(frozen=True)
class Site:
    """All that a routing daemon may know of the router it runs on."""

    name: str
    index: int
    directory: Path  # its own, for configs and sockets; the same path inside and outside the lab
    interfaces: tuple[Interface, ...]
    hash_seed: int  # for the kernel's multipath hash

    @property
    def ipv4(self) -> str:
        return str(IPv4Address("10.0.0.1") + self.index)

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
    used = dict.fromkeys(topology.routers, 0)
    ends = []
    for index, link in enumerate(topology.links):
        for side, router in enumerate((link.a, link.b)):
            ends.append(End(index, side, router, f"eth{used[router]}"))
            used[router] += 1
    return ends


def plan_sites(topology: Topology, directory: Path, seed: int) -> dict[str, Site]:
    ends = plan_ends(topology)
    interfaces: dict[str, list[Interface]] = {name: [] for name in topology.routers}
    for end in ends:
        interfaces[end.router].append(Interface(end.interface, ends[end.opposite].router, end.link))
    seeds = random.Random(seed).sample(range(1, 1 << 31), len(topology.routers))
    # Directories go by number: a Unix socket's path has no room for long names.
    return {
        name: Site(name, index, directory / f"r{index}", tuple(interfaces[name]), seeds[index])
        for index, name in enumerate(topology.routers)
    }


def metrics_path(router: str) -> str:
    return f"/{quote(router, safe='')}/metrics"
