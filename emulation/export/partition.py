"""Cuts a network into parts of given sizes, with few links between the parts.

Recursive bisection: each half is grown from several routers in turn and improved by
Kernighan and Lin's swaps, and the smallest cut is kept. Swaps between each two parts end it.
"""

import heapq
from collections.abc import Sequence
from itertools import combinations

import networkx as nx
from networkx.algorithms.community import kernighan_lin_bisection

from emulation.topology import Topology

_MOST_STARTS = 16
_WORK = 20_000  # starts times links in one bisection, which keeps it to about a second


def partition(topology: Topology, weights: Sequence[float]) -> list[list[str]]:
    """One part for each weight, in the topology's order. The same input gives the same parts."""
    number = {name: index for index, name in enumerate(topology.routers)}
    graph = nx.empty_graph(len(number))
    for link in topology.links:
        ends = number[link.a], number[link.b]
        graph.add_edge(*ends, weight=graph.get_edge_data(*ends, {"weight": 0})["weight"] + 1)
    parts = _divide(graph, sizes(len(number), weights))
    for a, b in combinations(range(len(parts)), 2):
        if nx.cut_size(graph, parts[a], parts[b]):
            parts[a], parts[b] = _improve(graph.subgraph(parts[a] | parts[b]).copy(), parts[a])
    return [[topology.routers[index] for index in sorted(part)] for part in parts]


def sizes(total: int, weights: Sequence[float]) -> list[int]:
    """At least 1 each, and otherwise in proportion, by Sainte-Laguë's method."""
    result = [1] * len(weights)
    for _ in range(total - len(weights)):
        result[max(range(len(weights)), key=lambda at: weights[at] / (result[at] + 0.5))] += 1
    return result


def _divide(graph: nx.Graph, wanted: Sequence[int]) -> list[set[int]]:
    if len(wanted) == 1:
        return [set(graph)]
    middle = len(wanted) // 2
    nodes = sorted(graph)
    starts = min(max(_WORK // (graph.number_of_edges() + 1), 1), _MOST_STARTS, len(nodes))
    grown = (
        _grow(graph, nodes[turn * len(nodes) // starts], sum(wanted[:middle]))
        for turn in range(starts)
    )
    first, second = min(
        (_improve(graph, half) for half in grown),
        key=lambda halves: nx.cut_size(graph, *halves, weight="weight"),
    )
    return [
        *_divide(graph.subgraph(first).copy(), wanted[:middle]),
        *_divide(graph.subgraph(second).copy(), wanted[middle:]),
    ]


def _grow(graph: nx.Graph, start: int, size: int) -> set[int]:
    """Takes, again and again, the neighbour that adds least to the cut."""
    cost = dict(graph.degree(weight="weight"))
    others = iter(graph)
    part: set[int] = set()
    frontier = [(0, 0, start)]
    while len(part) < size:
        node = heapq.heappop(frontier)[-1] if frontier else next(others)
        if node not in part:
            part.add(node)
            for neighbor, edge in graph[node].items():
                cost[neighbor] -= 2 * edge["weight"]
                heapq.heappush(frontier, (cost[neighbor], len(part), neighbor))
    return part


def _improve(graph: nx.Graph, first: set[int]) -> tuple[set[int], set[int]]:
    """Swaps keep both sizes, but networkx gives the halves in either order."""
    one, other = kernighan_lin_bisection(graph, (first, set(graph) - first), seed=0)
    return (one, other) if len(one) == len(first) else (other, one)
