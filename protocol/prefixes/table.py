"""Which destination each prefix is routed to.

A prefix follows the router that announces it. One that several routers announce, and a default
route, is a destination of its own, rooted at all of them: if each router simply chose an origin,
two that chose differently could send packets to each other.

Whatever may touch many prefixes is a job in a backlog. The prefixes that a job touches get their
routes in the same step, and so before any neighbour hears of the page that they are on.
"""

from collections import Counter, OrderedDict
from collections.abc import Callable, Collection, Container, Iterable, Iterator
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address
from itertools import filterfalse, zip_longest

from protocol.ids import NOWHERE, is_router
from protocol.prefixes.backlog import Backlog, Job, select
from protocol.prefixes.layout import Contents
from protocol.prefixes.notes import APART
from protocol.prefixes.pages import Pages
from protocol.shared.context import Context
from protocol.shared.effects import NextHops
from protocol.wire.prefixes import PAGE_SIZE, Prefix, family_id, shared_id, truncate

MAX_SHARED = 256  # rooted at one router; further ones follow the origin with the lowest id
HOLD = 1.0  # seconds for which a withdrawn prefix discards, lest it loop through a wider route
# Seconds for which we keep out of the kernel another router's route to a prefix that we borrowed
# and have lost. The daemon that lent it would take that route for news, and pass it to the other
# router's lender, so that each kept the other's alive.
REST = 2.0


class PrefixTable:
    def __init__(self, context: Context, set_local: Callable[[int, bool], None]) -> None:
        self._context = context
        self._set_local = set_local
        self.pages = Pages(context, self._on_page, self._on_note)
        self.own: Contents = {}
        self.shared: set[Prefix] = set()  # of our own
        self.own_changes = 0
        self.chosen: dict[Prefix, int] = {}
        self.apart: dict[int, tuple[int, int]] = {}  # destination -> its origin and IP version
        self.changes = 0  # counts whatever may concern those who read this table
        self.redefined: dict[int, None] = {}  # shared and apart destinations, until they are taken
        self._resting: OrderedDict[Prefix, float] = OrderedDict()  # by their end, as are the held
        self._noted: dict[int, None] = {}
        self._awaited: dict[int, float] = {}  # apart destinations whose routes are on their way
        self._origins: dict[Prefix, tuple[int, ...]] = {}  # others that announce it
        self._by_destination: dict[int, dict[Prefix, int]] = {}  # counts the pages that say so
        self._reachable: set[int] = set()
        self._lengths: Counter[bytes] = Counter()  # version and length of the chosen and own
        self._own_versions: Counter[int] = Counter()  # of those that are not shared
        self._chosen_versions: Counter[int] = Counter()
        self._held: OrderedDict[Prefix, float] = OrderedDict()
        self._withdrawn: list[Prefix] = []  # of our own, in this step
        self._stale: dict[Prefix, None] = {}
        self._updates = Backlog()  # runs before the routes settle, since it may redefine them
        self._rescans = Backlog()  # runs after them, since they say what is reachable
        self._publishing = Backlog()

    @property
    def is_busy(self) -> bool:
        """Whether it wants another step at once."""
        return bool(self._updates or self._rescans or self.pages.is_busy)

    def announce(self, prefixes: Iterable[Prefix], borrowed: Container[Prefix] = ()) -> None:
        """`borrowed` are those among them that come from another routing daemon."""
        self._updates.add("announce", self._announce(dict.fromkeys(prefixes), borrowed))
        self._updates.run()

    def set_reachable(self, destination: int, reachable: bool) -> None:
        (self._reachable.add if reachable else self._reachable.discard)(destination)
        self.changes += 1
        self._awaited.pop(destination, None)
        self._reconsider(self.apart[destination][0] if destination in self.apart else destination)
        if is_router(destination):
            self.pages.set_reachable(destination, reachable)

    def refilter(self) -> None:
        self._rescans.add("all", self._rescan(self._origins))

    def locate(self, address: IPv4Address | IPv6Address) -> int | None:
        """The destination of the longest prefix that holds the address."""
        prefix = self.match(address)
        if prefix is None:
            return None
        if prefix in self.own:
            return self._context.settings.router_id
        return self.chosen[prefix] or None

    def match(self, address: IPv4Address | IPv6Address) -> Prefix | None:
        return self._longest(address.version, address.packed, address.max_prefixlen)

    def learned_match(self, address: IPv4Address | IPv6Address) -> Prefix | None:
        """The one that the kernel finds, which has no route of ours for our own prefixes."""
        prefix = self.match(address)
        while prefix and prefix not in self.chosen:
            prefix = self._longest(address.version, address.packed, prefix[1] - 1)
        return prefix

    def origins(self, prefix: Prefix) -> list[int]:
        """The other routers that announce it and can be reached."""
        return [origin for origin in self._origins.get(prefix, ()) if origin in self._reachable]

    def shared_prefix(self, destination: int) -> Prefix | None:
        prefixes = () if is_router(destination) else self._by_destination.get(destination, ())
        return next(iter(prefixes), None)

    def is_native(self, prefix: Prefix) -> bool:
        """Whether another router announces it, and says that it has not borrowed it."""
        pages = self.pages
        return any(
            pages.note((origin, 0)) and prefix not in pages.borrowed.get(origin, ())
            for origin in self.origins(prefix)
        )

    def natives(self) -> Iterator[Prefix]:
        """All for which `is_native` holds. The table may change while they are read."""
        for origin in list(self._reachable):
            if self.pages.note((origin, 0)):
                is_borrowed = self.pages.borrowed.get(origin, set()).__contains__
                yield from filterfalse(is_borrowed, list(self._by_destination.get(origin, ())))

    def is_resting(self, prefix: Prefix) -> bool:
        return prefix in self._resting and not self.is_native(prefix)

    def has_own(self, version: int) -> bool:
        return self._own_versions[version] > 0

    def has_learned(self, version: int) -> bool:
        return self._chosen_versions[version] > 0

    def stranded(self, version: int) -> list[int]:
        """Routers that can be reached, but not over links that carry this family."""
        cut_off = self.apart.keys() - self._reachable - self._awaited.keys()
        found = [self.apart[destination] for destination in cut_off]
        return sorted(o for o, family in found if family == version and o in self._reachable)

    def tidy(self) -> None:
        self.pages.tidy(self._reachable.__contains__)
        if self._held or self._resting:
            self._updates.add("expire", self._expire(self._context.now))
        for destination in [d for d, until in self._awaited.items() if until <= self._context.now]:
            del self._awaited[destination]
            self.changes += 1
            self._reconsider(self.apart[destination][0])

    def digest(self) -> None:
        if self.pages.is_busy:
            self._updates.add("read", self.pages.read())
        self._updates.run()
        while self._noted:  # only now, since a page's note is gone until its successor is read
            self._read_flags(self._noted.popitem()[0])

    def settle(self) -> None:
        while self._withdrawn:  # only now, since what replaces a prefix may cover it
            self._hold_if_covered(self._withdrawn.pop())
        self._rescans.run()
        if self.pages.is_busy:
            self._publishing.add("own", self.pages.publish())
            self._publishing.run()
        for backlog in (self._updates, self._rescans, self._publishing):
            backlog.end_step()
        effects = self._context.effects
        for prefix in self._stale:
            old, new = self.chosen.get(prefix), self._choose(prefix)
            if new == old:
                continue
            growth = (new is not None) - (old is not None)
            self._lengths[prefix[:2]] += growth
            self._chosen_versions[prefix[0]] += growth
            effects.prefixes[prefix] = new
            if new is None:
                del self.chosen[prefix]
            else:
                self.chosen[prefix] = new
            if new == NOWHERE:
                effects.routes[NOWHERE] = NextHops({})
        self._stale.clear()

    def _announce(self, wanted: Collection[Prefix], borrowed: Container[Prefix]) -> Job:
        layout = self.pages.layout  # after a restart it holds more than `own` does

        def is_outdated(prefix: Prefix) -> bool:
            return self._may_share(prefix) or (prefix in borrowed) != (prefix in layout.borrowed)

        gone: list[Prefix] = []
        new: list[Prefix] = []
        outdated: list[Prefix] = []
        yield from select(list(layout.page_of), lambda prefix: prefix not in wanted, gone)
        yield from select(wanted, lambda prefix: prefix not in self.own, new)
        # In pairs: an aggregate must not wait for all that it replaces, nor the list outgrow both.
        for leaving, coming in zip_longest(gone, new):
            if leaving:
                self._withdraw(leaving)
            if coming:
                self._put(coming, coming in borrowed)
            yield 1
        yield from select(wanted, is_outdated, outdated)
        for prefix in outdated:
            self._put(prefix, prefix in borrowed)
            yield 1

    def _may_share(self, prefix: Prefix) -> bool:
        is_wanted = prefix[1] == 0 or prefix in self._origins
        return is_wanted and len(self.shared) < MAX_SHARED and prefix not in self.shared

    def _put(self, prefix: Prefix, borrowed: bool) -> None:
        if self._may_share(prefix):
            self.shared.add(prefix)
            self._set_local(shared_id(prefix), True)
        self._set_own(prefix, prefix in self.shared)
        self.pages.put(prefix, prefix in self.shared, borrowed)

    def _withdraw(self, prefix: Prefix) -> None:
        if prefix in self.shared:
            self.shared.remove(prefix)
            self._set_local(shared_id(prefix), False)
            if prefix in self._origins:
                _restart(self._held, prefix, self._context.now + HOLD)
        if prefix in self.pages.layout.borrowed and prefix in self._origins:
            _restart(self._resting, prefix, self._context.now + REST)
            self._touch(prefix)
        if prefix in self.own:
            self._withdrawn.append(prefix)
            self._set_own(prefix, None)
        self.pages.remove(prefix)

    def _set_own(self, prefix: Prefix, shared: bool | None) -> None:
        """None removes it."""
        before = self.own.get(prefix)
        if shared is None:
            del self.own[prefix]
        else:
            self.own[prefix] = shared
        self._lengths[prefix[:2]] += (shared is not None) - (before is not None)
        self._own_versions[prefix[0]] += (shared is False) - (before is False)
        self.changes += 1
        self.own_changes += 1
        self._stale[prefix] = None

    def _expire(self, now: float) -> Job:
        for ends, wake in ((self._held, self._stale.setdefault), (self._resting, self._touch)):
            while ends and next(iter(ends.values())) <= now:
                wake(ends.popitem(last=False)[0])
                yield 1

    def _choose(self, prefix: Prefix) -> int | None:
        if prefix in self.own or not self._context.settings.imports.allows(prefix):
            return None
        if self._resting and self.is_resting(prefix):
            return None
        shared = shared_id(prefix)
        if prefix in self._by_destination.get(shared, ()):
            if shared in self._reachable:
                return shared
            if prefix in self._held:
                return NOWHERE  # we were one of its origins, and neighbours may still come here
        destination = min(self.origins(prefix), default=None)
        if destination and self.apart:
            apart = family_id(destination, prefix[0])
            if apart in self.apart and apart not in self._awaited:
                destination = apart if apart in self._reachable else None
        return destination or (NOWHERE if prefix in self._held else None)

    def _reconsider(self, destination: int) -> None:
        if prefixes := self._by_destination.get(destination):
            self._rescans.add(destination, self._rescan(prefixes))

    def _rescan(self, prefixes: Iterable[Prefix]) -> Job:
        copy = list(prefixes)
        for start in range(0, len(copy), PAGE_SIZE):
            some = copy[start : start + PAGE_SIZE]
            self._stale.update(dict.fromkeys(some))
            self.changes += 1
            yield len(some)

    def _touch(self, prefix: Prefix) -> None:
        self.changes += 1
        self._stale[prefix] = self.redefined[shared_id(prefix)] = None

    def _on_note(self, origin: int) -> None:
        self.changes += 1
        self._noted[origin] = None

    def _read_flags(self, origin: int) -> None:
        for version, flag in APART.items():
            destination = family_id(origin, version)
            if bool(self.pages.flags.get(origin, 0) & flag) == (destination in self.apart):
                continue
            if self.apart.pop(destination, None):
                self._awaited.pop(destination, None)
            else:
                self.apart[destination] = origin, version
                if destination not in self._reachable:
                    self._awaited[destination] = self._context.now + HOLD
            self.redefined[destination] = None
            self._reconsider(origin)

    def _on_page(self, origin: int, old: Contents, new: Contents) -> None:
        self.changes += 1
        for contents, change in ((new, 1), (old, -1)):
            for prefix, shared in contents.items():
                self._count(origin, prefix, change)
                if shared:
                    self._count(shared_id(prefix), prefix, change)
                    self._touch(prefix)
        for prefix in old | new:
            origins = tuple(other for other in self._origins.pop(prefix, ()) if other != origin)
            if prefix in self._by_destination.get(origin, ()):
                origins += (origin,)
            if origins:
                self._origins[prefix] = _interned(origins)
                if prefix in self.own and self._may_share(prefix):
                    self._put(prefix, prefix in self.pages.layout.borrowed)
            elif prefix in self.chosen:
                self._hold_if_covered(prefix)
            self._stale[prefix] = None

    def _count(self, destination: int, prefix: Prefix, change: int) -> None:
        counts = self._by_destination.setdefault(destination, {})
        counts[prefix] = counts.get(prefix, 0) + change
        if not counts[prefix]:
            del counts[prefix]
            if not counts:
                del self._by_destination[destination]

    def _hold_if_covered(self, prefix: Prefix) -> None:
        has_room = len(self._held) < self._context.settings.limits.prefixes
        if has_room and self._longest(prefix[0], prefix[2:], prefix[1] - 1):
            _restart(self._held, prefix, self._context.now + HOLD)

    def _longest(self, version: int, address: bytes, at_most: int) -> Prefix | None:
        for key, count in sorted(self._lengths.items(), reverse=True):
            if count and key[0] == version and key[1] <= at_most:
                prefix = truncate(version, address, key[1])
                if prefix in self.chosen or prefix in self.own:
                    return prefix
        return None


def _restart(ends: OrderedDict[Prefix, float], prefix: Prefix, until: float) -> None:
    ends[prefix] = until
    ends.move_to_end(prefix)


@lru_cache(maxsize=1024)
def _interned(origins: tuple[int, ...]) -> tuple[int, ...]:
    """A tuple for each prefix would set off garbage collections, and prolong them."""
    return origins
