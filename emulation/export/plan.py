"""The containers that a topology becomes."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from ipaddress import IPv4Address
from pathlib import Path
from typing import Any

from emulation.lab.inventory import MOUNT as MOUNT
from emulation.lab.lans import Lan, plan_lans
from emulation.lab.plan import End, Site, all_ends, all_links, plan_sites
from emulation.topology import Link, Topology
from emulation.topology.names import unique_names
from routerd.kernel.sysctl import wanted_globals

PROMETHEUS = "prometheus"
HASH_SEED = "net.ipv4.fib_multipath_hash_seed"
MTU = 1500

_RESERVED_NAMES = (PROMETHEUS, "localhost", "host", "mgmt-net", "macvlan")
_RESERVED_IDENTIFIERS = ("shared", "all", "routerd", "routerd-nodes", "daemons", "modules")


@dataclass(frozen=True)
class Options:
    algorithm: str
    image: str
    prometheus_image: str
    hash_seed: bool = True  # a container does not start with a sysctl that its kernel lacks
    key: str | None = None  # the text of the key file
    config: Mapping[str, Any] = field(default_factory=dict)  # for every router
    machines: Mapping[str, float] = field(default_factory=dict)  # their weights, by address
    underlay_mtu: int = MTU


@dataclass(frozen=True)
class Port:
    end: End
    link: Link
    lan: Lan | None  # if it is on a host's access link


@dataclass(frozen=True)
class Node:
    """A router or a host."""

    name: str  # in the topology
    container: str  # within the rules of the tool that starts it
    site: Site  # a host has its router's
    ports: tuple[Port, ...]  # those toward routers come first

    @property
    def is_router(self) -> bool:
        return self.name == self.site.name

    @property
    def folder(self) -> str:
        return f"{'routers' if self.is_router else 'hosts'}/{self.container}"

    @property
    def mount(self) -> str:
        return f"./{self.folder}:{MOUNT}:ro"

    @property
    def addresses(self) -> tuple[str, str]:
        if not self.is_router and (lan := self.ports[0].lan):
            return str(lan.ipv4.ip), str(lan.ipv6.ip)
        return self.site.ipv4, self.site.ipv6

    def sysctls(self, options: Options) -> dict[str, str]:
        if not self.is_router:
            return {"net.ipv6.conf.all.disable_ipv6": "0"}
        wanted = wanted_globals(int(IPv4Address(self.site.ipv4)))
        return {key: v for key, v in wanted.items() if options.hash_seed or key != HASH_SEED}


@dataclass(frozen=True)
class Export:
    """What a writer has made."""

    commands: list[str]  # that start it, once the image is built
    notes: list[str] = field(default_factory=list)


def host_name(name: str) -> str:
    """A name that begins with a digit could be taken for an address."""
    plain = re.sub("[^a-z0-9]+", "-", name.lower())
    return plain if plain[0].isalpha() and plain not in _RESERVED_NAMES else f"r{plain}"


def identifiers(names: Sequence[str], length: int) -> dict[str, str]:
    """For tools that allow no dash, and only short names."""
    wishes = {name: host_name(name) for name in names}
    wishes = {
        name: f"r{wish}" if wish in _RESERVED_IDENTIFIERS else wish for name, wish in wishes.items()
    }
    granted = unique_names({name: wish[:length] for name, wish in wishes.items()}, length)
    return {name: text.replace("-", "_") for name, text in granted.items()}


def node_names(topology: Topology) -> list[str]:
    return [*topology.routers, *(host.name for host in topology.hosts)]


def plan_nodes(topology: Topology, names: Mapping[str, str] | None = None) -> list[Node]:
    """Routers, then hosts. They get the addresses that they have in a lab, and host names."""
    names = names or unique_names({name: host_name(name) for name in node_names(topology)})
    links = all_links(topology)
    lans = {lan.link: lan for lan in plan_lans(topology).values()}
    ports: dict[str, list[Port]] = {name: [] for name in names}
    for end in all_ends(topology):
        ports[end.router].append(Port(end, links[end.link], lans.get(end.link)))
    sites = plan_sites(topology, Path(), seed=0)
    sites |= {host.name: sites[host.router] for host in topology.hosts}
    return [Node(name, names[name], site, tuple(ports[name])) for name, site in sites.items()]
