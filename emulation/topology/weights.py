"""OSPF link weights that suit one demand matrix, by local search.

After Fortz and Thorup, "Internet Traffic Engineering by Optimizing OSPF Weights" (INFOCOM 2000).
Routers split traffic evenly over their shortest next hops. The search changes a weight or two at
a time, and lowers a norm of the links' utilisation, which unlike the maximum also rewards relief
for the second busiest link. The norm rises as the search goes on, and so approaches the maximum.
"""

import functools
import random
from typing import NamedTuple

import numpy
from numpy.typing import NDArray

from emulation.errors import InputError
from emulation.topology.model import Demands, Link, Topology

Weights = list[tuple[int, int]]
"""For each link: from `a` to `b`, and from `b` to `a`."""

MAX_WEIGHT = 65535
MAX_ROUTERS = 200  # a step takes time in proportion to the cube
_STEPS = 12_000
_FIRST_NORM, _LAST_NORM = 12, 100
_RANDOM_STEPS = 0.3
_FASTEST_WEIGHT = 10  # small, so that paths often tie
_TOLERANCE = 0.02  # a step may be this much worse at first, to get out of a local minimum

_Array = NDArray[numpy.float64]


def by_capacity(topology: Topology) -> Weights:
    fastest = max(link.rate for link in topology.links)
    weights = (round(_FASTEST_WEIGHT * fastest / link.rate) for link in topology.links)
    return [(min(weight, MAX_WEIGHT),) * 2 for weight in weights]


def capacity(topology: Topology, demands: Demands, weights: Weights) -> float:
    """Like `optimum`: the factor by which `demands` can be scaled until a link is full."""
    outcome = _EqualCostRouting(topology, demands).under(numpy.array(weights, float).ravel())
    return float(1 / outcome.utilisation.max())


def optimised(topology: Topology, demands: Demands, seed: int = 0) -> Weights:
    """The best weights that the search finds, starting from those by capacity."""
    if len(topology.routers) > MAX_ROUTERS:
        raise InputError(
            f"{topology.name}: weights can be optimised for at most {MAX_ROUTERS} routers, "
            f"and it has {len(topology.routers)}"
        )
    if topology.switches:
        raise InputError(f"{topology.name}: weights cannot be optimised for a shared LAN")
    if not topology.links:
        return []
    links = tuple(Link(link.a, link.b, link.rate) for link in topology.links)
    return list(_search(topology.routers, links, tuple(demands.items()), seed))


@functools.lru_cache(maxsize=256)  # a benchmark builds the same peer many times
def _search(
    routers: tuple[str, ...],
    links: tuple[Link, ...],
    demands: tuple[tuple[tuple[str, str], float], ...],
    seed: int,
) -> Weights:
    topology = Topology("", routers, links)
    routing, draw = _EqualCostRouting(topology, dict(demands)), random.Random(seed)
    best = now = routing.under(numpy.array(by_capacity(topology), float).ravel())
    if not now.utilisation.any():
        return by_capacity(topology)
    heaviest = min(4 * int(now.weights.max()), MAX_WEIGHT)
    steps = min(_STEPS, len(now.weights) ** 2 * len(topology.routers) * 3)
    for step in range(steps):
        weights = now.weights.copy()
        if draw.random() < _RANDOM_STEPS:
            weights[draw.randrange(len(weights))] = draw.randint(1, heaviest // 2)
        else:
            _relieve(routing, now, weights, draw)
        if weights.min() < 1 or weights.max() > heaviest or (weights == now.weights).all():
            continue
        tried = routing.under(weights)
        norm = _FIRST_NORM * (_LAST_NORM / _FIRST_NORM) ** (step / steps)
        slack = 1 + _TOLERANCE * (1 - step / steps) * draw.random()
        if tried.cost(norm) <= slack * now.cost(norm):
            now = tried
            best = min(best, now, key=lambda each: each.cost(_LAST_NORM))
    return [(int(there), int(back)) for there, back in best.weights.reshape(-1, 2)]


class _Outcome(NamedTuple):
    """An arc is one direction of a link. Matrices have a column for each destination."""

    weights: _Array  # by arc
    distances: _Array  # by router
    loads: _Array  # by arc, as shares of its rate
    utilisation: _Array  # their sums

    def cost(self, norm: float) -> float:
        most = self.utilisation.max()
        return float(most * ((self.utilisation / most) ** norm).sum() ** (1 / norm))


def _relieve(
    routing: "_EqualCostRouting", now: _Outcome, weights: _Array, draw: random.Random
) -> None:
    """Change one router's next hops for a destination that loads a busy arc."""

    def pick(odds: _Array) -> int:
        return int(odds.cumsum().searchsorted(draw.random() * odds.sum(), "right")) % len(odds)

    arc = pick((now.utilisation / now.utilisation.max()) ** _FIRST_NORM)
    destination = pick(now.loads[arc])
    distance = now.distances[:, destination]
    while draw.random() < 0.5:  # go upstream
        feeding = now.loads[:, destination] * (routing.heads == routing.tails[arc])
        arc = pick(feeding) if feeding.any() else arc
    other = draw.choice(numpy.flatnonzero(routing.tails == routing.tails[arc]).tolist())
    gap = distance[routing.tails[arc]] - distance[routing.heads[other]]
    if weights[other] == gap:  # a next hop already
        weights[other] += 1
    else:  # make the two tie, by lowering the one and raising the other
        raised = draw.randint(0, int(weights[other] - gap))
        weights[arc] += raised
        weights[other] = gap + raised


class _EqualCostRouting:
    def __init__(self, topology: Topology, demands: Demands) -> None:
        index = {name: number for number, name in enumerate(topology.routers)}
        ends = numpy.array([(index[link.a], index[link.b]) for link in topology.links])
        self.tails, self.heads = ends.ravel(), ends[:, ::-1].ravel()
        self._rates = numpy.repeat([link.rate for link in topology.links], 2)
        routers = numpy.identity(len(index))
        self._leaving, self._entering = routers[:, self.tails], routers[:, self.heads]
        self._demands = numpy.zeros_like(routers)
        for (source, destination), rate in demands.items():
            self._demands[index[source], index[destination]] = rate
        # Longer than any path, and finite so that differences of distances are numbers.
        self._no_link = (1 - routers) * MAX_WEIGHT * len(index)

    def under(self, weights: _Array) -> _Outcome:
        distances = self._distances(weights)
        loads = self._carried(weights, distances) / self._rates[:, None]
        return _Outcome(weights, distances, loads, loads.sum(axis=1))

    def _distances(self, weights: _Array) -> _Array:
        distances = self._no_link.copy()
        numpy.minimum.at(distances, (self.tails, self.heads), weights)
        for via in range(len(distances)):
            numpy.minimum(distances, distances[:, via, None] + distances[via], out=distances)
        return distances

    def _carried(self, weights: _Array, distances: _Array) -> _Array:
        shortest = distances[self.tails] == distances[self.heads] + weights[:, None]
        shares = shortest / numpy.maximum(self._leaving @ shortest, 1)[self.tails]
        carried: _Array = numpy.zeros_like(shares)
        moving = self._demands
        while (hop := shares * moving[self.tails]).any():
            carried += hop
            moving = self._entering @ hop
        return carried
