"""The baseline that learns nothing."""

from collections.abc import Collection, Mapping

from protocol.circuits.choosers.base import Call, Choice, HopChooser
from protocol.node import Port


class MinHop(HopChooser):
    """Of the links that can take the call, one with the fewest hops to the destination."""

    name = "min-hop"

    def choose(
        self, call: Call, residual: Mapping[Port, float], allowed: Collection[Port]
    ) -> Choice | None:
        distances = self.node.distances(call.destination)
        hops = {port: distances[port] for port in allowed if port in distances}
        if not hops:
            return None
        fewest = min(hops.values())
        return Choice(self.node.rng.choice([port for port in hops if hops[port] == fewest]))
