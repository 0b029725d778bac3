"""The networks of the TD-Routing paper, and the hierarchical ones that it proposes.

The Waxman networks are drawn anew. `simple` and `tseng` are stand-ins with the paper's numbers of
nodes and links.
"""

import math
from itertools import combinations
from random import Random

import networkx as nx

from emulation.reproduce.ideal import Graph
from emulation.topology import generators

WAXMAN_BETA = 0.4

SMALL = ("simple", "tseng-1", "tseng-2", "3-cube", "4-cube", "waxman-4x4")
LARGE = ("grid", "5-cube", "waxman-5x5", "waxman-6x6")
UNIT_COST = ("3-cube", "4-cube", "5-cube", "grid")
HIERARCHIES = ("hierarchy-3", "hierarchy-5")  # by the routers in the core


def network(name: str) -> Graph:
    if name == "simple":
        return Graph(4, ((0, 1, 5.0), (0, 2, 10.0), (1, 2, 3.0), (1, 3, 11.0), (2, 3, 2.0)))
    if name.startswith("tseng"):
        return _tseng(centre_factor=3.0 if name == "tseng-2" else 1.0)
    if name.startswith("waxman"):
        return _waxman(int(name[-1]))
    if name.startswith("hierarchy"):
        return _hierarchy(int(name[-1]))
    if name.endswith("cube"):
        return Graph.of(generators.hypercube(int(name[0])))
    return Graph.of(generators.irregular_grid())


def _tseng(centre_factor: float) -> Graph:
    """A stand-in with the paper's 9 nodes, 12 links and central node: a 3x3 grid."""
    rng, centre = Random(0), 4
    links = [
        (a, b, rng.uniform(1, 5) * (centre_factor if centre in (a, b) else 1))
        for a, b, _ in Graph.of(generators.grid(3, 3)).links
    ]
    return Graph(9, tuple(links))


def _waxman(side: int) -> Graph:
    """A node somewhere in each cell, about n log2(n) / 2 links, and their lengths as costs."""
    rng, size = Random(side), side * side
    places = [(node // side + rng.random(), node % side + rng.random()) for node in range(size)]
    lengths = {(a, b): math.dist(places[a], places[b]) for a, b in combinations(range(size), 2)}
    reach = WAXMAN_BETA * max(lengths.values())
    odds = {pair: math.exp(-length / reach) for pair, length in lengths.items()}
    alpha = size * math.log2(size) / 2 / sum(odds.values())
    while True:
        links = [(*pair, lengths[pair]) for pair in odds if rng.random() < alpha * odds[pair]]
        graph = Graph(size, tuple(links))
        if nx.is_connected(graph.to_networkx()):
            return graph


def _hierarchy(core: int) -> Graph:
    """Three levels: a core ring, a regional ring of three on each of its routers, and two
    stub routers on each of those. A link costs about three times one of the level below."""
    rng, size = Random(core), core
    links = [(node, (node + 1) % core, rng.uniform(9, 18)) for node in range(core)]
    for gateway in range(core):
        region = range(size, size + 3)
        size += len(region)
        pairs = [(gateway, region[0]), (gateway, region[1]), *combinations(region, 2)]
        links += [(a, b, rng.uniform(3, 6)) for a, b in pairs]
        for router in region:
            links += [(router, stub, rng.uniform(1, 2)) for stub in (size, size + 1)]
            size += 2
    return Graph(size, tuple(links))
