"""Whether the kernel really uses a learned route. It is asked, so every cause is noticed."""

import contextlib
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache, lru_cache
from heapq import nsmallest
from ipaddress import ip_address
from typing import NamedTuple

from protocol.node import Port
from protocol.wire.prefixes import Prefix, unpack
from routerd.circuits.steering import FIRST_TABLE
from routerd.config.loading import Kernel
from routerd.host.tunnels import Address, Tunnel
from routerd.kernel import lookups, netlink
from routerd.kernel.lookups import KernelRoute
from routerd.kernel.netlink import Netlink
from routerd.kernel.routes import Network

NAMED = 5  # routes that get a warning of their own

Route = tuple[Prefix, Collection[Port]]  # with its next hops


class Unused(NamedTuple):
    cause: str
    remedy: str | None  # None if that is as it should be


_unused = lru_cache(maxsize=64)(Unused)  # one object each would prolong every garbage collection


@dataclass(frozen=True)
class RouteChecker:
    """Works on copies, so that any thread may use it."""

    settings: Kernel
    names: Mapping[int, str]  # of all links
    tunnels: Mapping[str, Tunnel]

    def unused(self, routes: Iterable[Route]) -> dict[Prefix, Unused]:
        found = {}
        with contextlib.closing(Netlink()) as kernel:
            table = self.settings.table
            is_consulted = cache(lambda version: lookups.is_consulted(kernel, table, version))
            for prefix, ports in routes:
                network = unpack(prefix)
                if table != netlink.MAIN_TABLE and not is_consulted(network.version):
                    remedy = f"add one with `ip -{network.version} rule add lookup {table}`"
                    found[prefix] = _unused(f"no rule leads to table {table}", remedy)
                elif why := self._hidden(kernel, network) or self._disallowed(network, ports):
                    found[prefix] = _unused(*why)
        return found

    def describe(self, route: KernelRoute) -> str:
        words = [str(route.prefix), f"via {route.gateway}" if route.gateway else ""]
        words += [f"dev {self.names[route.interface]}" if route.interface in self.names else ""]
        words += [f"table {route.table}" if route.table != netlink.MAIN_TABLE else ""]
        return " ".join(filter(None, [*words, f"metric {route.metric}"]))

    def _hidden(self, kernel: Netlink, network: Network) -> Unused | None:
        """A narrower route takes only its part, so a second address is tried."""
        narrower, discards = [], 0
        for address in (tried := list(samples(network))):
            try:
                route = lookups.lookup(kernel, address)
            except lookups.Discarded:
                discards += 1
                continue
            if route and route.protocol == netlink.PROTOCOL and route.table >= FIRST_TABLE:
                continue  # a circuit's or a large flow's, which takes only its own packets
            if route and (route.protocol, route.table) == (netlink.PROTOCOL, self.settings.table):
                # An IPv6 lookup may name any other route of ours with the same next hop.
                if network.version == 6 or route.prefix.prefixlen >= network.prefixlen:
                    return None
            elif self.settings.table not in (netlink.MAIN_TABLE, route and route.table):
                return None  # the operator's rules choose which packets see our table
            if not route or route.prefix.prefixlen <= network.prefixlen:
                return self._explain(route, network)
            narrower.append(route)
        if tried and discards == len(tried):
            remedy = "look for a blackhole, unreachable or prohibit route or rule that covers it"
            return Unused("the kernel discards its packets", remedy)
        if sum(route.prefix.num_addresses for route in set(narrower)) == network.num_addresses:
            halves = " and ".join(f"`{self.describe(route)}`" for route in narrower)
            return Unused(f"it is hidden by {halves}", "delete those")
        return None

    def _explain(self, route: KernelRoute | None, network: Network) -> Unused:
        metric, table = self.settings.metric, self.settings.table
        if route and route.kind == lookups.LOCAL:
            return Unused("it is an address of this host", None)
        if route and route.protocol == netlink.PIN_PROTOCOL:
            return Unused("it is the far end of a tunnel, and keeps its route outside it", None)
        if not route or (
            route.table == table and (route.prefix != network or route.metric > metric)
        ):
            return Unused("it is not in the kernel", "the log says why the kernel refused it")
        cause = f"it is hidden by `{self.describe(route)}`"
        if route.flags & lookups.LINK_DOWN:
            setting = f"net.ipv{network.version}.conf.all.ignore_routes_with_linkdown=1"
            return Unused(f"{cause}, whose link is down", f"set {setting}")
        if route.table != table:
            return Unused(cause, "see `ip rule` for the rule that leads there first")
        if route.protocol == lookups.CONNECTED:
            return Unused(cause, None)
        remedy = f"delete that route or give it a metric above {metric}"
        return Unused(cause, f"{remedy}, or deny the prefix in filters.import")

    def _disallowed(self, network: Network, ports: Collection[Port]) -> Unused | None:
        """WireGuard picks the peer by a packet's destination, whatever the route's gateway is."""
        for port in ports:
            tunnel = self.tunnels.get(port.interface)
            if tunnel and tunnel.peer_for(network) != tunnel.peer_for(ip_address(port.address)):
                return Unused(
                    f"the AllowedIPs of the peer {port.address} on {port.interface} leave it out",
                    "add it there, or give each peer its own interface that allows all addresses",
                )
        return None


def samples(network: Network) -> Iterator[Address]:
    """An address in each half."""
    size = network.num_addresses
    for offset in dict.fromkeys([(size // 4 + 1) % size, (3 * size // 4 + 1) % size]):
        if not (address := network[offset]).is_multicast:
            yield address


def warnings(unused: Mapping[Prefix, Unused]) -> list[str]:
    wrong = [prefix for prefix, why in unused.items() if why.remedy]
    lines = [
        f"the learned route to {unpack(p)} is not used: {unused[p].cause}; {unused[p].remedy}"
        for p in nsmallest(NAMED, wrong, key=lambda p: p[1::-1])
    ]
    more = f"{len(wrong) - NAMED} more learned routes are not used: `routerd show routes` says why"
    return [*lines, more] if len(wrong) > NAMED else lines
