"""Keeping packets for the unused addresses of an announced prefix from going back to the network.

A wider route would send them to a neighbour, which sends them here again. So such a prefix gets a
discard route with the last metric. That would also hide another program's wider route, which may be
the very way to the prefix; where the kernel prefers such a route, nothing is installed.
"""

import asyncio
import contextlib
from collections.abc import Container, Iterable, Iterator

from protocol.wire.prefixes import Prefix, pack, truncate, unpack
from routerd.config.loading import Kernel
from routerd.kernel import foreign, lookups, netlink
from routerd.kernel.lookups import KernelRoute
from routerd.kernel.pins import LAST_METRIC, Pins, Way
from routerd.kernel.routes import Network, table_of

MAX_DISCARDS = 1024  # the widest
_AT_ONCE = 16  # writes before the loop gets a turn

Inward = Container[tuple[int, str | None]]  # interfaces and gateways (None: any) of neighbours


class Aggregates:
    def __init__(self, settings: Kernel) -> None:
        self._settings = settings
        self._pins = Pins(settings.table, LAST_METRIC)
        self.warnings: list[str] = []

    async def review(
        self,
        listed: Iterable[Prefix],
        own: Container[Prefix],
        learned: Container[Prefix],
        inward: Inward,
        addresses: Container[bytes],
    ) -> None:
        """The tables are only looked into, so the loop may go on changing them.

        `addresses` are this host's. A router that lists only those is spared a look at the kernel.
        """
        announced = (prefix for prefix in listed if prefix[1] and prefix in own)
        wanted, present = await asyncio.to_thread(self._read, announced, learned, inward, addresses)
        self._pins.installed = present
        changes = [
            (network, wanted.get(network))
            for network in wanted.keys() | present.keys()
            if wanted.get(network) != present.get(network)
        ]
        for start in range(0, len(changes), _AT_ONCE):
            self._pins.change(dict(changes[start : start + _AT_ONCE]))
            await asyncio.sleep(0)

    def close(self, keep: bool) -> None:
        if not keep:
            self._pins.set({})

    def _read(
        self,
        listed: Iterable[Prefix],
        learned: Container[Prefix],
        inward: Inward,
        addresses: Container[bytes],
    ) -> tuple[dict[Network, Way], dict[Network, Way]]:
        """The discard routes that are wanted, and those that the kernel has."""
        table, listed = self._settings.table, [p for p in listed if not _is_among(p, addresses)]
        if not (listed or self._pins.installed):
            return {}, {}
        others: dict[Prefix, KernelRoute] = {}
        # The local table comes first, and only a VRF has connected routes in a table of its own.
        local, is_whole = set(), table == netlink.MAIN_TABLE
        with contextlib.closing(netlink.Netlink()) as kernel:
            for route in lookups.routes(kernel, lambda body: _concerns(body, table)):
                prefix = pack(route.prefix)
                if route.table != table:
                    local.add(prefix)
                elif not route.flags & lookups.LINK_DOWN and route.kind != lookups.THROW:
                    is_whole |= route.protocol == lookups.CONNECTED
                    if prefix not in others or route.metric < others[prefix].metric:
                        others[prefix] = route
        looping = [p for p in listed if p not in local and self._loops(p, learned, others, inward)]
        looping.sort(key=lambda prefix: prefix[1])
        self.warnings = [
            f"only the {MAX_DISCARDS} widest prefixes of `announce` get a discard route, so packets"
            f" for unused addresses of {unpack(prefix)} and others may loop: add blackhole routes"
            for prefix in looping[MAX_DISCARDS:][:1]
        ]
        # In a table that the rules consult first, the real routes are behind it in the main one.
        kind = lookups.UNREACHABLE if is_whole else lookups.THROW
        wanted: dict[Network, Way] = {unpack(prefix): kind for prefix in looping[:MAX_DISCARDS]}
        return wanted, Pins(table, LAST_METRIC).installed

    def _loops(
        self,
        prefix: Prefix,
        learned: Container[Prefix],
        others: dict[Prefix, KernelRoute],
        inward: Inward,
    ) -> bool:
        """Whether the best of the wider routes leads to a neighbour."""
        for wider in _wider(prefix):
            route = others.get(wider)
            if wider in learned and not (route and route.metric <= self._settings.metric):
                return True
            if route:
                return any((route.interface, each) in inward for each in (route.gateway, None))
        return False


def _is_among(prefix: Prefix, addresses: Container[bytes]) -> bool:
    return prefix[1] == (32 if prefix[0] == 4 else 128) and prefix[2:] in addresses


def _wider(prefix: Prefix) -> Iterator[Prefix]:
    return (truncate(prefix[0], prefix[2:], length) for length in reversed(range(prefix[1])))


def _concerns(body: bytes, table: int) -> bool:
    if body[4] == foreign.LOCAL_TABLE:
        return True
    return lookups.is_general(body) and table_of(body) == table
