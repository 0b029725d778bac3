"""A growing neural gas: clusters a continuous state space with a bounded number of neurons.

A neuron is inserted where no other is near enough (Marsland's growth rule). The two nearest
neurons to a state become neighbours, and edges that are not confirmed age and go (Fritzke).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

DRIFT = 0.02  # how far the best match moves towards each state
MAX_EDGE_AGE = 50

Values = dict[int, float]
"""What was learned in one region of the state space, by action."""


@dataclass(slots=True, eq=False)
class Neuron:
    position: list[float]
    values: Values
    edges: dict[int, int] = field(default_factory=dict)  # the neighbour's index: the edge's age


@dataclass(slots=True)
class Gas:
    radius: float  # a state farther than this from every neuron gets its own
    max_neurons: int
    neurons: list[Neuron] = field(default_factory=list)

    def match(self, state: Sequence[float]) -> list[tuple[Values, float]]:
        """Adapt to a state. Returns the best match's values, then its neighbours' values, each
        with the share of the learning rate that it is due."""
        if not self.neurons:
            self.neurons.append(Neuron(list(state), {}))
        self._widen(state)
        distances = [math.dist(neuron.position, state) for neuron in self.neurons]
        best, *others = sorted(range(len(distances)), key=distances.__getitem__)
        if distances[best] > self.radius and len(self.neurons) < self.max_neurons:
            # A newcomer starts from what is known about the most similar states.
            self.neurons.append(Neuron(list(state), dict(self.neurons[best].values)))
            best, others = len(self.neurons) - 1, [best]
        winner = self.neurons[best]
        winner.position = [x + DRIFT * (s - x) for x, s in zip(winner.position, state, strict=True)]
        if others:
            self._connect(best, others[0])
        return [(winner.values, 1.0)] + [
            (self.neurons[index].values, math.exp(-((distances[index] / self.radius) ** 2) / 4))
            for index in winner.edges
        ]

    def _widen(self, state: Sequence[float]) -> None:
        """A new dimension starts at its present value everywhere, so no match changes."""
        known = len(self.neurons[0].position)
        if known < len(state):
            for neuron in self.neurons:
                neuron.position.extend(state[known:])

    def _connect(self, best: int, second: int) -> None:
        edges = self.neurons[best].edges
        for index, age in list(edges.items()):
            if age < MAX_EDGE_AGE:
                edges[index] = self.neurons[index].edges[best] = age + 1
            else:
                del edges[index], self.neurons[index].edges[best]
        edges[second] = self.neurons[second].edges[best] = 0
