"""Keeping packets for the unused addresses of an announced prefix from going back to the network.

A wider route would send them to a neighbour, which sends them here again. So such a prefix gets a
discard route with the last metric. That would also hide another program's wider route, which may be
the very way to the prefix; where the kernel prefers such a route, nothing is installed.
"""

import asyncio
import contextlib
from collections.abc import Container, Iterator, Mapping, Sequence, Set
from itertools import islice
from typing import NamedTuple

from protocol.prefixes.table import PrefixTable
from protocol.wire.prefixes import Prefix, pack, truncate, unpack
from routerd.config.loading import Kernel
from routerd.host.unused_routes import NAMED
from routerd.kernel import foreign, lookups, neighbor_cache, netlink
from routerd.kernel.lookups import KernelRoute
from routerd.kernel.nexthops import Hop
from routerd.kernel.pins import LAST_METRIC, Pins, Way
from routerd.kernel.routes import Network, table_of

MAX_DISCARDS = 1024  # the widest
_AT_ONCE = 16  # writes before the loop gets a turn

Routes = Mapping[Prefix, KernelRoute]  # the best to each prefix


class Host(NamedTuple):
    version: object  # changes with its links and routes
    addresses: Container[bytes]
    neighbors: Set[Hop]
    exclusive: Container[int]  # the interfaces that lead to nobody but a neighbour


class _Others(NamedTuple):
    """What the kernel has besides our routes."""

    best: Routes  # in our table
    local: set[Prefix]
    # The main table's, unless our table has the connected routes: it is the main one, or a VRF's.
    behind: Routes | None


class Aggregates:
    def __init__(self, settings: Kernel) -> None:
        self._settings = settings
        self._pins = Pins(settings.table, LAST_METRIC)
        self._others = _Others({}, set(), None)
        self._read_at: object = None
        self._cache: dict[Hop, bytes] | None = None  # the kernel's neighbours, once in a review
        self._link_addresses: dict[Hop, bytes] = {}  # those in use, since that cache forgets
        self.is_unsure = False  # of a gateway, until a packet has been sent to it
        self.warnings: list[str] = []

    async def review(self, listed: Sequence[Prefix], table: PrefixTable, host: Host) -> None:
        """A router that lists only its own addresses is spared a look at the kernel."""
        self.is_unsure = False
        if not self._pins.installed and all(_is_among(each, host.addresses) for each in listed):
            self.warnings = []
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
        best, local, behind = self._others
        self._cache = None
        own = [each for each in listed if each in table.own and each not in local]
        own = [each for each in own if each not in best]
        looping = [each for each in own if self._loops(each, best, table.chosen, host)]
        looping.sort(key=lambda prefix: prefix[1])
        warnings = [
            f"only the {MAX_DISCARDS} widest prefixes of `announce` get a discard route, so packets"
            f" for unused addresses of {unpack(prefix)} and others may loop: add blackhole routes"
            for prefix in looping[MAX_DISCARDS:][:1]
        ]
        stray = (p for p in own if behind and p not in behind and self._loops(p, behind, (), host))
        self.warnings = warnings + [
            f"packets for unused addresses of {network} loop along a wider route of the main table,"
            f" which routerd does not manage: run `ip route add unreachable {network} metric"
            f" {LAST_METRIC}`"
            for network in map(unpack, islice(stray, NAMED))
        ]
        # In a table that the rules consult first, the real routes are behind it in the main one.
        kind = lookups.UNREACHABLE if behind is None else lookups.THROW
        return {unpack(prefix): kind for prefix in looping[:MAX_DISCARDS]}

    def _loops(
        self, prefix: Prefix, routes: Routes, learned: Container[Prefix], host: Host
    ) -> bool:
        """Whether the best wider route leads to a neighbour."""
        for wider in _wider(prefix):
            route = routes.get(wider)
            if wider in learned and not (route and route.metric <= self._settings.metric):
                return True
            if route:
                return self._leads_to_neighbor(route, host)
        return False

    def _leads_to_neighbor(self, route: KernelRoute, host: Host) -> bool:
        """It may name any address of the neighbour, so link-layer addresses are compared."""
        gateway = Hop(route.interface, route.gateway or "")
        if route.interface in host.exclusive or gateway in host.neighbors:
            return True
        beside = [hop for hop in host.neighbors if hop.ifindex == route.interface]
        if not (beside and route.gateway):
            return False
        found = self._link_address(gateway)
        self.is_unsure |= not found
        return bool(found) and found in map(self._link_address, beside)

    def _link_address(self, hop: Hop) -> bytes | None:
        if self._cache is None:
            self._cache, self._link_addresses = self._link_addresses | _read_cache(), {}
        if hop in self._cache:
            self._link_addresses[hop] = self._cache[hop]
        return self._cache.get(hop)


def _read_cache() -> dict[Hop, bytes]:
    with contextlib.closing(netlink.Netlink()) as kernel:
        families = lookups.FAMILIES.values()
        return {h: at for each in families for h, at in neighbor_cache.entries(kernel, each) if at}


def _read_others(table: int) -> _Others:
    tables: dict[int, dict[Prefix, KernelRoute]] = {table: {}, netlink.MAIN_TABLE: {}}
    local, is_whole = set(), table == netlink.MAIN_TABLE
    with contextlib.closing(netlink.Netlink()) as kernel:
        for route in lookups.routes(kernel, lambda body: _concerns(body, tables)):
            prefix = pack(route.prefix)
            if (best := tables.get(route.table)) is None:
                local.add(prefix)
            elif not route.flags & lookups.LINK_DOWN and route.kind != lookups.THROW:
                is_whole |= (route.table, route.protocol) == (table, lookups.CONNECTED)
                if prefix not in best or route.metric < best[prefix].metric:
                    best[prefix] = route
    return _Others(tables[table], local, None if is_whole else tables[netlink.MAIN_TABLE])


def _is_among(prefix: Prefix, addresses: Container[bytes]) -> bool:
    return prefix[1] == (32 if prefix[0] == 4 else 128) and prefix[2:] in addresses


def _wider(prefix: Prefix) -> Iterator[Prefix]:
    return (truncate(prefix[0], prefix[2:], length) for length in reversed(range(prefix[1])))


def _concerns(body: bytes, tables: Container[int]) -> bool:
    if body[4] == foreign.LOCAL_TABLE:
        return True
    return lookups.is_general(body) and table_of(body) in tables
