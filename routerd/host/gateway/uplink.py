"""Which link a checked prefix leaves by, whatever routes we have learned for it."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from protocol.wire.prefixes import truncate, unpack
from routerd.config.checks import Check
from routerd.config.loading import Kernel
from routerd.host.tunnels import Address
from routerd.kernel import foreign, lookups, netlink
from routerd.kernel.links import Link
from routerd.kernel.lookups import KernelRoute
from routerd.kernel.routes import table_of


class Uplink(NamedTuple):
    name: str = ""  # empty if there is none
    addresses: tuple[Address, ...] = ()  # its own, of the prefix's family
    route: KernelRoute | None = None
    hides: bool = False  # a learned route to the prefix would lose to another program's


def find(checks: Sequence[Check], settings: Kernel, links: Mapping[int, Link]) -> list[Uplink]:
    """That of the prefix's own route, or else of the route to the first target."""
    goals = [check.targets[0] for check in checks if check.targets]
    relevant = {bytes(check.prefix) for check in checks}
    relevant |= {
        truncate(a.version, a.packed, n) for a in goals for n in range(a.max_prefixlen + 1)
    }

    def is_wanted(body: bytes) -> bool:
        is_ours = table_of(body) in (settings.table, netlink.MAIN_TABLE)
        return is_ours and lookups.is_general(body) and foreign.prefix_in(body) in relevant

    with contextlib.closing(netlink.Netlink()) as kernel:
        found = [each for each in lookups.routes(kernel, is_wanted) if each.kind == lookups.UNICAST]
        routes = [lookups.with_next_hop(kernel, route) for route in found]
    routes.sort(
        key=lambda r: (r.table != settings.table, -r.prefix.prefixlen, not r.is_usable, r.metric)
    )
    return [_choose(check, routes, settings, links) for check in checks]


def _choose(
    check: Check, routes: list[KernelRoute], settings: Kernel, links: Mapping[int, Link]
) -> Uplink:
    network = unpack(check.prefix)
    exact = [route for route in routes if route.prefix == network]
    hides = any(r.table == settings.table and r.metric <= settings.metric for r in exact)
    onward = [route for target in check.targets[:1] for route in routes if target in route.prefix]
    if check.interface:
        link = next((each for each in links.values() if each.name == check.interface), None)
        route = next((r for r in exact + onward if link and r.interface == link.index), None)
    else:
        route = next(iter(exact + onward), None)
        link = links.get(route.interface) if route else None
    if not link:
        return Uplink(hides=hides)
    addresses = [each.ip for each in link.addresses if each.version == network.version]
    addresses.sort(key=lambda address: not route or str(address) != route.source)
    return Uplink(link.name, tuple(addresses), route, hides)
