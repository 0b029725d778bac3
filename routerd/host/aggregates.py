"""Keeping packets for the unused addresses of an announced prefix from going back to the network.

A wider route would send them to a neighbour, which sends them here again. So such a prefix gets a
discard route with the last metric. That would also hide another program's wider route, which may be
the very way to the prefix; where the kernel prefers such a route, nothing is installed.
"""

import asyncio
import contextlib
from collections.abc import Container, Iterator, Sequence
from typing import NamedTuple

from protocol.prefixes.table import PrefixTable
from protocol.wire.prefixes import Prefix, pack, truncate, unpack
from routerd.config.loading import Kernel
from routerd.kernel import foreign, lookups, netlink
from routerd.kernel.lookups import KernelRoute
from routerd.kernel.pins import LAST_METRIC, Pins, Way
from routerd.kernel.routes import Network, table_of

MAX_DISCARDS = 1024  # the widest
_AT_ONCE = 16  # writes before the loop gets a turn


class Host(NamedTuple):
    version: object  # changes with its links and routes
    addresses: Container[bytes]
    inward: Container[tuple[int, str | None]]  # interfaces and gateways (None: any) of neighbours


class _Others(NamedTuple):
    """What the kernel has besides our routes."""

    best: dict[Prefix, KernelRoute]  # in our table
    local: set[Prefix]
    is_whole: bool  # our table has the connected routes: it is the main one, or a VRF's


class Aggregates:
    def __init__(self, settings: Kernel) -> None:
        self._settings = settings
        self._pins = Pins(settings.table, LAST_METRIC)
        self._others = _Others({}, set(), True)
        self._read_at: object = None
        self.warnings: list[str] = []

    async def review(self, listed: Sequence[Prefix], table: PrefixTable, host: Host) -> None:
        """A router that lists only its own addresses is spared a look at the kernel."""
        if not self._pins.installed and all(_is_among(each, host.addresses) for each in listed):
            return
        if self._read_at != host.version:
            self._others = await asyncio.to_thread(_read_others, self._settings.table)
            self._pins = await asyncio.to_thread(Pins, self._settings.table, LAST_METRIC)
            self._read_at = host.version
        wanted = await asyncio.to_thread(self._wanted, listed, table, host)
        present = self._pins.installed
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

    def _wanted(
        self, listed: Sequence[Prefix], table: PrefixTable, host: Host
    ) -> dict[Network, Way]:
        """It only looks prefixes up in the table, so the loop may go on changing that."""
        own = (each for each in listed if each in table.own and each not in self._others.local)
        looping = [each for each in own if self._loops(each, table.chosen, host)]
        looping.sort(key=lambda prefix: prefix[1])
        self.warnings = [
            f"only the {MAX_DISCARDS} widest prefixes of `announce` get a discard route, so packets"
            f" for unused addresses of {unpack(prefix)} and others may loop: add blackhole routes"
            for prefix in looping[MAX_DISCARDS:][:1]
        ]
        # In a table that the rules consult first, the real routes are behind it in the main one.
        kind = lookups.UNREACHABLE if self._others.is_whole else lookups.THROW
        return {unpack(prefix): kind for prefix in looping[:MAX_DISCARDS]}

    def _loops(self, prefix: Prefix, learned: Container[Prefix], host: Host) -> bool:
        """Whether it has no route of its own, and the best wider one leads to a neighbour."""
        if prefix in self._others.best:
            return False
        for wider in _wider(prefix):
            route = self._others.best.get(wider)
            if wider in learned and not (route and route.metric <= self._settings.metric):
                return True
            if route:
                return any((route.interface, each) in host.inward for each in (route.gateway, None))
        return False


def _read_others(table: int) -> _Others:
    best: dict[Prefix, KernelRoute] = {}
    local, is_whole = set(), table == netlink.MAIN_TABLE
    with contextlib.closing(netlink.Netlink()) as kernel:
        for route in lookups.routes(kernel, lambda body: _concerns(body, table)):
            prefix = pack(route.prefix)
            if route.table != table:
                local.add(prefix)
            elif not route.flags & lookups.LINK_DOWN and route.kind != lookups.THROW:
                is_whole |= route.protocol == lookups.CONNECTED
                if prefix not in best or route.metric < best[prefix].metric:
                    best[prefix] = route
    return _Others(best, local, is_whole)


def _is_among(prefix: Prefix, addresses: Container[bytes]) -> bool:
    return prefix[1] == (32 if prefix[0] == 4 else 128) and prefix[2:] in addresses


def _wider(prefix: Prefix) -> Iterator[Prefix]:
    return (truncate(prefix[0], prefix[2:], length) for length in reversed(range(prefix[1])))


def _concerns(body: bytes, table: int) -> bool:
    if body[4] == foreign.LOCAL_TABLE:
        return True
    return lookups.is_general(body) and table_of(body) == table
