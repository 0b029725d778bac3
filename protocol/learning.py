"""Running a learner, which may be anyone's code, so that its faults cannot stop the routing."""

import math
from collections.abc import Callable, Mapping
from typing import TypeVar

from protocol.context import Context
from protocol.learners.base import Learner
from protocol.learners.shortest_path import nearest
from protocol.node import Node, Port
from protocol.wire.codec import MAX_COST

T = TypeVar("T")


class Learning:
    def __init__(self, context: Context, node: Node) -> None:
        self._context = context
        self._node = node
        self.learner: Learner = context.settings.learner(node, context.settings.params)
        self.mixed = False  # a neighbour runs another learner, whose numbers mean nothing to ours

    def call(self, hook: Callable[..., T], *arguments: object) -> T | None:
        try:
            return hook(*arguments)
        except Exception as error:
            text = f"learner {self.learner.name} failed in {hook.__name__}: {error!r}"
            self._context.counters.dropped["learner_error"] += 1
            self._context.warn("learner_error", text, error)
            return None

    def wish(self, destination: int) -> Mapping[Port, float]:
        """The learner's usable weights, or else the shortest paths."""
        wish = self.call(self.weights, destination)
        return wish if wish and not self.mixed else nearest(self._node.distances(destination))

    def weights(self, destination: int) -> dict[Port, float]:
        distances = self._node.distances(destination)
        return {
            port: min(float(weight), MAX_COST)
            for port, weight in self.learner.weights(destination).items()
            if port in distances and weight > 0
        }

    def table(self, destination: int) -> dict[Port, dict[str, float]]:
        """The finite numbers that it shows for the ports that are up."""
        ports = self._node.ports
        return {
            port: {str(name): float(x) for name, x in values.items() if math.isfinite(x)}
            for port, values in self.learner.table(destination).items()
            if port in ports
        }
