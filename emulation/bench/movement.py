"""Nodes that move about a square, and which of them are in range of each other."""

import cmath
import itertools
import math
import random
from collections.abc import Sequence

import networkx

DENSITY = 50e-6  # nodes to the square metre
STEP = 60.0  # metres
LINKS_PER_NODE = 3

Pair = tuple[str, str]


class Field:
    """As in meshnet-lab, the closest pairs are linked, so the number of links never changes."""

    def __init__(self, nodes: Sequence[str], draw: random.Random) -> None:
        self._draw = draw
        self._side = side = math.sqrt(len(nodes) / DENSITY)
        self.places = {n: complex(draw.uniform(0, side), draw.uniform(0, side)) for n in nodes}

    def move(self) -> None:
        """Each node takes one step, in a random direction that keeps it inside."""
        for node, place in self.places.items():
            while True:
                goal = place + cmath.rect(STEP, self._draw.uniform(0, math.tau))
                if 0 <= goal.real <= self._side and 0 <= goal.imag <= self._side:
                    self.places[node] = goal
                    break

    def links(self) -> list[Pair]:
        """Of few nodes at most half of all pairs, or no path would have a second hop."""
        places = self.places
        pairs = list(itertools.combinations(places, 2))
        pairs.sort(key=lambda pair: abs(places[pair[0]] - places[pair[1]]))
        return pairs[: min(LINKS_PER_NODE * len(places), math.ceil(len(pairs) / 2))]

    def connected_pairs(self) -> list[Pair]:
        groups = networkx.connected_components(networkx.Graph(self.links()))
        return sorted(pair for group in groups for pair in itertools.permutations(group, 2))
