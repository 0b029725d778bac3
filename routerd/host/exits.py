"""Where the kernel sends packets for the prefixes that this router announces."""

import contextlib
from collections.abc import Iterable, Mapping
from heapq import nsmallest
from typing import NamedTuple

from protocol.wire.prefixes import Prefix, pack, unpack
from routerd.host.unused_routes import NAMED, samples
from routerd.kernel import lookups, netlink
from routerd.kernel.lookups import KernelRoute
from routerd.kernel.netlink import Netlink
from routerd.kernel.routes import ROUTE

MAX_PREFIXES = 64  # the widest are looked up, since a large table has only a few exits


class Exits(NamedTuple):
    interfaces: set[int]
    dead: dict[Prefix, int]  # each with the interface that has no carrier


def read(prefixes: Iterable[Prefix], listed: Iterable[Prefix]) -> Exits:
    """Those `listed` in the config stay announced whatever becomes of their links."""
    with contextlib.closing(Netlink()) as kernel:
        widest = nsmallest(MAX_PREFIXES, prefixes, key=lambda prefix: prefix[1])
        ways = {prefix: _live_route(kernel, prefix) for prefix in widest}
        lost = {prefix for prefix in listed if prefix in ways and not ways[prefix]}
        # Under ignore_routes_with_linkdown, only a dump shows them.
        down = lookups.routes(kernel, _is_down) if lost else ()
        return Exits(
            {way.interface for way in ways.values() if way and way.kind == lookups.UNICAST},
            {prefix: way.interface for way in down if (prefix := pack(way.prefix)) in lost},
        )


def warnings(exits: Exits, names: Mapping[int, str]) -> list[str]:
    return [
        f"{unpack(prefix)} is announced, but its route leads into {names.get(index)}, which has no"
        " carrier: move it from `announce` to [redistribute], so that it is withdrawn while its"
        " link is down"
        for prefix, index in sorted(exits.dead.items())[:NAMED]
    ]


def _live_route(kernel: Netlink, prefix: Prefix) -> KernelRoute | None:
    """Another program's. A wider one, such as the host's default, was not made for this prefix."""
    for address in samples(unpack(prefix)):
        with contextlib.suppress(lookups.Discarded):
            route = lookups.lookup(kernel, address)
            if (
                route
                and route.protocol not in (netlink.PROTOCOL, netlink.PIN_PROTOCOL)
                and route.prefix.prefixlen >= prefix[1]
                and not route.flags & lookups.LINK_DOWN
            ):
                return route
    return None


def _is_down(body: bytes) -> bool:
    return bool(ROUTE.unpack_from(body)[-1] & lookups.LINK_DOWN)
