"""Holding on to one origin of a prefix that several routers announce.

A connection through a NAT gateway, or to an anycast address, breaks if its packets reach another
origin. So each router holds one origin, tells its neighbours which, and lets its learner choose
only among the neighbours that hold the same. Load is still spread over the paths to that origin.

The choice is a distance vector over fixed things: a link's stated speed and the operator's cost.
Load and learned capacity have no part in it, and a tie leaves the origin as it is.
"""

from collections.abc import Iterable, Mapping

from protocol.neighbors.neighbor import Neighbor
from protocol.node import Port
from protocol.prefixes.table import PrefixTable
from protocol.routes.table import RouteTable
from protocol.shared.context import Context
from protocol.wire.prefixes import Prefix, covers
from protocol.wire.steering import Holds

REFERENCE = 1e13  # bit/s: a link costs this divided by its speed, as in OSPF
LOSSY, LAST_RESORT = 2**46, 2**52  # each outweighs any path of links without it
FAILED = 2**63  # what an origin starts from while its check fails, so that any other is nearer
MAX_COST = 2**64 - 1
HEAVY_LOSS, MENDED = 0.1, 0.02  # a link counts as lossy from the first until it is below the second
TOEHOLD = 1e-6  # of the wish


class Origins:
    def __init__(
        self,
        context: Context,
        neighbors: Mapping[Port, Neighbor],
        routes: RouteTable,
        prefixes: PrefixTable,
    ) -> None:
        self._context = context
        self._neighbors = neighbors
        self._routes = routes
        self._prefixes = prefixes
        self._id = context.settings.router_id
        self.held: dict[int, Holds] = {}
        self.heard: dict[Port, dict[int, Holds]] = {}
        self.allowed: dict[int, set[Port]] = {}  # only where neighbours hold different origins
        self._failed: set[int] = set()
        self._speeds: dict[Port, float] = {}
        self._lossy: set[Port] = set()
        self._costs: dict[Port, int] = {}

    def hear(self, port: Port, destination: int, holds: Holds | None) -> None:
        if holds is None:
            self.heard.get(port, {}).pop(destination, None)
        elif len(heard := self.heard.setdefault(port, {})) < self._context.settings.limits.routers:
            heard[destination] = holds

    def keep_to_origin(self, destination: int, wish: Mapping[Port, float]) -> Mapping[Port, float]:
        """While no wished hop is safe yet, the loop guard would turn to any origin's neighbour."""
        guard, allowed = self._routes.guards[destination], self.allowed[destination]
        if not wish or not wish.keys().isdisjoint(guard.hops):
            return wish
        toehold = TOEHOLD * max(wish.values())
        return {**wish, **{port: toehold for port in guard.hops if port in allowed}}

    def is_pinned(self, destination: int) -> bool:
        """Whether a repair might turn its traffic to another origin, which breaks connections.

        It will not if the route to our origin itself is sound, and that is still the nearest.
        """
        prefix, held = self._prefixes.shared_prefix(destination), self.held.get(destination)
        if not (prefix and held) or self._is_balanced(prefix):
            return False
        guards = self._routes.guards
        others = [
            guards[each]
            for each in self._prefixes.origins(prefix)
            if each != held.origin and each in guards
        ]
        ours = guards.get(held.origin)
        if ours and ours.has_hops and not ours.is_urgent:
            return any(other.distance <= ours.distance for other in others)
        return bool(others)

    def sole(self, destination: int) -> int | None:
        """The origin to which all our packets go, if there is just one."""
        held, prefix = self.held.get(destination), self._prefixes.shared_prefix(destination)
        if not held or (
            prefix and self._is_balanced(prefix) and self._prefixes.origins(prefix)[1:]
        ):
            return None
        return held.origin

    def set_failed(self, destinations: set[int]) -> None:
        """Those of which this router is an origin only as a last resort."""
        changed, self._failed = self._failed ^ destinations, destinations
        self._routes.stale.update(dict.fromkeys(changed & self.held.keys()))

    def all_have_failed(self, destination: int) -> bool:
        """A working origin would be held by the neighbour on the way to it. Silence is no proof."""
        offers = (self.heard.get(port, {}).get(destination) for port in self._neighbors)
        return all(offer and offer.cost >= FAILED for offer in offers)

    def review_links(self, reloaded: bool = False) -> None:
        """A shaper's new rate counts only from a reload on: a program may be tuning it."""
        if reloaded:
            self._speeds.clear()
        before, self._costs = self._costs, {}
        if any(self._cost(port) != cost for port, cost in before.items()) or reloaded:
            self._routes.stale.update(dict.fromkeys(self.held))

    def forget(self, port: Port) -> None:
        self.heard.pop(port, None)
        self._speeds.pop(port, None)
        self._costs.pop(port, None)
        self._lossy.discard(port)

    def update(self, destinations: Iterable[int]) -> None:
        for destination in destinations:
            self.allowed.pop(destination, None)
            old, new = self.held.get(destination), self._choose(destination)
            if new == old:
                continue
            if new is None:
                del self.held[destination]
            else:
                self.held[destination] = new
            if destination in self._routes.guards:
                for neighbor in self._neighbors.values():
                    neighbor.channel.mark_route(destination, True)

    def _choose(self, destination: int) -> Holds | None:
        guard = self._routes.guards.get(destination)
        if guard and guard.local:
            return Holds(destination, self._id, 0, 0, FAILED * (destination in self._failed))
        prefix = self._prefixes.shared_prefix(destination)
        if not guard or not prefix:
            return None
        origins = self._prefixes.origins(prefix)
        offers = {
            port: offer
            for port in guard.distances
            if (offer := self.heard.get(port, {}).get(destination) or self._guess(port, origins))
        }
        old = self.held.get(destination)
        present = old.origin if old else self._prefixes.chosen.get(prefix)
        # The bound on hops ends a count upward around an origin that has gone.
        candidates = [
            (offer.cost + self._cost(port), offer.origin != present, offer.origin, offer.hops, port)
            for port, offer in offers.items()
            if offer.through != self._id and offer.hops < len(self._routes.guards)
        ]
        if not candidates:
            return None
        cost, _, origin, hops, port = min(candidates, key=lambda each: each[:4])
        allowed = {port for port, offer in offers.items() if offer.origin == origin}
        if len(allowed) < len(offers) and not self._is_balanced(prefix):
            self.allowed[destination] = allowed
        return Holds(destination, origin, port.router, hops + 1, min(cost, MAX_COST))

    def _is_balanced(self, prefix: Prefix) -> bool:
        return any(covers(outer, prefix) for outer in self._context.settings.balanced)

    def _guess(self, port: Port, origins: Iterable[int]) -> Holds | None:
        """A neighbour of the first release does not say, and mostly goes to its nearest.

        A later one is silent only while it has none, and may be waiting for ours.
        """
        guards = self._routes.guards
        ways = [
            (guards[origin].distances[port] - 1, origin)
            for origin in origins
            if origin in guards and port in guards[origin].distances
        ]
        if not ways:
            return None
        hops, origin = min(ways)
        return Holds(0, origin, 0, hops, hops * self._cost(port) + LOSSY * port.reports)

    def _is_lossy(self, port: Port) -> bool:
        if port.loss < MENDED:
            self._lossy.discard(port)
        elif self._neighbors[port].gauge.classifier.sure_loss >= HEAVY_LOSS:
            self._lossy.add(port)
        return port in self._lossy

    def _cost(self, port: Port) -> int:
        if port not in self._costs:
            speed = self._speeds.setdefault(port, self._neighbors[port].interface.capacity)
            penalty = LOSSY * self._is_lossy(port) + LAST_RESORT * port.last_resort
            self._costs[port] = max(round(port.cost * REFERENCE / speed), 1) + penalty
        return self._costs[port]
