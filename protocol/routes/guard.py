"""The loop guard's state for one destination, and the order that keeps it free of cycles.

Packets only ever go to a router with a lower (floor, id). A router announces a rank, and its floor
is never above what any neighbour that might forward to it believes. It lowers both freely. To raise
them it announces the new rank first, and moves the floor once those neighbours have granted it. A
neighbour grants when it has stopped forwarding to the asker, or has itself risen above the new
rank. docs/algorithms/loop-guard.md has the argument.

Safety rests on this file alone. The others only say which of the permitted hops to take, and which
rank to ask for.
"""

from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass, field

from protocol.node import Port
from protocol.shared.effects import NextHops
from protocol.wire.messages import INFINITY, URGENT, Route, RouteNote

# Ranks of successive routers lie this far apart where they can, so that one can rise a little
# without pushing up all that are behind it.
GAP = 8


@dataclass(slots=True)
class Repair:
    """A search for a way out, by a router whose next hops are all gone or searching too."""

    reach: int  # the rank to which we push those behind us before we withdraw the route
    target: int = 0  # the rank just above the neighbour that we are trying
    tries: int = 0


@dataclass(slots=True)
class Attempt:
    """Our efforts to rise above one neighbour that the learner wishes for."""

    rank: int = 0  # that we are rising to; 0 between tries
    insists: bool = False
    failures: int = 0
    retry_at: float = 0.0
    insist_at: float = 0.0


@dataclass(slots=True, eq=False)
class Guard:
    """One router's state for one destination."""

    destination: int
    router: int  # our own id
    local: bool = False
    rank: int = INFINITY
    floor: int = INFINITY
    serial: int = 0
    distance: int = INFINITY
    heard: dict[Port, Route] = field(default_factory=dict)
    notes: dict[Port, RouteNote] = field(default_factory=dict)
    distances: dict[Port, int] = field(default_factory=dict)  # of those heard with a finite rank
    granted: dict[Port, int] = field(default_factory=dict)  # the serial of each that we accepted
    hops: Mapping[Port, float] = field(default_factory=dict)
    waiting: set[Port] = field(default_factory=set)  # for their grants
    asked: int = 0  # the serial with which this rise began; the rank has only fallen since
    missed_at: float = 0.0  # when we last timed out a neighbour that may forward to us
    frozen_until: float = 0.0  # it may go on until then, or longer: see `Silence`
    wish: Mapping[Port, float] = field(default_factory=dict)
    repair: Repair | None = None
    dominators: tuple[int, ...] = ()  # as they were before any repair that is under way
    broken_at: int = 0  # the router whose lost route we are repairing, if known
    attempts: dict[Port, Attempt] = field(default_factory=dict)
    claims: dict[Port, int] = field(default_factory=dict)  # the shares that we have told of
    needed: Set[Port] = frozenset()  # wished hops without which our other links overflow
    needy_for: int = 0  # reviews in a row that have found such a hop
    hold: int = 0  # seconds for which the destination may be silent, if that is unusually long
    hurried: int = 0  # the latest serial that we have asked for without batching
    installed: NextHops | None = None
    lost_at: float | None = None

    @property
    def is_urgent(self) -> bool:
        """Whether packets are stuck, here or further on, until we have risen."""
        return self.rank == INFINITY or self.repair is not None

    @property
    def refused(self) -> dict[Port, float]:
        """The shares of the learner's wish that go to other next hops than it says."""
        if not self.installed or not self.installed.shares:
            return {}
        total, installed = sum(self.wish.values()), self.installed.shares
        return {port: w / total for port, w in self.wish.items() if port not in installed}

    def percent(self, port: Port) -> int:
        """The share that the learner wishes to send there. A needed hop counts as the only one."""
        weight = self.wish.get(port)
        if weight and port in self.needed:
            return 100
        return round(100 * weight / sum(self.wish.values())) if weight else 0

    def is_stranded(self, port: Port) -> bool:
        """Whether that neighbour may have no route."""
        return port not in self.distances or bool(self.heard[port].flags & URGENT)

    def is_below(self, port: Port) -> bool:
        route = self.heard.get(port)
        return route is not None and (
            route.rank < self.floor
            or (route.rank == self.floor != INFINITY and port.router < self.router)
        )

    def is_doubted(self, port: Port) -> bool:
        """Whether it has a route, but the link to it may be dead."""
        return port not in self.distances and self.heard[port].rank != INFINITY

    @property
    def has_hops(self) -> bool:
        """Those in doubt do not count. They only carry on until a repair finds others."""
        return not all(map(self.is_doubted, self.hops))

    def may_use_us(self, port: Port) -> bool:
        """A lower neighbour cannot: to pass us it needs our grant, which carries our new rank."""
        return port not in self.hops and not self.is_below(port)

    def hear(self, port: Port, route: Route) -> None:
        self.heard[port] = route
        self.notes.pop(port, None)  # if it still applies, it follows in the same datagram
        self.doubt(port, False)
        if route.grant == self.serial or 0 < self.asked <= route.grant < self.serial:
            self.waiting.discard(port)

    def doubt(self, port: Port, is_doubted: bool) -> None:
        """The order still binds a neighbour in doubt, but its route is not on offer."""
        route = self.heard[port]
        if is_doubted or route.rank == INFINITY:
            self.distances.pop(port, None)
        else:
            self.distances[port] = min(route.distance + 1, INFINITY)

    def forget(self, port: Port) -> None:
        for table in (self.heard, self.notes, self.distances, self.granted):
            table.pop(port, None)
        self.attempts.pop(port, None)
        self.claims.pop(port, None)
        self.waiting.discard(port)
        if port in self.hops:
            self.hops = {other: share for other, share in self.hops.items() if other is not port}

    def rank_over(self, hops: Iterable[Port]) -> int:
        """The rank at which all these are below us."""
        highest = max(self.heard[port].rank for port in hops)
        return min(highest + GAP, self.floor) if all(map(self.is_below, hops)) else highest + 1

    def announce(self, rank: int, serial: int, neighbors: Iterable[Port]) -> None:
        """A grant for a higher rank holds for a lower one, so a rise may shrink on its way."""
        if rank <= self.floor:
            self.floor, self.waiting = rank, set()
        elif rank > self.rank:
            self.asked, self.waiting = serial, set(filter(self.may_use_us, neighbors))
        self.rank, self.serial = rank, serial

    def grant(self) -> list[Port]:
        """Accept every announcement that leaves our hops below us; return whose those were.

        At an infinite floor only withdrawn routers forward to us, so our old hops bind nobody.
        """
        ports = [
            port
            for port, route in self.heard.items()
            if self.granted.get(port) != route.serial
            and (port not in self.hops or self.is_below(port) or self.floor == INFINITY)
        ]
        for port in ports:
            self.granted[port] = self.heard[port].serial
        return ports
