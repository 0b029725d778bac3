"""Makes the kernel's forwarding table match our intent, and keeps it so.

Prefixes belong to destinations, and a destination has a nexthop group, so a reroute is one write
however many prefixes there are. But the kernel rewrites a group by waiting out an RCU grace period
under a lock that all namespaces share, which starves a lab of fifty daemons. So a destination with
few prefixes gets a new group instead, and its routes move over.

IPv6 routes cannot use IPv4 gateways: a destination that has one gets a second group, for its IPv4
routes.
"""

import asyncio
import errno
import logging
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address

from protocol.wire.prefixes import Prefix, pack
from routerd.kernel.groups import PLACEHOLDERS, GroupWriter, WantedGroup
from routerd.kernel.links import Link
from routerd.kernel.netlink import DEL_ROUTE, NEW_NEXTHOP, REPLACE, Netlink, NetlinkError, Request
from routerd.kernel.nexthops import Group, Hop, Nexthops, check_support
from routerd.kernel.routes import Key, Network, Route, Routes, is_ipv6, key_of_packed
from routerd.kernel.sysctl import bucket_count

__all__ = ["Fib", "Hop", "bucket_count"]

log = logging.getLogger("routerd")

SLICE = 0.005  # seconds of background work before the loop gets a turn
STEP_ROUTES = 512  # more than any step of the router changes, but for its first
IMMEDIATE_ROUTES = 32  # written at once in one turn of the loop; the rest wait for a batch
FEW_PREFIXES = 4
MANY_PREFIXES = 1000
RECONCILE_DELAY = 0.05
MAX_RECONCILE_DELAY = 0.8
_BATCH = 64
_DEFAULT_ROUTES = bytes(5), bytes(17)
_NO_NEIGHBORS = {"", *PLACEHOLDERS}
_HARMLESS = (errno.ENOENT, errno.ESRCH, errno.EEXIST)  # already gone, or taken
_route = lru_cache(maxsize=1024)(Route)  # one object each would prolong every garbage collection


@dataclass(slots=True, eq=False)
class _Destination:
    shares: Mapping[Hop, float] | None = None  # None until we are told
    backup: Hop | None = None
    prefixes: set[Key] = field(default_factory=set)
    ipv6_prefixes: int = 0
    group: Group = field(default_factory=Group)  # of IPv6 gateways
    ipv4_group: Group | None = None  # of all gateways

    def group_for(self, key: Key) -> Group:
        return self.group if is_ipv6(key) else self.ipv4_group or self.group

    def needs(self, group: Group) -> bool:
        if group is self.ipv4_group:
            return len(self.prefixes) > self.ipv6_prefixes
        return bool(self.ipv6_prefixes if self.ipv4_group else self.prefixes)


class Fib:
    """Create it on the running loop. `on_write` gets the seconds that each write or batch took."""

    def __init__(
        self,
        table: int,
        metric: int,
        links: Mapping[int, Link],
        buckets: int,
        on_write: Callable[[float], None],
    ) -> None:
        self._loop = asyncio.get_running_loop()
        self._kernel = Netlink()
        check_support(self._kernel)
        self._scanner = Netlink()  # its dumps pause while the other socket writes
        self._links, self._on_write = links, on_write
        self._nexthops = Nexthops(table, buckets, self._write)
        self._groups = GroupWriter(self._nexthops, self._kernel, links)
        self._routes = Routes(table, metric, self._write)
        self._destinations: dict[int, _Destination] = {}
        self._retired: set[int] = set()  # destinations that go with their last prefix
        self._owners: dict[Key, _Destination] = {}
        self._source_candidates: list[IPv4Address | IPv6Address] = []
        self._sources = {False: b"", True: b""}  # by whether it is IPv6
        self._adopting = False
        self._unclaimed: dict[int, bool] = {}  # adopted groups: whether they have IPv6 routes
        self._pending: set[Key] = set()  # prefixes whose route may have to change
        self._immediate = IMMEDIATE_ROUTES
        self._repair: Iterator[None] | None = None
        self._repair_timer: asyncio.TimerHandle | None = None
        self._repair_delay = RECONCILE_DELAY
        self._worker: asyncio.Handle | None = None
        self._closed = False
        # Whether another program may have a route of this metric, which replacing could hit.
        self.is_contested: Callable[[int], bool] = lambda metric: True
        # Spares the kernel from announcing every route of a rewritten group to nobody.
        self.unless_heard: Callable[[], AbstractContextManager[None]] = nullcontext
        self.writes = 0
        self.errors = 0

    @property
    def is_writing(self) -> bool:
        return bool(self._pending)

    def set_next_hops(
        self, destination: int, shares: Mapping[Hop, float], backup: Hop | None
    ) -> None:
        """In the kernel on return. No shares means a blackhole."""
        entry = self._destination(destination)
        self._retired.discard(destination)
        first = entry.shares is None
        entry.shares = {hop: share for hop, share in shares.items() if share > 0}
        entry.backup = backup if entry.shares else None
        for hop in (*entry.shares, backup) if backup else entry.shares:
            if hop not in self._nexthops.singles and self._groups.note(hop):
                self.reconcile()  # other groups may have been waiting for an anchor
            if not entry.ipv4_group and not hop.ipv6:
                entry.ipv4_group = Group()
        if first and self._unclaimed:
            for key in entry.prefixes:
                self._claim(entry, key)
        self._write_groups(entry)
        if first:
            self._update(entry.prefixes)

    def divert(self, hop: Hop, to: Hop) -> bool:
        """In one write, send all that the groups send to `hop` elsewhere. False if refused."""
        return self._nexthops.divert(hop, to)

    def set_prefix(self, prefix: Network, destination: int | None) -> None:
        """Route a prefix to a destination, or (None) remove its route."""
        self._update([self._assign(key_of_packed(pack(prefix)), destination)])

    def set_prefixes(self, changes: Iterable[tuple[Prefix, int | None]]) -> None:
        """The first STEP_ROUTES are in the kernel on return."""
        keys = [self._assign(key_of_packed(prefix), owner) for prefix, owner in changes]
        self._change(keys[:STEP_ROUTES])
        self._update(keys[STEP_ROUTES:])
        for destination in [d for d in self._retired if not self._destinations[d].prefixes]:
            self.remove_destination(destination)

    def retire(self, destination: int) -> None:
        """Remove it once its prefixes have left. Until then it discards their packets."""
        if self._destination(destination).prefixes:
            self.set_next_hops(destination, {}, None)
            self._retired.add(destination)
        else:
            self.remove_destination(destination)

    def remove_destination(self, destination: int) -> None:
        """Forget it, and any prefixes that still belong to it."""
        self._retired.discard(destination)
        if entry := self._destinations.pop(destination, None):
            for group in filter(None, (entry.group, entry.ipv4_group)):
                self._routes.forget(entry.prefixes, group.id)
                self._nexthops.remove(group)
            for key in entry.prefixes:
                del self._owners[key]
            self._update(entry.prefixes)

    def set_sources(self, addresses: Iterable[IPv4Address | IPv6Address]) -> None:
        """Per family, our own packets come from the first of these that is on an interface."""
        self._source_candidates = list(addresses)
        if self._choose_sources():
            self.reconcile()

    def reconcile(self) -> None:
        """Soon, compare the kernel with our intent and mend what differs."""
        if not self._repair_timer and not self._closed:
            self._repair_timer = self._loop.call_later(self._repair_delay, self._begin_repair)

    def adopt(self) -> bool:
        """Take over what an earlier run left, if anything. It forwards until claimed or swept."""
        self._nexthops.load(self._kernel)
        for _ in self._routes.scan(self._scanner):
            pass
        self._unclaimed = {id_: False for id_, g in self._nexthops.groups.items() if g.buckets}
        for key, route in self._routes.installed.items():
            if is_ipv6(key) and route.group in self._unclaimed:
                self._unclaimed[route.group] = True
        for id_, routes in Counter(r.group for r in self._routes.installed.values()).items():
            if routes > FEW_PREFIXES and id_ in self._unclaimed:
                self._nexthops.groups[id_].rewritten = True  # renewing it would drop the unclaimed
        for hop in self._nexthops.singles:
            if hop.gateway:
                self._groups.note(hop)
        self._adopting = True
        return bool(self._routes.installed)

    @property
    def gateways(self) -> list[Hop]:
        """The neighbours that our nexthop objects lead to, the adopted ones included."""
        return [hop for hop in self._nexthops.singles if hop.gateway not in _NO_NEIGHBORS]

    def sweep(self) -> None:
        """Drop what was adopted and has not been claimed since."""
        self._adopting = False
        self._unclaimed.clear()
        self.reconcile()

    def close(self, keep: bool) -> None:
        """Remove all our routes and nexthops, or `keep` them for the next run to adopt."""
        if self._closed:
            return
        self._closed = True
        while keep and self._pending:
            self._flush()
        for handle in filter(None, (self._repair_timer, self._worker)):
            handle.cancel()
        if not keep:
            self._nexthops.load(self._kernel)
            for group in list(self._nexthops.groups.values()):
                self._nexthops.remove(group)
            self._nexthops.remove_unused_singles()
            for _ in self._routes.scan(self._scanner):
                pass
            self._routes.change(dict.fromkeys(self._routes.installed), self.is_contested)
            for _ in self._routes.remove_strays():
                pass
        self._kernel.close()
        self._scanner.close()

    def _destination(self, destination: int) -> _Destination:
        if destination not in self._destinations:
            self._destinations[destination] = _Destination()
        return self._destinations[destination]

    def _assign(self, key: Key, destination: int | None) -> Key:
        if previous := self._owners.pop(key, None):
            previous.prefixes.remove(key)
            previous.ipv6_prefixes -= is_ipv6(key)
        if destination is not None:
            entry = self._owners[key] = self._destination(destination)
            entry.prefixes.add(key)
            entry.ipv6_prefixes += is_ipv6(key)
            needs_anchor = len(entry.prefixes) == IMMEDIATE_ROUTES + 1
            if self._claim(entry, key) or not entry.group_for(key).id or needs_anchor:
                self._write_groups(entry)
        if key in _DEFAULT_ROUTES:
            self.reconcile()  # anchors come and go with it
        return key

    def _claim(self, entry: _Destination, key: Key) -> bool:
        """Reuse the group that the prefix had in the earlier run, so that its flows stay put."""
        route = self._routes.installed.get(key)
        if not route or route.group not in self._unclaimed or entry.shares is None:
            return False
        group = self._nexthops.groups.get(route.group)
        if not group or entry.group_for(key).id:
            return False
        if entry.group_for(key) is entry.group:
            entry.group = group
        elif not self._unclaimed[group.id]:
            entry.ipv4_group = group
        else:
            return False
        del self._unclaimed[group.id]
        return True

    def _write_groups(self, entry: _Destination) -> None:
        """Rewrite the groups that exist, and create those that a prefix needs."""
        if entry.shares is None and self._adopting:
            return
        # A group that goes with its link is rebuilt at once, so it needs an anchor only if that
        # would be slow, or if its traffic would meanwhile follow a default route into a loop.
        anchored = len(entry.prefixes) > IMMEDIATE_ROUTES or any(
            key in self._owners for key in _DEFAULT_ROUTES
        )
        for group in filter(None, (entry.ipv4_group, entry.group)):
            before = group.id
            if not before and not entry.needs(group):
                continue
            wanted = WantedGroup(entry.shares or {}, entry.backup, group is entry.group, anchored)
            few = len(entry.prefixes) <= FEW_PREFIXES
            if not self._groups.write(group, wanted, renew=few):
                self.reconcile()
            if self._nexthops.outgoing:
                self._change(entry.prefixes)
                self._routes.forget(entry.prefixes, before)  # any that the kernel would not move
                self._nexthops.remove_outgoing()
            elif group.id != before:
                self._routes.forget(entry.prefixes if before else (), before)
                if before and len(entry.prefixes) <= IMMEDIATE_ROUTES:
                    self._change(entry.prefixes)  # an outage, so it goes ahead of any queue
                else:
                    self._update(entry.prefixes)

    def _update(self, keys: Iterable[Key]) -> None:
        backlog = bool(self._pending)
        self._pending.update(keys)
        if self._pending and self._immediate > 0 and not backlog:
            self._immediate -= len(self._pending)
            self._flush()
        self._wake()

    def _flush(self) -> None:
        self._change([self._pending.pop() for _ in range(min(_BATCH, len(self._pending)))])

    def _change(self, keys: Iterable[Key]) -> None:
        wanted: dict[Key, Route | None] = {}
        for key in keys:
            entry = self._owners.get(key)
            if not (entry and entry.shares is None and self._adopting):
                wanted[key] = self._route_for(key)
        if not self._routes.change(wanted, self.is_contested):
            self.reconcile()

    def _route_for(self, key: Key) -> Route | None:
        entry = self._owners.get(key)
        group = entry.group_for(key).id if entry else 0
        return _route(group, self._sources[is_ipv6(key)]) if group else None

    def _wake(self) -> None:
        if not self._worker:
            self._worker = self._loop.call_soon(self._work)

    def _work(self) -> None:
        self._worker, self._immediate = None, IMMEDIATE_ROUTES
        deadline = time.monotonic() + SLICE
        while self._pending or self._repair:
            if time.monotonic() > deadline:
                self._wake()
                return
            if self._pending:
                self._flush()
            elif self._repair:
                try:
                    next(self._repair)
                except StopIteration:
                    self._repair = None
                except OSError as error:
                    log.warning("cannot read the kernel's routes: %s", error.strerror)
                    self._repair = None
                    self.reconcile()

    def _begin_repair(self) -> None:
        self._repair_timer = None
        if self._repair:
            self.reconcile()
        else:
            self._repair = self._repair_steps()
            self._wake()

    def _repair_steps(self) -> Iterator[None]:
        """Pending routes are written at every pause."""
        started, errors = time.process_time(), self.errors
        self._nexthops.load(self._kernel)
        self._choose_sources()
        yield from self._routes.scan(self._scanner)
        for destination in list(self._destinations):
            if entry := self._destinations.get(destination):
                self._write_groups(entry)
            yield
        installed = self._routes.installed
        for keys in (self._owners, () if self._adopting else installed):
            for count, key in enumerate(list(keys), 1):
                if installed.get(key) != self._route_for(key):
                    self._pending.add(key)
                if count % 500 == 0:
                    yield
            yield
        if not self._adopting:
            yield from self._routes.remove_strays()
            used = {g for d in self._destinations.values() for g in (d.group, d.ipv4_group)}
            for group in set(self._nexthops.groups.values()) - used:
                self._nexthops.remove(group)
                yield
            self._nexthops.remove_unused_singles()
        # Neither a large table nor a lasting refusal may keep us busy.
        patience = 2 * self._repair_delay if self.errors > errors else RECONCILE_DELAY
        self._repair_delay = min(
            max(patience, 2 * (time.process_time() - started)), MAX_RECONCILE_DELAY
        )

    def _choose_sources(self) -> bool:
        local = {address.ip for link in self._links.values() for address in link.addresses}
        usable = [address for address in reversed(self._source_candidates) if address in local]
        sources = {False: b"", True: b""} | {a.version == 6: a.packed for a in usable}
        changed, self._sources = sources != self._sources, sources
        return changed

    def _write(self, requests: list[Request]) -> list[NetlinkError | None]:
        if not requests:
            return []
        started = time.perf_counter()
        is_rewrite = requests[0][:2] == (NEW_NEXTHOP, REPLACE)
        is_large = len(self._routes.installed) > MANY_PREFIXES
        with self.unless_heard() if is_rewrite and is_large else nullcontext():
            outcomes = self._kernel.batch(requests)
        self._on_write(time.perf_counter() - started)
        self.writes += len(requests)
        for request, error in zip(requests, outcomes, strict=True):
            # A deletion is refused if the route has gone already, with its group.
            if error and error.errno not in _HARMLESS and request.kind != DEL_ROUTE:
                self.errors += 1
        return outcomes
