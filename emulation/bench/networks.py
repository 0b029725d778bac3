"""Questions about a topology that the experiments ask."""

import random
from collections import Counter
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import networkx

from emulation.errors import LabError
from emulation.topology import Demands, Topology
from emulation.topology.demands import matrix
from emulation.topology.generators import lan
from emulation.topology.graph import components, to_graph


def without(topology: Topology, link: int) -> Topology:
    return replace(topology, links=topology.links[:link] + topology.links[link + 1 :])


def spare_links(topology: Topology) -> list[int]:
    """The links that can fail without splitting the network."""
    parts = len(components(topology))
    links = range(len(topology.links))
    spare = [link for link in links if len(components(without(topology, link))) == parts]
    if not spare:
        raise LabError("no link can fail without splitting the network")
    return spare


def hop_counts(topology: Topology) -> dict[str, dict[str, float]]:
    """The two links across a switch make one hop."""

    def hops(a: str, b: str, _: object) -> float:
        return 0.5 if a in topology.switches or b in topology.switches else 1

    return dict(networkx.all_pairs_dijkstra_path_length(to_graph(topology), weight=hops))


def most_wanted_link(topology: Topology, demands: Demands) -> int:
    """The spare link with the most demand on it, if each pair takes one shortest path."""
    paths = dict(networkx.all_pairs_shortest_path(to_graph(topology)))
    wanted: Counter[frozenset[str]] = Counter()
    for (source, destination), rate in demands.items():
        for hop in pairwise(paths[source][destination]):
            wanted[frozenset(hop)] += round(rate)
    ends = [frozenset((link.a, link.b)) for link in topology.links]
    return max(spare_links(topology), key=lambda link: wanted[ends[link]])


def hosts(topology: Topology) -> dict[str, str]:
    """A host behind each router that has any."""
    return {host.router: host.name for host in topology.hosts}


def main_pair(topology: Topology) -> tuple[str, str]:
    """The two routers with the largest demand."""
    demands = matrix(topology)
    return max(demands, key=demands.__getitem__)


def degree(topology: Topology, router: str) -> int:
    return sum(router in (link.a, link.b) for link in topology.links)


def permutation(topology: Topology, draw: random.Random) -> list[tuple[str, str]]:
    """As many pairs with a demand as can be, such that no router sends or receives twice."""
    number = {router: index for index, router in enumerate(topology.routers, 1)}
    graph: networkx.Graph[int] = networkx.Graph()
    for source, destination in matrix(topology):  # receivers get the negative numbers
        graph.add_edge(number[source], -number[destination], weight=draw.randrange(1 << 20))
    matched = sorted(map(sorted, networkx.max_weight_matching(graph, maxcardinality=True)))
    return [(topology.routers[a - 1], topology.routers[-b - 1]) for b, a in matched]


class BestPath(NamedTuple):
    rate: float
    narrowest: int  # the first link that has this rate


def best_path(topology: Topology) -> BestPath:
    """The widest path of the main pair, which lies in any maximum spanning tree."""
    tree = networkx.maximum_spanning_tree(to_graph(topology), weight="rate")
    hops = pairwise(networkx.shortest_path(tree, *main_pair(topology)))
    narrowest = min((min(tree[a][b]) for a, b in hops), key=lambda n: topology.links[n].rate)
    return BestPath(topology.links[narrowest].rate, narrowest)


def as_lan(topology: Topology) -> Topology:
    """Itself if it is one switch with only routers on it, and else a LAN of as many routers."""
    is_lan = len(topology.switches) == 1 and len(topology.links) == len(topology.routers)
    if is_lan and all(map(topology.is_switched, topology.links)) and not topology.hosts:
        return topology
    return lan(len(topology.routers))


def unequal(topology: Topology) -> Topology:
    """Halve, keep or double each link's rate and give it 1 to 10 ms, the same way every time."""
    draw = random.Random(0)
    links = tuple(
        replace(link, rate=link.rate * draw.choice((0.5, 1, 2)), delay=draw.randint(1, 10) / 1000)
        for link in topology.links
    )
    return replace(topology, links=links)
