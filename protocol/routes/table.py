"""The guards of all destinations: what they hear, what they decide, and whom they must tell."""

import math
from collections.abc import Callable, Mapping

from protocol.context import Context
from protocol.effects import NextHops
from protocol.ids import NOWHERE, dotted
from protocol.learners.shortest_path import nearest
from protocol.neighbors.neighbor import Neighbor
from protocol.node import Port
from protocol.routes.guard import Guard
from protocol.wire.messages import ASKS, INFINITY, SPLITS, URGENT, USES_YOU, Route

HOLD = 1.0  # seconds for which a lost destination discards, lest it loop through a wider route
FIRST_RETRY = 0.2  # seconds before trying again for a detour; doubles with each failure
LAST_RETRY = 5.0


class RouteTable:
    def __init__(
        self,
        context: Context,
        neighbors: Mapping[Port, Neighbor],
        wish: Callable[[int], Mapping[Port, float]],
        on_reachable: Callable[[int, bool], None],
    ) -> None:
        self._context = context
        self._neighbors = neighbors
        self._wish = wish
        self._on_reachable = on_reachable
        self.guards: dict[int, Guard] = {}
        self.reachable: dict[int, None] = {}  # a set that keeps its order, so that runs replay
        self.stale: dict[int, None] = {}
        self.serial = 0
        self.leaving = False  # steer all traffic away from us
        self.barred_until = 0.0  # take no next hops before then
        self.deadline = math.inf
        self._wake_at: dict[int, float] = {}
        self.set_local(context.settings.router_id, True)

    @property
    def is_unused(self) -> bool:
        """Whether no neighbour forwards through us any more."""
        return all(guard.local or guard.floor == INFINITY for guard in self.guards.values())

    def set_local(self, destination: int, local: bool) -> None:
        guard = self.guards.get(destination) or self._add(destination)
        if guard.local != local:
            guard.local = local
            self.stale[destination] = None

    def reconsider_all(self) -> None:
        self.stale.update(dict.fromkeys(self.guards))

    def receive(self, neighbor: Neighbor, route: Route) -> None:
        destination = route.destination
        guard = self.guards.get(destination)
        if guard is None and route.rank != INFINITY:
            limit = self._context.settings.limits.routers
            if destination == NOWHERE:
                self._context.refuse("nonsense", "refused a route to router 0.0.0.0")
            elif len(self.guards) >= limit:
                text = f"refused router {dotted(destination)}: limits.routers ({limit}) is reached"
                self._context.refuse("router_limit", text)
            else:
                guard = self._add(destination)
        if guard is not None:
            guard.hear(neighbor.port, route)
            self.stale[destination] = None
            if route.flags & URGENT and guard.granted.get(neighbor.port) == route.serial:
                neighbor.channel.mark_route(destination, True)  # the grant may wait in a batch
        elif route.flags & ASKS:
            neighbor.channel.grant_unknown(destination, route.serial)

    def on_port_down(self, port: Port, forwards_until: float) -> None:
        for guard in self.guards.values():
            if guard.may_use_us(port):
                guard.frozen_until = max(guard.frozen_until, forwards_until)
            guard.forget(port)
        self.reconsider_all()

    def describe(self, destination: int, port: Port) -> Route | None:
        """What to tell one neighbour now."""
        guard = self.guards.get(destination)
        if guard is None:
            return None
        flags = ASKS * (port in guard.waiting) | USES_YOU * (port in guard.hops)
        flags |= URGENT * (port in guard.waiting and guard.is_urgent)
        flags |= SPLITS * (port in guard.hops and len(guard.hops) > 1)
        grant = guard.granted.get(port, 0)
        return Route(destination, guard.distance, guard.rank, guard.serial, grant, flags)

    def settle(self) -> None:
        now = self._context.now
        if now >= self.deadline:
            for destination in [d for d, at in self._wake_at.items() if at <= now]:
                del self._wake_at[destination]
                self.stale[destination] = None
            self.deadline = min(self._wake_at.values(), default=math.inf)
        if not self.stale:
            return
        stale, self.stale = self.stale, {}
        for destination in stale:
            if guard := self.guards.get(destination):
                self._update(guard)

    def _add(self, destination: int) -> Guard:
        guard = self.guards[destination] = Guard(destination, self._context.settings.router_id)
        return guard

    def _wake(self, guard: Guard, at: float) -> None:
        if at < self._wake_at.get(guard.destination, math.inf):
            self._wake_at[guard.destination] = at
            self.deadline = min(self.deadline, at)

    def _update(self, guard: Guard) -> None:
        rank, distance, used = guard.rank, guard.distance, guard.hops
        if self._context.now < self.barred_until and not guard.local:
            self._wake(guard, self.barred_until)
            self._tell(guard, rank, distance, used)
            return
        wanted = guard.distances and not guard.local
        wish = self._wish(guard.destination) if wanted else {}
        guarded = wish if self._context.settings.loop_guard else nearest(guard.distances)
        self._decide(guard, guarded)
        while guard.rank > guard.floor and not guard.waiting:
            if self._context.now < guard.frozen_until:
                self._wake(guard, guard.frozen_until)
                break
            guard.floor = guard.rank
            self._decide(guard, guarded)
        if guard.local or guard.rank == INFINITY:
            guard.distance = 0 if guard.rank == 0 else INFINITY
        else:
            guard.distance = min(*guard.distances.values(), INFINITY - 1)
        self._tell(guard, rank, distance, used)
        self._install(guard, guard.hops if guarded is wish or not guard.hops else wish)

    def _decide(self, guard: Guard, wish: Mapping[Port, float]) -> None:
        """Choose the hops and the rank."""
        if guard.local and not (self.leaving and guard.destination != guard.router):
            guard.hops, rank = {}, 0
        elif not self.leaving and (hops := guard.admit(wish)):
            guard.hops, guard.rescue = hops, 0
            rank = min(max(guard.rank_over(hops), self._detour_rank(guard, wish)), INFINITY)
        else:
            # Keeping the old hops withholds our grants until all who depend on us have heard.
            # So nobody picks a route that leads back to the break, and nothing counts upward.
            rank, guard.attempt = INFINITY if self.leaving else guard.rescue_rank(), 0
            if guard.floor == INFINITY and not self.leaving:
                guard.hops = {}
        if rank == guard.rank:
            return
        self.serial = self.serial % 0xFFFF_FFFF + 1
        guard.rank, guard.serial = rank, self.serial
        guard.floor = min(guard.floor, rank)
        rising = rank > guard.floor
        guard.waiting = set(filter(guard.may_use_us, self._neighbors)) if rising else set()

    def _detour_rank(self, guard: Guard, wish: Mapping[Port, float]) -> int:
        """The rank to try for wished hops that are not below us, or 0.

        The attempt fails if such a hop leads back to us, since it then rises with us.
        """
        now = self._context.now
        blocked = guard.blocked(wish)
        if not blocked:
            guard.attempt = guard.failed_attempts = 0
        elif guard.attempt and guard.floor >= guard.attempt:
            pause = min(FIRST_RETRY * 2**guard.failed_attempts, LAST_RETRY)
            guard.retry_at = now + pause * self._context.rng.uniform(0.5, 1.5)
            guard.attempt, guard.failed_attempts = 0, min(guard.failed_attempts + 1, 8)
        elif not guard.attempt and now >= guard.retry_at:
            guard.attempt = min(guard.rank_over(blocked), INFINITY - 1)
        if blocked and not guard.attempt:
            self._wake(guard, guard.retry_at)
        return guard.attempt

    def _tell(self, guard: Guard, rank: int, distance: int, used: Mapping[Port, float]) -> None:
        """Mark what changed since these old values. Only what ends an outage skips the batch."""
        destination = guard.destination
        if rank != guard.rank or distance != guard.distance:
            is_back = rank == INFINITY != guard.rank
            for port, neighbor in self._neighbors.items():
                neighbor.channel.mark_route(destination, is_back and guard.is_stranded(port))
        elif used.keys() != guard.hops.keys():
            for port in used.keys() | guard.hops.keys():
                self._neighbors[port].channel.mark_route(destination, False)
        if guard.waiting and guard.hurried != guard.serial and guard.is_urgent:
            guard.hurried = guard.serial
            for port in guard.waiting:
                self._neighbors[port].channel.mark_route(destination, True)
        for port in guard.grant():
            route = guard.heard[port]
            if route.flags & ASKS:
                self._neighbors[port].channel.mark_route(destination, bool(route.flags & URGENT))

    def _install(self, guard: Guard, hops: Mapping[Port, float]) -> None:
        context, destination, old = self._context, guard.destination, guard.installed
        if hops:
            guard.lost_at = None
            self.reachable[destination] = None
        else:
            self.reachable.pop(destination, None)
            if guard.lost_at is None:
                guard.lost_at = context.now
            if guard.local or context.now >= guard.lost_at + HOLD:
                self._retire(guard)
                return
            self._wake(guard, guard.lost_at + HOLD)
            if old is None:
                return
        total = sum(hops.values())
        new = NextHops({port: weight / total for port, weight in hops.items()}, guard.backup())
        if new != old:
            guard.installed = context.effects.routes[destination] = new
            if old is None:
                self._on_reachable(destination, True)
            elif old.shares.keys() != hops.keys():
                context.counters.reroutes += 1

    def _retire(self, guard: Guard) -> None:
        destination = guard.destination
        if guard.installed is not None:
            guard.installed = self._context.effects.routes[destination] = None
            self._on_reachable(destination, False)
        if guard.local:
            guard.lost_at = None
        elif guard.floor == INFINITY and not guard.distances:
            if any(neighbor.channel.owes(destination) for neighbor in self._neighbors.values()):
                self._wake(guard, self._context.now + HOLD)
            else:
                del self.guards[destination]
