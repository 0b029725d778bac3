"""Keeping a tunnel's own packets out of the tunnel.

A learned prefix may hold the address of a tunnel's far end. Routed into the tunnel, it would end
the tunnel, and so itself, over and over. Nothing needs doing if the outer packets never meet our
routes: they travel in another namespace, are bound to an interface, or follow an earlier rule.
Otherwise, where another program's route leads to that address, a host route pins it there. Where
the way to it is our own, that destination keeps off the tunnel.
"""

import contextlib
from collections.abc import Iterable, Mapping
from ipaddress import ip_network
from typing import NamedTuple

from protocol.ids import NOWHERE
from protocol.router import Router
from routerd.host.tunnels import Address, Tunnel, is_tunnel
from routerd.kernel import lookups, netlink
from routerd.kernel.links import Link
from routerd.kernel.lookups import Flow, KernelRoute
from routerd.kernel.pins import Pins, Way
from routerd.kernel.routes import Network, table_of
from routerd.logs import log

Exclusion = tuple[int, str]  # a destination, and the tunnel that it must not use


class End(NamedTuple):
    tunnel: str  # the one that we route over, and that depends on this address
    way: KernelRoute | None  # the best of other programs' routes to it


def read(
    routed: Mapping[int, str], tunnels: Mapping[int, Tunnel], table: int
) -> dict[Address, list[End]]:
    """The far ends that our routes could capture: the routed tunnels', and their underlays'."""
    ends: dict[Address, list[End]] = {}
    addresses = {address for tunnel in tunnels.values() for address in tunnel.endpoints}
    if not addresses:
        return ends
    with contextlib.closing(netlink.Netlink()) as kernel:
        ways = _ways(kernel, addresses, table)
        earlier = {v: lookups.tables_before(kernel, table, v) for v in {a.version for a in ways}}
        for outermost, name in routed.items():
            nested = [outermost]
            for index in nested:
                tunnel = tunnels.get(index, Tunnel())
                for address, port in tunnel.far_ends:
                    way = _actual_way(kernel, address, tunnel.flow._replace(target_port=port))
                    if _is_bound(tunnel.flow, address):
                        below = tunnel.flow.interface
                    elif way and way.table in earlier[address.version]:
                        below = way.interface
                    else:
                        if not way or way.interface in nested:
                            outside = (w for w in ways[address] if w.interface not in nested)
                            way = next(outside, None)
                        ends.setdefault(address, []).append(End(name, way))
                        below = way.interface if way else 0
                    nested += [below] if below in tunnels and below not in nested else []
    return ends


def _ways(
    kernel: netlink.Netlink, addresses: Iterable[Address], table: int
) -> dict[Address, list[KernelRoute]]:
    """Other programs' routes that ours may be hiding, best first."""

    def is_wanted(body: bytes) -> bool:
        return lookups.is_general(body) and table_of(body) in (table, netlink.MAIN_TABLE)

    ways: dict[Address, list[KernelRoute]] = {address: [] for address in addresses}
    live = [route for route in lookups.routes(kernel, is_wanted) if route.is_usable]
    for route in sorted(live, key=lambda r: (r.table != table, -r.prefix.prefixlen, r.metric)):
        for address in filter(route.prefix.__contains__, ways):
            ways[address].append(route)
    return ways


def _actual_way(kernel: netlink.Netlink, address: Address, flow: Flow) -> KernelRoute | None:
    """The route that the outer packet takes now, if it is another program's."""
    with contextlib.suppress(lookups.Discarded):
        route = lookups.lookup(kernel, address, flow)
        if route and route.is_usable and route.protocol not in lookups.OURS:
            return route
    return None


def _is_bound(flow: Flow, address: Address) -> bool:
    """With an IPv6 source address, the kernel takes the interface as a mere preference."""
    return bool(flow.interface) and (address.version == 4 or not flow.source)


class Endpoints:
    def __init__(self, table: int, links: Mapping[int, Link]) -> None:
        self.ends: dict[Address, list[End]] = {}
        self.exclusions: dict[Address, set[Exclusion]] = {}
        self._table, self._links = table, links
        self._pins = Pins(table)
        self._provisional: set[Network] = set()  # pinned only while their prefix is discarded
        self._is_adopting = True

    @property
    def is_active(self) -> bool:
        return bool(self.ends or self.exclusions or self._pins.installed)

    def protect(self, router: Router, release: bool = False) -> None:
        """Call it before routes are written. Pins go only with `release`, when that is done."""
        pinned, exclusions = self._pins.installed, {}
        wanted: dict[Network, Way] = {} if release and not self._is_adopting else dict(pinned)
        tunnels = {link.name for link in self._links.values() if is_tunnel(link)}
        for address, ends in self.ends.items():
            host = ip_network(address)
            way = next((end.way for end in ends if end.way), None)
            if not way and (lasting := self._lasting_exclusions(router, address)):
                exclusions[address] = lasting
            if host in pinned and not release:
                continue
            if (prefix := router.prefixes.learned_match(address)) is None:
                continue
            destination = router.prefixes.chosen[prefix]
            if way and way.prefix.prefixlen > prefix[1] and way.table == self._table:
                continue
            used = {port.interface for port in router.installed(destination)}
            # A host route that arrives by another tunnel is a loopback address, to which this
            # tunnel was meant to run over our routes.
            risky = {end.tunnel for end in ends} if prefix[1] == address.max_prefixlen else tunnels
            # A prefix that has just been withdrawn is discarded until the neighbours have answered,
            # which they cannot do if that takes the tunnel's packets.
            is_discarded = destination == NOWHERE or (host in self._provisional and not used)
            is_needed = used & risky or (host in pinned and host not in self._provisional)
            if way and (is_needed or is_discarded):
                if is_needed:
                    self._provisional.discard(host)
                else:
                    self._provisional.add(host)
                # Thrown on to the next rule, each tunnel to this address keeps its own way.
                wanted[host] = way if way.table == self._table else lookups.THROW
                if host not in pinned:
                    text = "%s is the far end of %s, and keeps its route outside the tunnel"
                    log.info(text, address, ends[0].tunnel)
            else:
                exclusions.setdefault(address, set()).update(
                    (destination, end.tunnel) for end in ends
                )
        self._pins.set(wanted)
        self._provisional.intersection_update(wanted)
        self.exclusions = exclusions
        router.steering.screen.avoid(set().union(*exclusions.values()))

    def warnings(self, router: Router) -> list[str]:
        stuck = {
            (t, address): None
            for address in self.exclusions
            for _, t in sorted(self._lasting_exclusions(router, address))
        }
        return [
            f"{tunnel} is not used to reach {address}, its own far end, nor for that router's other"
            f" prefixes, and there is no other path: add a route to {address} outside the tunnel"
            for tunnel, address in stuck
        ]

    def repair(self) -> None:
        """A pin goes with its link, or by hand."""
        self._pins.write_again()

    def sweep(self) -> None:
        """An earlier run's routes are gone or claimed, so its pins may go too."""
        self._is_adopting = False

    def close(self, keep: bool) -> None:
        if not keep:
            self._pins.set({})

    def _lasting_exclusions(self, router: Router, address: Address) -> set[Exclusion]:
        """Those that took away the very route which called for them. Lifted, they would flap."""
        withheld = router.steering.screen.withheld
        return {
            (destination, tunnel)
            for destination, tunnel in self.exclusions.get(address, ())
            if destination not in router.destinations
            and any(port.interface == tunnel and destination in withheld[port] for port in withheld)
        }
