"""Events of destinations: found, lost or moved, and the gateways of the default routes.

A route write only marks its destination. Some time later its shares are compared with those that
were last told, so small steps add up to a move, and a swing there and back is none.
"""

import time
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable
from ipaddress import ip_network
from typing import Any, NamedTuple

from protocol.ids import dotted, is_router
from protocol.node import Port
from protocol.prefixes.notes import LEAVING
from protocol.router import Router
from protocol.wire.prefixes import Prefix, pack, shared_id, unpack
from routerd.history.absences import LEFT, Absence, Absences
from routerd.history.events import Events, Level
from routerd.history.links import RECENT, Links, Way
from routerd.names import Names

MOVE = 0.2  # the share of a destination's traffic that must leave a next hop to be told
PAUSE = 5.0  # seconds before the same partial move is told again
BUSY = 0.7  # the utilisation from which it is given as the cause of a move
MAX_DETAILS = 20  # destinations that one event lists
_DEFAULTS = [pack(ip_network(text)) for text in ("0.0.0.0/0", "::/0")]

Shares = dict[Way, float]


class _Move(NamedTuple):
    destination: int
    before: float  # the share of the way that it has left
    shares: Shares


class Routes:
    def __init__(
        self, router: Router, names: Names, events: Events, absences: Absences, links: Links
    ) -> None:
        self._router, self._names, self._events = router, names, events
        self._absences, self._links = absences, links
        self._told: dict[int, Shares] = {}
        self._told_at: dict[int, float] = {}
        self._moved_at: dict[tuple[Way, Way], float] = {}
        self._gateways: dict[Prefix, tuple[set[int], int | None]] = {}  # and the one in use
        self.adjusted: set[int] = set()  # since the last summary, and told in no event
        self._largest = 0.0  # of those adjustments

    def settle(self, destinations: Iterable[int], at: float) -> None:
        found, lost = [], defaultdict[tuple[Way, bool], list[int]](list)
        moves = defaultdict[tuple[Way, Way], list[_Move]](list)
        for destination in destinations:
            told, shares = self._told.get(destination), self._shares(destination)
            if told and shares:
                changes = {way: shares.get(way, 0) - told.get(way, 0) for way in told | shares}
                old, new = (
                    min(changes, key=changes.__getitem__),
                    max(changes, key=changes.__getitem__),
                )
                size = -changes[old]
                is_whole = old not in shares and (size >= MOVE or not self._links.port(old))
                if is_whole or (size >= MOVE and at - self._moved_at.get((old, new), 0) > PAUSE):
                    moves[old, new].append(_Move(destination, told[old], shares))
                elif size >= 0.01:
                    self.adjusted.add(destination)
                    self._largest = max(self._largest, size)
            elif shares:
                self._note(destination, shares)
                found += [destination] * is_router(destination)
            elif told:
                del self._told[destination], self._told_at[destination]
                if is_router(destination):
                    way = max(told, key=told.__getitem__)
                    lost[way, self._has_left(destination)].append(destination)
        for (way, has_left), some in lost.items():
            self._lose(some, way, has_left, at)
        if found:
            self._find(found, at)
        self._moved_at = {ways: t for ways, t in self._moved_at.items() if at - t <= PAUSE}
        for ways, each in moves.items():
            self._move(*ways, each, at)
        for prefix in _DEFAULTS:
            self._compare_gateways(prefix, at)

    def on_pins(self, ports: Iterable[Port], at: float) -> None:
        """The next hop of each large flow that has just been held to one."""
        for port, count in Counter(ports).items():
            text = (
                f"{self._router.learner.name} holds {count} large flow{'s' * (count != 1)} to "
                f"{port.interface} via {self._names.short(port.router)}, "
                f"which is now {port.utilisation:.0%} full"
            )
            self._events.add(
                "flows", Level.INFO, text, at, count=count, **self._links.details(port)
            )

    def sum_up(self, seconds: float) -> None:
        self.settle(list(self.adjusted), time.time())  # a move that had to pause is told now
        if adjusted := self.adjusted & self._told.keys():
            text = (
                f"the shares of {_count(adjusted)} changed by up to {self._largest:.0%} in the "
                f"last {seconds:.0f} s ({self._names.listed(adjusted)})"
            )
            details = self._details(adjusted) | {"largest": self._largest}
            self._events.add("shares", Level.INFO, text, **details)
        for destination in adjusted:
            self._note(destination, self._shares(destination))
        self.adjusted, self._largest = set(), 0.0

    def _note(self, destination: int, shares: Shares) -> None:
        self._told[destination], self._told_at[destination] = shares, time.time()

    def _shares(self, destination: int) -> Shares:
        """As they were written, so that none can change without marking its destination."""
        guard = self._router.routes.guards.get(destination)
        installed = guard.installed.shares if guard and guard.installed else {}
        return {(port.interface, port.router): share for port, share in installed.items()}

    def _has_left(self, router: int) -> bool:
        """An earlier release says so only to its neighbours."""
        if self._router.prefixes.pages.flags.get(router, 0) & LEAVING:
            return True
        ends = [each for each in self._absences.all() if each.interface and each.router == router]
        return any(each.reason == LEFT and time.time() - each.since < RECENT for each in ends)

    def _lose(self, routers: list[int], way: Way, has_left: bool, at: float) -> None:
        names = self._names.listed(routers)
        if has_left:
            level, reason, text = Level.NOTICE, LEFT, f"{names} left the network after a clean stop"
            for absence in self._absences.all():  # a link that failed earlier is moot as well
                absence.reason = LEFT if absence.router in routers else absence.reason
        else:
            reason = f"{self._links.name(way)} {self._links.trouble(way)}"
            if self._links.is_working(way):
                reason = f"{self._names.short(way[1])} has no route any more"
            level, text = Level.WARNING, f"{reason}: lost {_count(routers)} ({names})"
        self._absences.add(
            Absence(each, self._names.of(each), reason, since=at) for each in routers
        )
        details = self._details(routers) | {"state": "left" if has_left else "lost"}
        self._events.add("destination", level, text, at, **details)

    def _find(self, routers: list[int], at: float) -> None:
        ended = [absence for each in routers if (absence := self._absences.end("", each))]
        for router in routers:
            self._absences.supersede("", self._names.of(router))
        text = f"reaches {_count(routers)} ({self._names.listed(routers)})"
        if len(ended) == len(routers):
            text += f" again, after {max(at - min(each.since for each in ended), 0):.1f} s"
        details = self._details(routers) | {"state": "reachable"}
        self._events.add("destination", Level.NOTICE, text, at, **details)

    def _move(self, old: Way, new: Way, moves: list[_Move], at: float) -> None:
        destinations = [move.destination for move in moves]
        self.adjusted.difference_update(destinations)
        self._moved_at[old, new] = at
        before = sum(move.before for move in moves) / len(moves)
        after = sum(move.shares.get(old, 0) for move in moves) / len(moves)
        cause, level = self._cause(old, new, destinations[0])
        for move in moves:
            self._note(move.destination, move.shares)
        text = (
            f"{cause}: {_count(moves)} moved to {new[0]} via {self._names.short(new[1])} "
            f"({self._names.listed(destinations)}; {old[0]} went from {before:.0%} to {after:.0%})"
        )
        details = self._details(destinations) | {"cause": cause}
        for key, (interface, router) in (("from", old), ("to", new)):
            name = self._names.of(router)
            details[key] = {"interface": interface, "router_id": dotted(router), "name": name}
        self._events.add("move", level, text, at, share_before=before, share=after, **details)

    def _cause(self, old: Way, new: Way, destination: int) -> tuple[str, Level]:
        """The most telling fact, for one of the destinations. Balancing load is routine."""
        router, links = self._router, self._links
        if trouble := links.trouble(old):
            return f"{links.name(old)} {trouble}", Level.NOTICE
        was, now = links.port(old), links.port(new)
        distances = router.view.distances(destination)
        left = self._names.short(old[1])
        if not was or not now or was not in distances:
            return f"{left} no longer offers a usable path", Level.NOTICE
        if was.utilisation >= BUSY:
            return f"{links.name(old)} is {was.utilisation:.0%} full", Level.INFO
        if improvement := links.improvement(new, self._told_at[destination]):
            return f"{links.name(new)} {improvement}", Level.NOTICE
        costs = router.learning.call(router.learner.explain, destination) or {}
        if was in costs and now in costs:
            there, here = (sum(costs[port].values()) for port in (was, now))
            return f"the path via {left} costs {there:.3g}, against {here:.3g}", Level.INFO
        hops = f"{distances[was]} hops, against {distances.get(now, '?')}"
        return f"{router.learner.name} avoids the path via {left} ({hops})", Level.INFO

    def _compare_gateways(self, prefix: Prefix, at: float) -> None:
        origins = set(self._router.prefixes.origins(prefix))
        in_use = self._router.steering.origins.sole(shared_id(prefix))
        in_use = in_use if in_use in origins else None
        before, was_in_use = self._gateways.get(prefix, (set(), None))
        self._gateways[prefix] = origins, in_use
        if (origins, in_use) == (before, was_in_use):
            return
        listed, parts = self._names.listed, []
        if gone := before - origins:
            is_reached = gone <= set(self._router.destinations)
            parts.append(f"{listed(gone)} {'withdrew it' if is_reached else 'cannot be reached'}")
        if new := origins - before:
            parts.append(f"{listed(new)} offered it")
        if prefix in self._router.prefixes.own:
            effect = "this router is its gateway"
        else:
            effect = f"traffic leaves by {listed([in_use] if in_use else origins)}"
            effect = effect if origins else "no gateway is left"
        cause = ", and ".join(parts) or "the gateways' costs have changed"
        self._events.add(
            "gateway",
            Level.WARNING if gone else Level.NOTICE,
            f"{unpack(prefix)}: {cause}, so {effect}",
            at,
            prefix=str(unpack(prefix)),
            **self._details(origins | gone),
        )

    def _details(self, destinations: Collection[int]) -> dict[str, Any]:
        some = sorted(destinations)[:MAX_DETAILS]
        named = [{"router_id": dotted(each), "name": self._names.short(each)} for each in some]
        return {"count": len(destinations), "destinations": named}


def _count(destinations: Collection[object]) -> str:
    return f"{len(destinations)} destination{'s' * (len(destinations) != 1)}"
