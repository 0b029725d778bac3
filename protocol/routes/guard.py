"""One destination's state in the loop guard: the order, and what guides the choices within it."""

from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass

from protocol.node import Port
from protocol.routes.order import Order
from protocol.shared.effects import NextHops
from protocol.wire.messages import INFINITY, URGENT, Route, RouteNote

# Ranks of successive routers lie this far apart where they can, so that one can rise a little
# without pushing up all that are behind it.
GAP = 8
PINNED = 110  # per cent, for a hop that a large flow is to take: it outweighs any share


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


class Guard(Order):
    """None of this bears on safety."""

    __slots__ = (
        *("attempts", "broken_at", "claims", "destination", "distance", "distances", "dominators"),
        *("hold", "hurried", "installed", "local", "lost_at", "needed", "notes", "pinned"),
        *("repair", "wish"),
    )

    def __init__(self, destination: int, router: int) -> None:
        super().__init__(router)
        self.destination = destination
        self.local = False
        self.distance = INFINITY
        self.notes: dict[Port, RouteNote] = {}
        self.distances: dict[Port, int] = {}  # of the routes that are on offer
        self.wish: Mapping[Port, float] = {}
        self.pinned: Set[Port] = frozenset()  # wished for by single flows
        self.needed: Set[Port] = frozenset()  # they count as the whole wish
        self.repair: Repair | None = None
        self.dominators: tuple[int, ...] = ()  # as they were before any repair that is under way
        self.broken_at = 0  # the router whose lost route we are repairing, if known
        self.attempts: dict[Port, Attempt] = {}
        self.claims: dict[Port, int] = {}  # the shares that we have told of
        self.hold = 0  # seconds for which the destination may be silent, if unusually long
        self.hurried = 0  # the latest serial that we have asked for without batching
        self.installed: NextHops | None = None
        self.lost_at: float | None = None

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
        """The share that the learner wishes to send there."""
        weight = self.wish.get(port)
        if weight and port in self.pinned:
            return PINNED
        if weight and port in self.needed:
            return 100
        return round(100 * weight / sum(self.wish.values())) if weight else 0

    def depends_on(self, port: Port) -> bool:
        """Whether anything here may change if that neighbour goes."""
        if self.rank != self.floor or self.is_urgent or self.hold or self.attempts:
            return True
        is_nearest = self.distances.get(port, 0) <= self.distance
        return is_nearest or port in self.wish or self.is_below(port)

    def is_stranded(self, port: Port) -> bool:
        """Whether that neighbour may have no route."""
        return port not in self.distances or bool(self.heard[port].flags & URGENT)

    def is_doubted(self, port: Port) -> bool:
        """Whether it has a route, but the link to it may be dead."""
        return port not in self.distances and self.heard[port].rank != INFINITY

    @property
    def has_hops(self) -> bool:
        """Those in doubt do not count. They only carry on until a repair finds others."""
        return not all(map(self.is_doubted, self.hops))

    def hear(self, port: Port, route: Route) -> None:
        super().hear(port, route)
        self.notes.pop(port, None)  # if it still applies, it follows in the same datagram
        self.doubt(port, False)

    def doubt(self, port: Port, is_doubted: bool) -> None:
        """The order still binds a neighbour in doubt, but its route is not on offer."""
        route = self.heard[port]
        if is_doubted or route.rank == INFINITY:
            self.distances.pop(port, None)
        else:
            self.distances[port] = min(route.distance + 1, INFINITY)

    def forget(self, port: Port) -> None:
        super().forget(port)
        for table in (self.notes, self.distances, self.attempts, self.claims):
            table.pop(port, None)

    def rank_over(self, hops: Iterable[Port]) -> int:
        """The rank at which all these are below us."""
        highest = max(self.heard[port].rank for port in hops)
        return min(highest + GAP, self.floor) if all(map(self.is_below, hops)) else highest + 1
