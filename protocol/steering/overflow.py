"""Next hops that a router needs, because its other links overflow without them.

Where wishes form a cycle, the loop guard drops the smallest share. But a share says nothing of how
much traffic a router has, so an idle neighbour could keep a busy one dropping packets. The guard is
therefore told to put a needed hop first.
"""

from collections.abc import Iterable, Set

from protocol.node import Port
from protocol.routes.guard import Guard
from protocol.routes.table import RouteTable

OVERLOAD = 1.2  # of its capacity; chance alone puts a nearly full link a little over 1
LASTING = 3  # reviews; a learner that can end the overload has done so by then


class Overflow:
    def __init__(self, routes: RouteTable) -> None:
        self._routes = routes
        self._needs: dict[int, tuple[int, Set[Port]]] = {}  # with the reviews that found them

    def review(self) -> None:
        """Call it every second."""
        routes, before = self._routes, self._needs
        is_overrun = any(port.overrun for port in routes.neighbors)
        self._needs = {}
        for destination in list(routes.guards if is_overrun else before):
            reviews, needed = before.get(destination, (0, set()))
            guard = routes.guards.get(destination)
            found = _needed(guard, needed) if guard else set()
            needed = found if reviews + 1 >= LASTING else set()
            if found:
                self._needs[destination] = reviews + 1, needed
            routes.set_needed(destination, needed)


def _needed(guard: Guard, before: Set[Port]) -> set[Port]:
    """The wished hops that we lacked when all others overflowed, until the others have room."""
    hops = guard.hops
    if not before and not (hops and all(port.overrun for port in hops)):
        return set()

    def is_needed(port: Port) -> bool:
        others = [other for other in hops if other is not port]
        if not others or (port in hops and port not in before):
            return False
        # What the others would carry without it. Links also carry other destinations' traffic,
        # so of two estimates the lower is the closer.
        scaled = _traffic(others) * sum(hops.values()) / sum(hops[other] for other in others)
        room = sum(other.capacity for other in others)
        return min(scaled, _traffic(hops)) > room * (1 if port in before else OVERLOAD)

    return set(filter(is_needed, guard.wish))


def _traffic(ports: Iterable[Port]) -> float:
    return sum(port.utilisation * port.capacity for port in ports)
