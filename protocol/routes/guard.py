"""The loop guard: which of the next hops that a learner wishes for may be installed.

For each destination, packets only ever go to a router with a lower (floor, id), so there is no
cycle. A router announces a rank, and its floor is never above what any neighbour that might
forward to it believes. It lowers both freely. To raise them it announces the new rank first, and
moves the floor once those neighbours have granted it. A neighbour grants when it has stopped
forwarding to the asker, or has itself risen above the new rank. docs/adaptive.md has the argument.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

from protocol.effects import NextHops
from protocol.learners.shortest_path import nearest
from protocol.node import Port
from protocol.wire.messages import INFINITY, SPLITS, URGENT, USES_YOU, Route

# Ranks of successive routers lie this far apart where they can, so that one can rise a little
# without pushing up all that are behind it.
GAP = 8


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
    distances: dict[Port, int] = field(default_factory=dict)  # of those heard with a finite rank
    granted: dict[Port, int] = field(default_factory=dict)  # the serial of each that we accepted
    hops: Mapping[Port, float] = field(default_factory=dict)
    waiting: set[Port] = field(default_factory=set)  # for their grants
    frozen_until: float = 0.0  # a neighbour that we timed out may forward to us until then
    attempt: int = 0  # a rank that we are rising to only because the learner wants a detour
    rescue: int = 0  # a rank that we are rising to for want of any hop; INFINITY once that failed
    hurried: int = 0  # the latest serial that we have asked for urgently
    retry_at: float = 0.0
    failed_attempts: int = 0
    installed: NextHops | None = None
    lost_at: float | None = None

    @property
    def is_urgent(self) -> bool:
        """Whether packets are being lost, here or further on, until we have risen."""
        return self.rank in (INFINITY, self.rescue) or any(
            self.heard[port].flags & URGENT and not self.is_below(port) for port in self.hops
        )

    def is_stranded(self, port: Port) -> bool:
        """Whether that neighbour may have no route."""
        return port not in self.distances or bool(self.heard[port].flags & URGENT)

    def is_below(self, port: Port) -> bool:
        route = self.heard.get(port)
        return route is not None and (
            route.rank < self.floor
            or (route.rank == self.floor != INFINITY and port.router < self.router)
        )

    def may_use_us(self, port: Port) -> bool:
        """A lower neighbour cannot: to pass us it needs our grant, which carries our new rank."""
        return port not in self.hops and not self.is_below(port)

    def hear(self, port: Port, route: Route) -> None:
        self.heard[port] = route
        if route.rank == INFINITY:
            self.distances.pop(port, None)
        else:
            self.distances[port] = route.distance + 1
        if route.grant == self.serial:
            self.waiting.discard(port)

    def forget(self, port: Port) -> None:
        self.heard.pop(port, None)
        self.distances.pop(port, None)
        self.granted.pop(port, None)
        self.waiting.discard(port)
        if port in self.hops:
            self.hops = {other: share for other, share in self.hops.items() if other is not port}

    def admit(self, wish: Mapping[Port, float]) -> dict[Port, float]:
        """The safe part of the wish, or else the best that is safe.

        A present hop stays safe while it asks to rise, for as long as we withhold the grant.
        """
        hops = {port: w for port, w in wish.items() if port in self.hops or self.is_below(port)}
        return (
            hops
            or nearest({port: n for port, n in self.distances.items() if self.is_below(port)})
            or {port: share for port, share in self.hops.items() if port in self.distances}
        )

    def rank_over(self, hops: Mapping[Port, float]) -> int:
        """The rank at which all these are below us."""
        highest = max(self.heard[port].rank for port in hops)
        return min(highest + GAP, self.floor) if all(map(self.is_below, hops)) else highest + 1

    def rescue_rank(self) -> int:
        """With the last hop's link gone: the rank just above a neighbour with a way of its own.

        That is quicker than a withdrawal, which must travel to all who depend on us and back. It
        is tried once: if that way led through us, the neighbour rises too, and we give up.
        """
        if not self.rescue and not self.hops:
            ranks = [route.rank for route in self.heard.values() if _has_own_way(route)]
            if min(ranks, default=INFINITY) < min(self.floor + 2 * GAP, INFINITY - 1):
                self.rescue = min(ranks) + 1
        elif self.rescue and (self.rescue <= self.floor or not self.distances):
            self.rescue = INFINITY
        return self.rescue or INFINITY

    def blocked(self, wish: Mapping[Port, float]) -> dict[Port, float]:
        """Wished hops that rising might admit. One that forwards to us would just rise too."""
        return {
            port: weight
            for port, weight in wish.items()
            if port not in self.hops and not self.heard[port].flags & USES_YOU
        }

    def grant(self) -> list[Port]:
        """Accept every announcement that leaves our hops below us; return whose those were."""
        ports = [
            port
            for port, route in self.heard.items()
            if self.granted.get(port) != route.serial
            and (port not in self.hops or self.is_below(port))
        ]
        for port in ports:
            self.granted[port] = self.heard[port].serial
        return ports

    def backup(self) -> Port | None:
        """A safe hop on another interface, if all of ours share one."""
        interfaces = {port.interface for port in self.hops}
        if len(interfaces) != 1:
            return None
        spare = [p for p in self.distances if p.interface not in interfaces and self.is_below(p)]
        return min(spare, key=self.distances.__getitem__, default=None)


def _has_own_way(route: Route) -> bool:
    return not route.flags & USES_YOU or bool(route.flags & SPLITS)
