"""The order that keeps one destination's routes free of cycles. Safety rests on this class alone.

Packets only ever go to a router with a lower (floor, id). A router announces a rank, and its floor
is never above what any neighbour that might forward to it believes. It lowers both freely. To raise
them it announces the new rank first, and moves the floor once those neighbours have granted it. A
neighbour grants when it has stopped forwarding to the asker, or has itself risen above the new
rank. docs/algorithms/loop-guard.md has the argument.

Others only say which hops and which rank they would like. They get what is safe.
"""

from collections.abc import Iterable, Mapping, Set
from typing import NamedTuple

from protocol.node import Port
from protocol.routes.silence import Silence
from protocol.wire.messages import INFINITY, Route


class Saved(NamedTuple):
    """An order across a planned restart."""

    rank: int
    floor: int
    serial: int
    heard: Mapping[Port, Route]
    granted: Mapping[Port, int]
    hops: Mapping[Port, float]
    waiting: Set[Port]
    frozen_for: float


class Order:
    __slots__ = (
        *("_asked", "_floor", "_frozen_until", "_granted", "_heard", "_hops", "_missed_at"),
        *("_rank", "_router", "_serial", "_waiting"),
    )

    def __init__(self, router: int) -> None:
        self._router = router
        self._rank = self._floor = INFINITY
        self._serial = 0
        self._asked = 0  # the serial with which this rise began; the rank has only fallen since
        self._heard: dict[Port, Route] = {}
        self._granted: dict[Port, int] = {}  # the serial of each that we accepted
        self._hops: Mapping[Port, float] = {}
        self._waiting: set[Port] = set()  # for their grants
        self._missed_at = 0.0  # when we last timed out a neighbour that may forward to us
        self._frozen_until = 0.0  # it may go on until then, or longer: see `Silence`

    @property
    def router(self) -> int:
        """Our own id."""
        return self._router

    @property
    def rank(self) -> int:
        return self._rank

    @property
    def floor(self) -> int:
        return self._floor

    @property
    def serial(self) -> int:
        return self._serial

    @property
    def heard(self) -> Mapping[Port, Route]:
        return self._heard

    @property
    def granted(self) -> Mapping[Port, int]:
        return self._granted

    @property
    def hops(self) -> Mapping[Port, float]:
        return self._hops

    @property
    def waiting(self) -> Set[Port]:
        return self._waiting

    def is_below(self, port: Port) -> bool:
        route = self._heard.get(port)
        return route is not None and (
            route.rank < self._floor
            or (route.rank == self._floor != INFINITY and port.router < self._router)
        )

    def hear(self, port: Port, route: Route) -> None:
        self._heard[port] = route
        if route.grant == self._serial or 0 < self._asked <= route.grant < self._serial:
            self._waiting.discard(port)

    def forget(self, port: Port) -> None:
        """Its routes, though not that we wait for its grant."""
        self._heard.pop(port, None)
        self._granted.pop(port, None)
        if port in self._hops:
            self._hops = {other: share for other, share in self._hops.items() if other is not port}

    def lose(self, port: Port, now: float, forwards_until: float) -> None:
        """Its session is over, so no grant will come. Waiting until then takes the place of one."""
        if forwards_until > now and self._may_use_us(port):
            self._missed_at, self._frozen_until = now, max(self._frozen_until, forwards_until)
        self._waiting.discard(port)
        self.forget(port)

    def admit(self, hops: Mapping[Port, float]) -> None:
        """A new hop must be below. A present one is safe while we withhold its grant."""
        self._hops = {p: share for p, share in hops.items() if p in self._hops or self.is_below(p)}

    def announce(self, rank: int, serial: int, neighbors: Iterable[Port]) -> None:
        """A grant for a higher rank holds for a lower one, so a rise may shrink on its way."""
        if rank < self._floor:  # but never past one of our hops
            rank = min(max([rank, *(self._heard[p].rank + 1 for p in self._hops)]), self._floor)
        if rank <= self._floor:
            self._floor, self._waiting = rank, set()
        elif rank > self._rank:
            self._asked, self._waiting = serial, set(filter(self._may_use_us, neighbors))
        self._rank, self._serial = rank, serial

    def frozen_for(self, now: float, silence: Silence) -> float:
        """Seconds until the floor may rise again."""
        if self._frozen_until:
            if (left := silence.ends(self._missed_at, self._frozen_until) - now) > 0:
                return left
            self._frozen_until = 0.0
        return 0.0

    def rise(self, now: float, silence: Silence) -> bool:
        """Move the floor up to the rank, if that is safe now."""
        if self._rank <= self._floor or self._waiting or self.frozen_for(now, silence):
            return False
        self._floor = self._rank
        return True

    def grant(self) -> list[Port]:
        """Accept every announcement that leaves our hops below us; return whose those were.

        At an infinite floor only withdrawn routers forward to us, so our old hops bind nobody.
        """
        ports = [
            port
            for port, route in self._heard.items()
            if self._granted.get(port) != route.serial
            and (port not in self._hops or self.is_below(port) or self._floor == INFINITY)
        ]
        for port in ports:
            self._granted[port] = self._heard[port].serial
        return ports

    def resume(self, saved: Saved, now: float) -> None:
        self._rank, self._floor, self._serial = saved.rank, saved.floor, saved.serial
        for port, route in saved.heard.items():
            self.hear(port, route)
        self._granted, self._hops = dict(saved.granted), dict(saved.hops)
        self._waiting = set(saved.waiting)
        if saved.frozen_for:
            self._missed_at, self._frozen_until = now, now + saved.frozen_for

    def _may_use_us(self, port: Port) -> bool:
        """A lower neighbour cannot: to pass us it needs our grant, which carries our new rank."""
        return port not in self._hops and not self.is_below(port)
