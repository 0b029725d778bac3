"""OSPF as a baseline: shortest paths by fixed link costs, split equally over ties.

Only its choice of paths is modelled. Neighbours are found and lost by routerd's hellos, as by BFD,
and flooding takes no time, because the routers share one link-state database.
"""

import heapq
from collections.abc import Mapping
from typing import Any

from emulation.sim.network import Wire
from emulation.topology import Topology
from emulation.topology.demands import matrix
from protocol.learners import Learner, Node, Parameters, Port

DEFAULT_COSTS, OPTIMISED_COSTS = "ospf", "ospf-optimised"
NAMES = (DEFAULT_COSTS, OPTIMISED_COSTS)
FASTEST_COST = 100  # as the lab gives BIRD and FRR

Adjacency = tuple[int, str]  # the neighbour, and the interface that leads to it


def link_costs(topology: Topology, name: str) -> list[int]:
    """For each link, the cost from `a` to `b` and then that from `b` to `a`."""
    from emulation.topology.weights import MAX_WEIGHT, optimised  # numpy is slow to import

    if name == OPTIMISED_COSTS:
        return [cost for pair in optimised(topology, matrix(topology)) for cost in pair]
    rates = [link.rate for link in topology.links for _ in "ab"]
    fastest = max(rates, default=0.0)
    return [min(round(FASTEST_COST * fastest / rate), MAX_WEIGHT) for rate in rates]


class Database:
    """Each router's live links, and the distances that follow from them."""

    def __init__(self, costs: Mapping[Wire, int]) -> None:
        self.costs = {
            (wire.sender.id, wire.receiver.id, wire.shown_as): cost for wire, cost in costs.items()
        }
        self.version = 0
        self._adjacent: dict[int, set[Adjacency]] = {}
        self._distances: dict[int, dict[int, int]] = {}  # by destination, then by router

    def advertise(self, router: int, adjacent: set[Adjacency]) -> None:
        if adjacent != self._adjacent.get(router):
            self._adjacent[router], self._distances = adjacent, {}
            self.version += 1

    def distances(self, destination: int) -> Mapping[int, int]:
        if destination not in self._distances:
            found = self._distances[destination] = {}
            nearest = [(0, destination)]
            while nearest:
                distance, router = heapq.heappop(nearest)
                if router in found:
                    continue
                found[router] = distance
                for neighbor, interface in self._adjacent.get(router, ()):
                    if (router, interface) in self._adjacent.get(neighbor, ()):  # both ends agree
                        cost = self.costs[neighbor, router, interface]
                        heapq.heappush(nearest, (distance + cost, neighbor))
        return self._distances[destination]


class OspfParameters(Parameters, frozen=True, kw_only=True):
    database: Database


class Ospf(Learner):
    """It sees the whole topology, as OSPF does, so it exists only in the simulator."""

    name = DEFAULT_COSTS
    interval = 0.1  # the longest that a router takes to act on another's change

    def __init__(self, node: Node, params: Any) -> None:
        super().__init__(node, params)
        self._database: Database = params.database
        self._version = 0

    def weights(self, destination: int) -> Mapping[Port, float]:
        self._advertise()
        costs = self._costs(destination)
        least = min(costs.values(), default=0)
        return {port: 1.0 for port, cost in costs.items() if cost == least}

    def on_tick(self) -> None:
        self._advertise()
        if self._version != self._database.version:
            self._version = self._database.version
            for destination in self.node.destinations:
                self.node.reconsider(destination)

    def table(self, destination: int) -> Mapping[Port, Mapping[str, float]]:
        return {port: {"cost": cost} for port, cost in self._costs(destination).items()}

    def _advertise(self) -> None:
        adjacent = {(port.router, port.interface) for port in self.node.ports}
        self._database.advertise(self.node.id, adjacent)

    def _costs(self, destination: int) -> dict[Port, int]:
        first, rest = self._database.costs, self._database.distances(destination)
        return {
            port: first[self.node.id, port.router, port.interface] + rest[port.router]
            for port in self.node.distances(destination)
            if port.router in rest
        }
