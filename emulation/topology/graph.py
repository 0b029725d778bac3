"""A topology as a graph, and as a drawing."""

from typing import Any

from emulation.topology.model import Topology

_Point = tuple[float, float]


def to_graph(topology: Topology) -> Any:
    """A networkx MultiGraph. An edge's key is its index in `topology.links`."""
    import networkx  # a third of a second, which most commands can do without

    graph = networkx.MultiGraph(name=topology.name)
    graph.add_nodes_from(topology.nodes)
    for index, link in enumerate(topology.links):
        graph.add_edge(link.a, link.b, index, rate=link.rate, delay=link.delay, queue=link.queue)
    return graph


def neighbors(topology: Topology) -> dict[str, list[str]]:
    """What each router or switch is linked to, once for every link."""
    found: dict[str, list[str]] = {node: [] for node in topology.nodes}
    for link in topology.links:
        found[link.a].append(link.b)
        found[link.b].append(link.a)
    return found


def components(topology: Topology) -> list[list[str]]:
    """The groups of routers that can reach each other, largest first."""
    adjacent = neighbors(topology)
    seen: set[str] = set()
    groups = []
    for start in topology.routers:
        if start in seen:
            continue
        seen.add(start)
        group = [start]
        for router in group:
            fresh = [peer for peer in dict.fromkeys(adjacent[router]) if peer not in seen]
            seen.update(fresh)
            group += fresh
        groups.append([node for node in group if node not in topology.switches])
    return sorted(groups, key=len, reverse=True)


def layout(topology: Topology) -> dict[str, _Point]:
    """A place in the unit square for every router and switch, with y upward and proportions kept.

    Routers keep their own coordinates. Those without are placed by springs among the others.
    """
    places = _fit(dict(topology.positions))
    if len(set(places.values())) < 2:
        places = {}
    if len(places) == len(topology.nodes):
        return places
    import networkx

    graph = networkx.Graph(to_graph(topology))
    if not places and len(graph) <= 300 and networkx.is_connected(graph):
        found = networkx.kamada_kawai_layout(graph)
    else:
        found = networkx.spring_layout(
            graph, k=0.3 / len(graph) ** 0.5, pos=places or None, fixed=list(places) or None, seed=0
        )
    return _fit({router: (float(x), float(y)) for router, (x, y) in found.items()})


def _fit(points: dict[str, _Point]) -> dict[str, _Point]:
    if not points:
        return {}
    xs, ys = zip(*points.values(), strict=True)
    span = max(max(xs) - min(xs), max(ys) - min(ys)) or 1.0
    middle_x, middle_y = (max(xs) + min(xs)) / 2, (max(ys) + min(ys)) / 2

    def place(value: float, middle: float) -> float:
        return min(1.0, max(0.0, 0.5 + (value - middle) / span))

    return {name: (place(x, middle_x), place(y, middle_y)) for name, (x, y) in points.items()}
