"""The kernel's links as the router sees them: which take part, how fast and how full they are."""

import time
from collections.abc import Collection, Iterable, Mapping, Sequence
from fnmatch import fnmatchcase
from ipaddress import IPv6Address

from protocol.links.interface import Count, Interface, Reading, Samples
from protocol.node import BACKUP_ONLY, DRAINED, Port
from protocol.wire.codec import MAX_COST
from routerd.config.globs import exclusion, selects
from routerd.config.loading import Setup
from routerd.host import usability
from routerd.host.tunnels import Tunnel, is_tunnel
from routerd.kernel.flow_sampler import FlowSampler
from routerd.kernel.links import Link
from routerd.kernel.neighbor_cache import LinkAddresses
from routerd.kernel.queues import Queues
from routerd.kernel.traffic_watch import TrafficWatch

DEFAULT_CAPACITY = 1e9  # where neither config, shaper nor driver gives one
LINK_LOCAL_PATIENCE = 3.0  # seconds for duplicate address detection, before falling back to IPv4

_TRUE_SPEEDS = "", "vlan", "bond", "team", "macvlan", "ipvlan", "dsa"  # hardware, or built on it
_FIREWALL = "the firewall forwards nothing"
_MANAGEMENT = "it looks like a container's management interface"


class Interfaces:
    """Also the router's `Meter`."""

    def __init__(self, links: Mapping[int, Link]) -> None:
        self._links = links
        self.queues = Queues()
        link_addresses = LinkAddresses()
        self.flows = FlowSampler(link_addresses)
        self.traffic = TrafficWatch(link_addresses)
        self.indexes: dict[str, int] = {}  # of those that match the config
        self.names: dict[int, str] = {}
        self.warnings: list[str] = []
        self.waiting = False  # for an address: look again soon
        self.reasons: dict[str, str] = {}  # why each link is used or not
        self.expecting: set[str] = set()  # on which it is a fault to have no neighbour
        # What the inspector has found.
        self.tunnels: dict[int, Tunnel] = {}
        self.management: frozenset[str] = frozenset()
        self.forwards_nothing = False
        self._bare_since: dict[int, float] = {}

    def matching(self, setup: Setup) -> list[Link]:
        globs = setup.config.interfaces
        return [k for k in self._links.values() if not k.loopback and selects(globs, k.name)]

    def tunnel(self, name: str) -> Tunnel:
        return self.tunnels.get(self.indexes.get(name, 0), Tunnel())

    def survey(self, setup: Setup) -> list[Interface]:
        """The matching interfaces that can be used now."""
        globs, links = setup.config.interfaces, self.matching(setup)
        self.indexes = {link.name: link.index for link in links}
        self.names = {link.index: link.name for link in links}
        self.reasons = {link.name: _why_unmatched(link, globs) for link in self._links.values()}
        static, self.warnings = usability.static_neighbors(
            setup.config.neighbors, links, self.tunnels
        )
        self.warnings += [] if links else [f"no interface matches {', '.join(globs)} yet"]
        waiting, readings, usable = self._waiting(links), self.queues.read(), []
        self.expecting = set()
        for link in links:
            name = link.name
            if not link.up or link.index in waiting:
                self.reasons[name] = "it is starting" if link.up else "it is down or has no carrier"
                continue
            shaper = readings[link.index].rate if link.index in readings else None
            interface = _describe(link, self._ipv4_source(link), shaper, setup)
            interface = usability.adapted(interface, link, self.tunnel(name), static.get(name, ()))
            if problem := usability.problem(interface, link, self._links):
                self.reasons[name] = problem
                self.warnings.append(f"{name} is not used: {problem}")
                continue
            self.reasons[name] = f"it matches {next(g for g in globs if selects([g], name))!r}"
            if interface.last_resort:
                self.reasons[name] = "it matches `backup_interfaces`"
            if name in self.management or self.forwards_nothing:
                interface = interface._replace(
                    last_resort=DRAINED if self.forwards_nothing else BACKUP_ONLY
                )
                self.reasons[name] = _FIREWALL if self.forwards_nothing else _MANAGEMENT
            if is_tunnel(link) or name in static or usability.lacks_arp(link):
                self.expecting.add(name)
            usable.append(interface)
        return usable

    def gateway(self, port: Port) -> str:
        """A tunnel without link-layer addresses ignores it, but IPv6 routes need an IPv6 one."""
        link = self._links.get(self.indexes[port.interface])
        if link and link.build.is_bare and link.ipv6 and not port.address.startswith("fe80:"):
            return str(IPv6Address("fe80::") + port.router)
        return port.address

    def _waiting(self, links: list[Link]) -> set[int]:
        """Those whose link-local address is on its way, and tunnels that are yet to be read."""
        now = time.monotonic()
        self._bare_since = {
            link.index: self._bare_since.get(link.index, now)
            for link in links
            if link.up and link.ipv6 and not link.link_local and not link.build.is_bare
        }
        waiting = {i for i, since in self._bare_since.items() if now - since < LINK_LOCAL_PATIENCE}
        self.waiting = bool(waiting)
        return waiting | {k.index for k in links if is_tunnel(k) and k.index not in self.tunnels}

    def still_up(self, interfaces: Iterable[Interface]) -> list[Interface]:
        links = [(each, self._links.get(self.indexes[each.name])) for each in interfaces]
        return [each for each, link in links if link and link.up]

    def read(self) -> Mapping[str, Reading]:
        readings, now = self.queues.read(), time.monotonic()
        return {
            self.names[index]: Reading(*reading[:5], reading.delay, now)
            for index, reading in readings.items()
            if index in self.names
        }

    def received(self, interface: str) -> Count:
        return Count(self.queues.received_bytes(self.indexes[interface]), time.monotonic())

    def sample(self, strides: Mapping[str, int]) -> Mapping[str, Samples] | None:
        found = self.flows.read({self.indexes[name]: stride for name, stride in strides.items()})
        return None if found is None else {self.names[i]: each for i, each in found.items()}

    def watch(self, neighbors: Mapping[str, Collection[str]]) -> bool:
        indexes = self.indexes
        return self.traffic.watch(
            {indexes[n]: each for n, each in neighbors.items() if n in indexes}
        )

    def _ipv4_source(self, link: Link) -> str:
        """The link's own address, or for an unnumbered link the router's, loopback first."""
        others = sorted(self._links.values(), key=lambda other: not other.loopback)
        addresses = (a for each in (link, *others) for a in each.addresses if a.version == 4)
        return next((str(address.ip) for address in addresses), "")


def _describe(link: Link, ipv4: str, shaper: float | None, setup: Setup) -> Interface:
    given = (rate for glob, rate in setup.capacities.items() if fnmatchcase(link.name, glob))
    costs = (cost for glob, cost in setup.config.cost.items() if fnmatchcase(link.name, glob))
    known = {"config": next(given, None), "shaper": shaper, "driver": link.speed}
    source = next((name for name, rate in known.items() if rate), "default")
    return Interface(
        link.name,
        min(known.get(source) or DEFAULT_CAPACITY, MAX_COST),
        link.link_local or "",
        ipv4,
        shaped=bool(shaper),
        carrier_losses=link.carrier_losses,
        source=source,
        mtu=link.mtu,
        cost=float(next(costs, 1)),
        last_resort=BACKUP_ONLY * selects(setup.config.backup_interfaces, link.name),
        timing=setup.config.timers.of_interface(link.name),
        is_virtual=link.build.kind not in _TRUE_SPEEDS,
        exclusive=all(address.network.num_addresses <= 4 for address in link.addresses),
    )


def _why_unmatched(link: Link, globs: Sequence[str]) -> str:
    if link.loopback:
        return "it is a loopback"
    excluding = exclusion(globs, link.name)
    return f"{excluding!r} leaves it out" if excluding else "nothing in `interfaces` matches it"
