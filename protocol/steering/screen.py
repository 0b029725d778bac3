"""Routes that must not be used over some link, and so count as infinite there.

The loop guard needs no more than that: it already copes with a neighbour that has no route.
"""

from collections.abc import Collection, Iterable, Mapping

from protocol.ids import FIRST_SHARED
from protocol.neighbors.neighbor import Neighbor
from protocol.node import Port
from protocol.prefixes.table import PrefixTable
from protocol.routes.table import RouteTable
from protocol.shared.context import Context
from protocol.wire.messages import INFINITY, Route
from protocol.wire.steering import FAMILY_BITS


class Screen:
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
        self.far_ends: dict[Port, int] = {}  # the families of each neighbour that has said
        self.withheld: dict[Port, dict[int, Route]] = {}  # as they were sent
        self._avoided: Collection[tuple[int, str]] = ()

    def families(self, port: Port) -> list[int]:
        """The IP versions that the link carries."""
        theirs = self.far_ends.get(port, -1)
        ours = self._neighbors[port].interface.families_to(port.address)
        return [version for version in ours if theirs & FAMILY_BITS[version]]

    def receive(self, neighbor: Neighbor, route: Route) -> None:
        destination, port = route.destination, neighbor.port
        if withheld := self.withheld.get(port):
            withheld.pop(destination, None)
        if route.rank != INFINITY and self._bars(destination, port):
            withheld = self.withheld.setdefault(port, {})
            if len(withheld) < self._context.settings.limits.routers:
                withheld[destination] = route
            route = route._replace(rank=INFINITY, distance=INFINITY)
        self._routes.receive(neighbor, route)

    def avoid(self, avoided: Collection[tuple[int, str]]) -> None:
        before, self._avoided = self._avoided, avoided
        self.review({destination for destination, _ in {*before} ^ {*avoided}})

    def review(self, destinations: Iterable[int]) -> None:
        """What bars them may have changed."""
        for destination in destinations:
            guard = self._routes.guards.get(destination)
            for port, neighbor in self._neighbors.items():
                withheld = self.withheld.get(port, {}).get(destination)
                route = withheld or (guard and guard.heard.get(port))
                if route and self._bars(destination, port) != bool(withheld):
                    self.receive(neighbor, route)

    def forget(self, port: Port) -> None:
        self.far_ends.pop(port, None)
        self.withheld.pop(port, None)

    def _bars(self, destination: int, port: Port) -> bool:
        if self._avoided and (destination, port.interface) in self._avoided:
            return True
        if destination < FIRST_SHARED:
            return False
        prefixes = self._prefixes
        if prefix := prefixes.shared_prefix(destination):
            return prefix[0] not in self.families(port) or prefixes.is_resting(prefix)
        apart = prefixes.apart.get(destination)
        return apart is not None and apart[1] not in self.families(port)
