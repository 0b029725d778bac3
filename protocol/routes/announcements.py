"""What each neighbour is told of one destination, and whether that may wait for a batch."""

from collections.abc import Mapping
from typing import NamedTuple, Self

from protocol.neighbors.neighbor import Neighbor
from protocol.node import Port
from protocol.routes import detours
from protocol.routes.guard import Guard
from protocol.wire.messages import (
    ASKS,
    HASTE,
    INFINITY,
    SPLITS,
    URGENT,
    USES_YOU,
    Route,
    RouteNote,
)

# Seconds for which news that nobody waits for may stay unsent. It reaches every router, and would
# otherwise compete with the repair that caused it.
NEWS = 0.2


class Told(NamedTuple):
    """The parts of a guard that its neighbours hear of."""

    serial: int
    rank: int
    distance: int
    hold: int
    is_urgent: bool
    dominators: tuple[int, ...]
    broken_at: int
    hops: Mapping[Port, float]
    splits: bool

    @classmethod
    def of(cls, guard: Guard) -> Self:
        return cls(
            guard.serial,
            guard.rank,
            guard.distance,
            guard.hold,
            guard.is_urgent,
            guard.dominators,
            guard.broken_at,
            guard.hops,
            _splits(guard),
        )


def route(guard: Guard, port: Port) -> Route:
    flags = 0
    if port in guard.waiting:
        flags |= ASKS | URGENT * guard.is_urgent
    if port in guard.hops:
        flags |= USES_YOU | SPLITS * _splits(guard)
    grant = guard.granted.get(port, 0)
    return Route(guard.destination, guard.distance, guard.rank, guard.serial, grant, flags)


def note(guard: Guard, port: Port) -> RouteNote | None:
    claim = guard.claims.get(port, 0)
    push = detours.push(guard) if port in guard.waiting else detours.NO_PUSH
    if guard.broken_at:
        push = push._replace(origin=guard.broken_at)
    if claim or push.origin or guard.hold or guard.dominators:
        return RouteNote(guard.destination, claim, *push, guard.hold, guard.dominators)
    return None


def mark_changes(
    guard: Guard, before: Told, neighbors: Mapping[Port, Neighbor], time: float
) -> None:
    """Only what ends an outage, frees most of a wish or bears on safety skips the batch."""

    def mark(port: Port, urgent: bool = False) -> None:
        neighbors[port].channel.mark_route(guard.destination, urgent)

    now = Told.of(guard)
    if now[:7] != before[:7]:
        is_back = before.rank == INFINITY != guard.rank
        for port, neighbor in neighbors.items():
            is_urgent = guard.hold > before.hold or (is_back and guard.is_stranded(port))
            if is_urgent or port in guard.waiting or guard.is_urgent or before.is_urgent:
                mark(port, is_urgent)
            else:
                neighbor.channel.mark_news(guard.destination, time + NEWS)
    if now.hops.keys() != before.hops.keys() or now.splits != before.splits:
        for port in now.hops.keys() | before.hops.keys():
            heard = guard.notes.get(port)
            mark(port, port not in now.hops and heard is not None and heard.claim >= detours.MAJOR)
    for port in detours.renew_claims(guard):
        mark(port)
    if guard.waiting and guard.hurried != guard.serial and _is_hasty(guard):
        guard.hurried = guard.serial
        for port in guard.waiting:
            mark(port, True)
    for port in guard.grant():
        if (flags := guard.heard[port].flags) & ASKS:
            heard = guard.notes.get(port)
            mark(port, bool(flags & URGENT or (heard and heard.flags & HASTE)))


def _splits(guard: Guard) -> bool:
    return len(guard.hops) > 1 or bool(guard.installed and guard.installed.backup)


def _is_hasty(guard: Guard) -> bool:
    return guard.is_urgent or bool(detours.push(guard).flags & HASTE)
