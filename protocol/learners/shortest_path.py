"""The baseline that does not learn."""

from collections.abc import Mapping

from protocol.learners.base import Learner
from protocol.node import Port


def nearest(distances: Mapping[Port, int]) -> dict[Port, float]:
    """An equal split over the ports with the fewest hops."""
    fewest = min(distances.values(), default=0)
    return {port: 1.0 for port, hops in distances.items() if hops == fewest}


class ShortestPath(Learner):
    """Fewest hops, split equally over ties (ECMP). Does not learn."""

    name = "shortest-path"
    interval = 1.0

    def weights(self, destination: int) -> Mapping[Port, float]:
        return nearest(self.node.distances(destination))

    def has_work(self) -> bool:
        return False

    def table(self, destination: int) -> Mapping[Port, Mapping[str, float]]:
        return {port: {"hops": hops} for port, hops in self.node.distances(destination).items()}
