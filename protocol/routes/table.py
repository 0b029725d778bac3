"""The guards of all destinations: what they hear, what they decide, and whom they must tell."""

import math
from collections.abc import Callable, Mapping, Set
from itertools import islice

from protocol.ids import FIRST_SHARED, NOWHERE, dotted
from protocol.learners.shortest_path import nearest
from protocol.neighbors.liveness import MAX_GRACE
from protocol.neighbors.neighbor import Neighbor
from protocol.node import Port
from protocol.routes import announcements, choice, detours, dominators
from protocol.routes.guard import Guard
from protocol.routes.repair import repair_rank
from protocol.routes.silence import PeakHold, Silence, reported
from protocol.shared.context import Context
from protocol.shared.effects import NextHops
from protocol.wire.messages import ASKS, INFINITY, URGENT, Route, RouteNote

# Seconds for which a withdrawn route still forwards: to where the repair is made, or over a link
# in doubt until that is down.
DRAIN = MAX_GRACE
HOLD = DRAIN + 0.5  # the rest of this it discards, lest packets loop through a wider route
SLICE = 64  # destinations in one step, which with their kernel writes take about 20 ms
RECHECK = 0.25  # seconds between looks at a wait that a report may shorten


class RouteTable:
    def __init__(
        self,
        context: Context,
        neighbors: Mapping[Port, Neighbor],
        wish: Callable[[int], Mapping[Port, float]],
        on_reachable: Callable[[int, bool], None],
        keeps_origin: Callable[[int], bool],
    ) -> None:
        self._context = context
        self.neighbors = neighbors
        self._wish = wish
        self._on_reachable = on_reachable
        self._keeps_origin = keeps_origin
        self.guards: dict[int, Guard] = {}
        self.reachable: dict[int, None] = {}  # a set that keeps its order, so that runs replay
        self.stale: dict[int, None] = {}
        self.serial = 0
        self.without_carrier: Set[str] = frozenset()  # interfaces that have just lost it
        self.leaving = False  # steer all traffic away from us
        self.barred_until = 0.0  # take no next hops before then, or later: see `Silence`
        self._barred_at = 0.0
        self._silence = Silence()
        self._doubted: dict[Port, None] = {}
        self._holds: dict[Port, PeakHold] = {}
        self._own_hold = 0
        self.deadline = math.inf
        self._wake_at: dict[int, float] = {}
        self.set_local(context.settings.router_id, True)

    @property
    def is_unused(self) -> bool:
        """Whether no neighbour forwards through us any more."""
        return all(g.destination == g.router or g.floor == INFINITY for g in self.guards.values())

    def refused(self, destination: int) -> dict[Port, float]:
        """The shares of the learner's wish that the guard sends to other next hops."""
        return self.guards[destination].refused if self._context.settings.loop_guard else {}

    def overruled(self, destination: int) -> float:
        return sum(self.refused(destination).values(), 0.0)

    def set_local(self, destination: int, local: bool) -> None:
        guard = self.guards.get(destination) or self._add(destination)
        if guard.local != local:
            guard.local = local
            self.stale[destination] = None

    def reconsider_all(self) -> None:
        self.stale.update(dict.fromkeys(self.guards))

    def set_pinned(self, destination: int, ports: Set[Port]) -> None:
        if (guard := self.guards.get(destination)) and ports != guard.pinned:
            guard.pinned, self.stale[destination] = ports, None

    def set_needed(self, destination: int, ports: Set[Port]) -> None:
        if (guard := self.guards.get(destination)) and ports != guard.needed:
            guard.needed, self.stale[destination] = ports, None

    def bar(self, seconds: float) -> None:
        self._barred_at = self._context.now
        self.barred_until = self._barred_at + seconds

    def barred_for(self) -> float:
        if self.barred_until:
            left = self._silence.ends(self._barred_at, self.barred_until) - self._context.now
            if left > 0:
                return left
            self.barred_until = 0.0
        return 0.0

    def frozen_for(self, guard: Guard) -> float:
        return guard.frozen_for(self._context.now, self._silence)

    def announce_silence(self, seconds: float) -> None:
        """Tell every router that we are about to be silent for that long."""
        self._own_hold = reported(seconds)
        self.stale[self._context.settings.router_id] = None

    def on_hold(self, neighbor: Neighbor) -> None:
        """The time for which it may be silent may have changed."""
        port = neighbor.port
        peak = self._holds.get(port) or self._holds.setdefault(port, PeakHold())
        before = reported(peak.seconds)
        peak.note(neighbor.liveness.hold, self._context.now)
        if reported(peak.seconds) != before:
            self.stale[port.router] = None

    def receive(self, neighbor: Neighbor, route: Route | RouteNote) -> None:
        destination = route.destination
        guard = self.guards.get(destination)
        if isinstance(route, RouteNote):
            if guard and neighbor.port in guard.heard:
                guard.notes[neighbor.port] = route
                self.stale[destination] = None
            return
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
            was_doubted = neighbor.port in guard.heard and guard.is_doubted(neighbor.port)
            guard.hear(neighbor.port, route)
            if neighbor.port in self._doubted and (was_doubted or destination < FIRST_SHARED):
                guard.doubt(neighbor.port, True)
            self.stale[destination] = None
            if route.flags & URGENT and guard.granted.get(neighbor.port) == route.serial:
                neighbor.channel.mark_route(destination, True)  # the grant may wait in a batch
        elif route.flags & ASKS:
            neighbor.channel.grant_unknown(destination, route.serial)

    def on_doubt(self, neighbor: Neighbor) -> None:
        """Look for other paths while a neighbour is in doubt, unless they lead to other origins."""
        port = neighbor.port
        self._doubted.pop(port, None)
        if neighbor.liveness.is_doubted:
            self._doubted[port] = None
        for destination, guard in self.guards.items():
            if port in guard.heard:
                guard.doubt(port, port in self._doubted and destination < FIRST_SHARED)
                self.stale[destination] = None

    def on_port_down(self, port: Port, forwards_until: float) -> None:
        now = self._context.now
        self._holds.pop(port, None)
        self._doubted.pop(port, None)
        self._silence.forget_past(now)
        cut: dict[int, None] = {}
        for destination, guard in self.guards.items():
            if port in guard.hops:
                cut[destination] = None
            elif destination >= FIRST_SHARED or guard.depends_on(port):
                self.stale[destination] = None
            guard.lose(port, now, forwards_until)
        self.stale = cut | self.stale  # those that are losing packets come first

    def distrust(self, port: Port) -> None:
        """Forward nothing through that neighbour until it has told us its routes again."""
        guards = [guard for guard in self.guards.values() if guard.destination != port.router]
        if any(port in guard.hops for guard in guards):
            who = self._context.who(port.router)
            text = (
                f"no traffic goes through {who} on {port.interface} until it "
                "answers: it has been silent since this router restarted, so its routes may be out "
                "of date and form a loop with a new neighbour's"
            )
            self._context.warn("unheard_neighbor", text)
        for guard in guards:
            guard.forget(port)
            self.stale[guard.destination] = None

    def describe(self, destination: int, port: Port) -> tuple[Route, RouteNote | None]:
        """What to tell one neighbour now."""
        guard = self.guards.get(destination)
        if guard is None:
            return Route(destination, INFINITY, INFINITY, 0, 0, 0), None
        return announcements.route(guard, port), announcements.note(guard, port)

    def settle(self) -> bool:
        """Returns whether there is more to do at once."""
        now = self._context.now
        if now >= self.deadline:
            for destination in [d for d, at in self._wake_at.items() if at <= now]:
                del self._wake_at[destination]
                self.stale[destination] = None
            self.deadline = min(self._wake_at.values(), default=math.inf)
        if not self.stale:
            return False
        has_backlog = len(self.stale) > SLICE
        for destination in list(islice(self.stale, SLICE)):
            del self.stale[destination]
            if guard := self.guards.get(destination):
                self._update(guard)
        return (bool(self._doubted) and self._doubt_shared()) or has_backlog

    def _doubt_shared(self) -> bool:
        """Shared prefixes follow once the routes to their origins show that it is safe."""
        found = False
        for destination, guard in self.guards.items():
            ports = [port for port in self._doubted if port in guard.distances]
            if ports and not self._keeps_origin(destination):
                for port in ports:
                    guard.doubt(port, True)
                self.stale[destination], found = None, True
        return found

    def _add(self, destination: int) -> Guard:
        guard = self.guards[destination] = Guard(destination, self._context.settings.router_id)
        return guard

    def _wake(self, guard: Guard, at: float) -> None:
        if at < self._wake_at.get(guard.destination, math.inf):
            self._wake_at[guard.destination] = at
            self.deadline = min(self.deadline, at)

    def _update(self, guard: Guard) -> None:
        now, before = self._context.now, announcements.Told.of(guard)
        if not guard.local and (barred_for := self.barred_for()):
            self._wake(guard, now + min(barred_for, RECHECK))
            self._find_hold(guard)
            announcements.mark_changes(guard, before, self.neighbors, now)
            return
        wish = self._wish(guard.destination) if guard.distances and not guard.local else {}
        is_guarded = self._context.settings.loop_guard
        guard.wish = wish if is_guarded or not wish else nearest(guard.distances)
        self._decide(guard)
        while guard.rise(now, self._silence):
            self._decide(guard)
        if guard.rank > guard.floor and not guard.waiting:
            self._wake(guard, now + min(self.frozen_for(guard), RECHECK))
        if guard.local or guard.rank == INFINITY:
            guard.distance = 0 if guard.rank == 0 else INFINITY
        else:
            guard.distance = min(*guard.distances.values(), INFINITY - 1)
        if not guard.is_urgent:
            guard.dominators = dominators.find(guard)
        guard.broken_at = dominators.broken_at(guard) if guard.repair else 0
        self._find_hold(guard)
        self._install(guard, guard.hops if is_guarded or not guard.hops else wish)
        announcements.mark_changes(guard, before, self.neighbors, now)

    def _decide(self, guard: Guard) -> None:
        """Choose the hops and the rank."""
        now = self._context.now
        if guard.local and not (self.leaving and guard.destination != guard.router):
            guard.admit({})
            guard.repair, rank = None, 0
        elif self.leaving:
            rank = INFINITY
        elif hops := choice.next_hops(guard):
            guard.admit(hops)
            guard.repair = None
            detour = detours.detour_rank(guard, now, self._context.rng)
            rank = min(max(guard.rank_over(guard.hops), detour), INFINITY)
            if guard.attempts:
                self._wake(guard, detours.next_retry(guard, now))
        else:
            guard.attempts.clear()
            rank = repair_rank(guard)
        if rank != guard.rank:
            self.serial = self.serial % 0xFFFF_FFFF + 1
            guard.announce(rank, self.serial, self.neighbors)

    def _find_hold(self, guard: Guard) -> None:
        """Reports are taken only from below, so that none can circle for ever."""
        if guard.destination == guard.router:
            guard.hold = self._own_hold
            return
        holds = [
            reported(h.seconds) for p, h in self._holds.items() if p.router == guard.destination
        ]
        holds += [n.hold for p, n in guard.notes.items() if p in guard.hops or guard.is_below(p)]
        guard.hold = max(holds, default=0)
        if guard.hold or guard.destination in self._silence:
            is_reachable = any(map(guard.is_below, guard.distances))
            self._silence.note(guard.destination, guard.hold, is_reachable, self._context.now)

    def _install(self, guard: Guard, hops: Mapping[Port, float]) -> None:
        context, destination, old = self._context, guard.destination, guard.installed
        if hops and (guard.floor < INFINITY or self.leaving):
            guard.lost_at = None
            self.reachable[destination] = None
        else:
            self.reachable.pop(destination, None)
            if guard.lost_at is None:
                guard.lost_at = context.now
            if context.now >= guard.lost_at + DRAIN:
                guard.admit(hops := {})
            if guard.local or context.now >= guard.lost_at + HOLD:
                self._retire(guard)
                return
            self._wake(guard, guard.lost_at + (DRAIN if hops else HOLD))
            if old is None:
                return
        # Packets that are held for a repair that fails would come back to us, and ours be dropped.
        is_promising = bool(guard.repair and guard.repair.target and guard.floor < INFINITY)
        on_hold = is_promising and bool(hops) and not guard.has_hops
        total = sum(hops.values())
        shares = {port: weight / total for port, weight in hops.items()}
        new = NextHops(shares, choice.backup(guard), on_hold)
        if new != old:
            self._write(guard, new)
            if old is None:
                self._on_reachable(destination, True)
            elif old.shares.keys() != hops.keys():
                context.counters.reroutes += 1

    def _write(self, guard: Guard, new: NextHops | None) -> None:
        """Without an old route of ours, the kernel may hold an earlier process's."""
        old, effects = guard.installed, self._context.effects
        guard.installed = effects.routes[guard.destination] = new
        given_up = old.ports - (new.ports if new else set()) if old else ()
        if old is None or any(port.interface not in self.without_carrier for port in given_up):
            effects.vacating.add(guard.destination)

    def _retire(self, guard: Guard) -> None:
        destination = guard.destination
        if guard.installed is not None:
            self._write(guard, None)
            self._on_reachable(destination, False)
        if guard.local:
            guard.lost_at = None
        elif guard.floor == INFINITY and not guard.distances:
            if any(neighbor.channel.owes(destination) for neighbor in self.neighbors.values()):
                self._wake(guard, self._context.now + HOLD)
            else:
                del self.guards[destination]
