"""Keeping traffic off drained and backup-only links, unless there is no other way.

A path's reluctance is the sum of its links'. A learner may choose only among the next hops with the
least, so the rule holds for every learner. Each router tells its neighbours the reluctance of the
hops that it has installed, and those form no cycle, so nothing counts upward. Routes stay valid
throughout, which is why no packet is lost.
"""

from collections.abc import Container, Iterable, Mapping

from protocol.neighbors.neighbor import Neighbor
from protocol.node import DRAINED, Port
from protocol.routes.table import RouteTable
from protocol.shared.context import Context
from protocol.steering.levels import Levels
from protocol.wire.messages import USES_YOU
from protocol.wire.steering import Reluctance

EVERYTHING = "*"  # in place of an interface's name: the whole router
MOST = 255


class LastResort:
    def __init__(
        self, context: Context, neighbors: Mapping[Port, Neighbor], routes: RouteTable
    ) -> None:
        self._neighbors = neighbors
        self._routes = routes
        self.drained: set[str] = set()
        self.levels = Levels(context, neighbors, self._on_heard)
        self._any_link = False
        self._changed: set[int] = set()

    def narrow(self, destination: int, distances: Mapping[Port, int]) -> Mapping[Port, int]:
        if not self._any_link and destination not in self.levels.heard:
            return distances
        levels = {port: self._level(destination, port) for port in distances}
        least = min(levels.values(), default=0)
        return {port: hops for port, hops in distances.items() if levels[port] == least}

    def review_links(self) -> None:
        """What either end says of a link may have changed."""
        everything = EVERYTHING in self.drained
        for port, neighbor in self._neighbors.items():
            is_drained = everything or port.interface in self.drained
            neighbor.our_reluctance = DRAINED if is_drained else neighbor.interface.last_resort
            level = max(neighbor.our_reluctance, neighbor.their_reluctance)
            if level != port.last_resort:
                port.last_resort = level
                self._changed.update(self._routes.guards)
                self._routes.reconsider_all()
        self._any_link = any(port.last_resort for port in self._neighbors)

    def hear(self, port: Port, message: Reluctance) -> None:
        self.levels.on_reluctance(port, message)

    def tell_changes(self, rewritten: Iterable[int]) -> None:
        """Call it after the routes have settled."""
        if not (self._any_link or self.levels.heard or self.levels.told or self._changed):
            return
        changed, self._changed = self._changed.union(rewritten), set()
        for destination in sorted(changed):
            guard = self._routes.guards.get(destination)
            hops = guard.installed.shares if guard and guard.installed else {}
            level = min(max((self._level(destination, port) for port in hops), default=0), MOST)
            self.levels.tell(destination, level)

    def still_carried(self, replaceable: Container[int] = ()) -> dict[str, int]:
        """For each drained interface, the destinations whose traffic it should be rid of.

        `replaceable` are those that end here, but that another origin could serve.
        """
        counts: dict[str, int] = {}
        for port in self._neighbors:
            is_link = port.interface in self.drained
            for guard in self._routes.guards.values() if port.last_resort >= DRAINED else ():
                route = guard.heard.get(port)
                comes_in = bool(route and route.flags & USES_YOU)
                can_move = not guard.local or guard.destination in replaceable
                is_transit = EVERYTHING in self.drained and comes_in and can_move
                if is_transit or (is_link and (comes_in or port in guard.hops)):
                    counts[port.interface] = counts.get(port.interface, 0) + 1
        return counts

    def _level(self, destination: int, port: Port) -> int:
        heard = self.levels.heard.get(destination)
        return port.last_resort + (heard.get(port, 0) if heard else 0)

    def _on_heard(self, destination: int) -> None:
        if destination in self._routes.guards:
            self._changed.add(destination)
            self._routes.stale[destination] = None
