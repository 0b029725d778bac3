"""Which destination each prefix is routed to.

A prefix follows the router that announces it. One that several routers announce, and a default
route, is a destination of its own, rooted at all of them: if each router simply chose an origin,
two that chose differently could send packets to each other.
"""

from collections import Counter
from collections.abc import Callable, Collection, Iterable
from ipaddress import IPv4Address, IPv6Address

from protocol.ids import NOWHERE, is_router
from protocol.prefixes.notes import APART
from protocol.prefixes.pages import Contents, Pages
from protocol.shared.context import Context
from protocol.shared.effects import NextHops
from protocol.wire.prefixes import Prefix, family_id, shared_id, truncate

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
        self.chosen: dict[Prefix, int] = {}
        self.apart: dict[int, tuple[int, int]] = {}  # destination -> its origin and IP version
        self.changes = 0  # counts whatever may concern those who read this table
        self.redefined: dict[int, None] = {}  # shared and apart destinations, until they are taken
        self._borrowed: Collection[Prefix] = ()
        self._resting: dict[Prefix, float] = {}
        self._noted: dict[int, None] = {}
        self._awaited: dict[int, float] = {}  # apart destinations whose routes are on their way
        self._origins: dict[Prefix, tuple[int, ...]] = {}  # others that announce it
        self._by_destination: dict[int, Counter[Prefix]] = {}  # counts the pages that say so
        self._reachable: set[int] = set()
        self._lengths: Counter[bytes] = Counter()  # version and length of the chosen and own
        self._held: dict[Prefix, float] = {}
        self._stale: dict[Prefix, None] = {}
        self._contested = False  # another router may have begun to announce one of ours

    def announce(self, prefixes: Iterable[Prefix], borrowed: Collection[Prefix] = ()) -> None:
        """`borrowed` are those among them that come from another routing daemon."""
        self.changes += 1
        before, self.own = self.own, dict.fromkeys(prefixes, False)
        shared = [p for p in self.own if before.get(p)]
        shared += [p for p in self.own if not before.get(p) and (p[1] == 0 or p in self._origins)]
        self.own.update(dict.fromkeys(shared[:MAX_SHARED], True))
        for prefix, was_shared in before.items():
            if was_shared and prefix not in self.own:
                self._set_local(shared_id(prefix), False)
        for prefix in shared[:MAX_SHARED]:
            self._set_local(shared_id(prefix), True)
        self._lengths.update(prefix[:2] for prefix in self.own)
        self._lengths.subtract(prefix[:2] for prefix in before)
        self._stale.update((prefix, None) for prefix in self.own if prefix in self.chosen)
        for prefix in [prefix for prefix in before if prefix not in self.own]:
            self._hold_if_covered(prefix)
            if before[prefix] and prefix in self._origins:
                self._held[prefix] = self._context.now + HOLD
            if prefix in self._borrowed and prefix in self._origins:
                self._resting[prefix] = self._context.now + REST
                self._touch(prefix)
            self._stale[prefix] = None
        self._borrowed = borrowed
        self.pages.announce(self.own, borrowed)

    def set_reachable(self, destination: int, reachable: bool) -> None:
        (self._reachable.add if reachable else self._reachable.discard)(destination)
        self.changes += 1
        self._awaited.pop(destination, None)
        self._reconsider(self.apart[destination][0] if destination in self.apart else destination)
        if is_router(destination):
            self.pages.set_reachable(destination, reachable)

    def refilter(self) -> None:
        self._stale.update(dict.fromkeys(self._origins))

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

    def natives(self) -> set[Prefix]:
        pages, found = self.pages, set[Prefix]()
        for origin in self._reachable:
            if pages.note((origin, 0)):
                found |= self._by_destination.get(origin, {}).keys() - pages.borrowed.get(
                    origin, ()
                )
        return found

    def is_resting(self, prefix: Prefix) -> bool:
        return prefix in self._resting and not self.is_native(prefix)

    def has_own(self, version: int) -> bool:
        return any(prefix[0] == version and not shared for prefix, shared in self.own.items())

    def has_learned(self, version: int) -> bool:
        return any(prefix[0] == version for prefix in self.chosen)

    def stranded(self, version: int) -> list[int]:
        """Routers that can be reached, but not over links that carry this family."""
        cut_off = self.apart.keys() - self._reachable - self._awaited.keys()
        found = [self.apart[destination] for destination in cut_off]
        return sorted(o for o, family in found if family == version and o in self._reachable)

    def tidy(self) -> None:
        self.pages.tidy(self._reachable.__contains__)
        for prefix in [p for p, until in self._held.items() if until <= self._context.now]:
            del self._held[prefix]
            self._stale[prefix] = None
        for prefix in [p for p, until in self._resting.items() if until <= self._context.now]:
            del self._resting[prefix]
            self._touch(prefix)
        for destination in [d for d, until in self._awaited.items() if until <= self._context.now]:
            del self._awaited[destination]
            self.changes += 1
            self._reconsider(self.apart[destination][0])

    def digest(self) -> None:
        while self._noted:  # only now, since a page's note is gone until its successor is read
            self._read_flags(self._noted.popitem()[0])
        if self._contested:
            self._contested = False
            self.announce(list(self.own), self._borrowed)

    def settle(self) -> None:
        if not self._stale:
            return
        effects = self._context.effects
        for prefix in self._stale:
            old, new = self.chosen.get(prefix), self._choose(prefix)
            if new == old:
                continue
            self._lengths[prefix[:2]] += (new is not None) - (old is not None)
            effects.prefixes[prefix] = new
            if new is None:
                del self.chosen[prefix]
            else:
                self.chosen[prefix] = new
            if new == NOWHERE:
                effects.routes[NOWHERE] = NextHops({})
        self._stale.clear()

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
        self._stale.update(dict.fromkeys(self._by_destination.get(destination, ())))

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
                self._origins[prefix] = origins
                self._contested |= self.own.get(prefix) is False
            elif prefix in self.chosen:
                self._hold_if_covered(prefix)
            self._stale[prefix] = None

    def _count(self, destination: int, prefix: Prefix, change: int) -> None:
        counts = self._by_destination.setdefault(destination, Counter())
        counts[prefix] += change
        if not counts[prefix]:
            del counts[prefix]
            if not counts:
                del self._by_destination[destination]

    def _hold_if_covered(self, prefix: Prefix) -> None:
        has_room = len(self._held) < self._context.settings.limits.prefixes
        if has_room and self._longest(prefix[0], prefix[2:], prefix[1] - 1):
            self._held[prefix] = self._context.now + HOLD

    def _longest(self, version: int, address: bytes, at_most: int) -> Prefix | None:
        for key, count in sorted(self._lengths.items(), reverse=True):
            if count and key[0] == version and key[1] <= at_most:
                prefix = truncate(version, address, key[1])
                if prefix in self.chosen or prefix in self.own:
                    return prefix
        return None
