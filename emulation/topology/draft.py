"""A topology as its file has it, oddities included, and the repairs that make it sound.

Every reader fills a `Draft`, so an oddity is mended and reported alike in all formats.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

from emulation.errors import InputError
from emulation.topology.addresses import check_addresses
from emulation.topology.graph import components
from emulation.topology.links import check_links
from emulation.topology.model import (
    DEFAULT_RATE,
    MAX_LINKS,
    MAX_ROUTERS,
    Host,
    Link,
    Topology,
    usual_queue,
)
from emulation.topology.names import NAME_RULE, quote, safe_name, unique_names
from emulation.topology.speeds import emulated_rates

_EARTH_RADIUS_KM = 6371.0
_EXAMPLES = 3
_MAX_IGNORED = 50  # names of each kind
_MAX_STRAYS = 0.1  # the share of a survey's linked nodes that it may fail to list


@dataclass(frozen=True)
class Node:
    label: str = ""
    position: tuple[float, float] | None = None
    geographic: bool = False  # the position is longitude and latitude
    name: str = ""  # a safe name, in a format that has one beside the label
    is_switch: bool = False


@dataclass(frozen=True)
class Edge:
    """Joins the ids of two nodes. None is a value that the file does not give."""

    a: str
    b: str
    rate: float | None = None
    delay: float | None = None
    queue: int | None = None
    length: float | None = None
    directed: bool = False
    loss: float | None = None
    hidden: bool = False
    unshaped: bool = False
    offloads: bool = False


def check_size(routers: int = 0, links: int = 0) -> None:
    if routers > MAX_ROUTERS:
        raise InputError(f"more than the limit of {MAX_ROUTERS} routers")
    if links > MAX_LINKS:
        raise InputError(f"more than the limit of {MAX_LINKS} links")


class Draft:
    def __init__(self, name: str, file_name: str = "") -> None:
        self.name = name
        self.file_name = file_name
        self.nodes: dict[str, Node] = {}
        self.edges: list[Edge] = []
        self.hosts: list[Host] = []  # each names the id of its router
        self.demands: dict[tuple[str, str], float] = {}
        self.scales_speeds = True
        self.is_survey = False  # of a live network: nodes may be idle, unlisted or listed twice
        self.ignored: dict[str, dict[str, None]] = {}
        self._nodes_read = 0
        self._repairs: dict[str, list[str]] = {}

    def report(self, repair: str, *cases: str) -> None:
        """Note a repair. All cases of the same repair share one line."""
        self._repairs.setdefault(repair, []).extend(cases)

    def ignore(self, kind: str, names: Iterable[str]) -> None:
        """Note what the file says and the reader does not use, such as "link attributes"."""
        self.ignored.setdefault(kind, {}).update(dict.fromkeys(names))

    def repairs(self) -> tuple[str, ...]:
        repairs = [_summary(repair, cases) for repair, cases in self._repairs.items()]
        for kind, names in self.ignored.items():
            if names:
                repairs.append(_summary(f"{kind} were ignored", [*map(quote, names)], _MAX_IGNORED))
        return tuple(repairs)

    def add_node(self, key: str, node: Node) -> None:
        self._nodes_read += 1
        check_size(routers=self._nodes_read)
        if key not in self.nodes:
            self.nodes[key] = node
        elif self.nodes[key] == node:
            self.report("nodes listed twice were kept once", quote(key))
        elif self.is_survey:
            self.report("nodes that share an id became one, named as the first", quote(key))
        else:
            raise InputError(f"two different nodes have the id {quote(key)}")

    def add_edge(self, edge: Edge) -> None:
        check_size(links=len(self.edges) + 1)
        self.edges.append(edge)

    def pair_directions(self, is_one_way: Callable[[Edge], bool]) -> None:
        """Mark the edges that are one direction of a link, in a format that does not say."""
        self.edges = [replace(e, directed=True) if is_one_way(e) else e for e in self.edges]

    def pair_directions_if_all_are_listed(self) -> None:
        """A list that has every link once in each direction means one link by the two."""
        arcs = sorted((edge.a, edge.b) for edge in self.edges)
        if arcs == sorted((b, a) for a, b in arcs):
            self.pair_directions(lambda _: True)

    def add_host(self, host: Host) -> None:
        if len(self.hosts) >= MAX_ROUTERS:
            raise InputError(f"more than the limit of {MAX_ROUTERS} hosts")
        self.hosts.append(host)

    def add_demand(self, a: str, b: str, size: float) -> None:
        if not 0 <= size < math.inf:
            raise InputError(f"the demand from {quote(a)} to {quote(b)} is {size}")
        if size and a == b:
            self.report("demands from a router to itself were dropped", quote(a))
        elif size:
            if (a, b) in self.demands:
                self.report("repeated demands were added up", f"{quote(a)} to {quote(b)}")
            self.demands[a, b] = self.demands.get((a, b), 0.0) + size

    def take_demands(self, other: "Draft", find: Callable[[str], str]) -> None:
        """Add those of another file's network. `find` gives our id for one of its ids."""
        for (a, b), size in other.demands.items():
            self.add_demand(find(a), find(b), size)
        self._repairs |= other._repairs
        self.ignore("demand attributes", other.ignored.get("demand attributes", ()))

    def mirror_undirected_demands(self) -> None:
        """SNDlib does not mark undirected matrices; they are those that name each pair once."""
        if self.demands and not any((b, a) in self.demands for a, b in self.demands):
            self.demands |= {(b, a): size for (a, b), size in self.demands.items()}
            self.report("each pair has one demand, which was applied in both directions")

    def check_count(self, what: str, declared: int, found: int) -> None:
        if declared != found:
            self.report(f"the header announces {declared} {what}, and {found} were found")

    def finish(self) -> Topology:
        self._add_undeclared_nodes()
        names = self._names()
        routers = {key: names[key] for key, node in self.nodes.items() if not node.is_switch}
        if not routers:
            raise InputError("has no routers")
        placed = {names[key]: node.position for key, node in self.nodes.items() if node.position}
        if placed and (unplaced := [name for name in routers.values() if name not in placed]):
            self.report("routers without coordinates are drawn near their neighbours", *unplaced)
        labels = {names[key]: node.label for key, node in self.nodes.items() if node.label}
        topology = Topology(
            name=safe_name(self.name) or "topology",
            routers=tuple(routers.values()),
            links=self._links(names),
            labels={name: label for name, label in labels.items() if label != name},
            positions=placed,
            hosts=self._hosts(names),
            switches=tuple(name for key, name in names.items() if key not in routers),
        )
        check_links(topology)
        if len(groups := components(topology)) > 1:
            sizes = [f"{len(group)} with {group[0]}" for group in groups]
            self.report("the network is in parts that cannot reach each other", *sizes)
        return self.attach_demands(topology, routers)

    def attach_demands(self, topology: Topology, names: dict[str, str]) -> Topology:
        """The topology with our demands and repairs. `names` gives the router of each id."""
        group_of = {name: n for n, group in enumerate(components(topology)) for name in group}
        demands = {}
        for (a, b), size in self.demands.items():
            if unknown := {a, b} - names.keys():
                raise InputError(f"a demand names the unknown router {quote(min(unknown))}")
            if group_of[names[a]] == group_of[names[b]]:
                demands[names[a], names[b]] = size
            else:
                self.report("demands without a path were dropped", f"{names[a]} to {names[b]}")
        return replace(topology, demands=demands, repairs=topology.repairs + self.repairs())

    def _add_undeclared_nodes(self) -> None:
        linked = dict.fromkeys(end for edge in self.edges for end in (edge.a, edge.b))
        undeclared = [key for key in linked if key not in self.nodes]
        unused = [key for key in self.nodes if key not in linked]
        if unused and len(undeclared) > self.is_survey * _MAX_STRAYS * len(linked):
            raise InputError(
                f"{_summary('links name nodes that are not declared', [*map(quote, undeclared)])}; "
                f"{_summary('and no link uses some that are', [*map(quote, unused)])}; "
                "a link's ends must be the ids of nodes"
            )
        for key in undeclared:
            self.add_node(key, Node())
            self.report("routers that only links mention were added", quote(key))

    def _names(self) -> dict[str, str]:
        def from_id(key: str, place: int) -> str:
            return safe_name(f"r{key}" if key.isdecimal() else key) or f"r{place}"

        wishes = {
            key: node.name or safe_name(node.label) or from_id(key, place)
            for place, (key, node) in enumerate(self.nodes.items())
        }
        names = unique_names(wishes)
        labelled = any(node.label for node in self.nodes.values())
        for key, node in self.nodes.items():
            change = f"{quote(node.label)} is {names[key]}"
            if node.name:
                if names[key] != node.name:
                    raise InputError(f"{quote(key)} differs from another router only in case")
            elif not node.label and labelled:
                self.report("routers without a label are named by their id", names[key])
            elif names[key] != wishes[key]:
                self.report("duplicate labels were numbered", change)
            elif node.label and names[key] != node.label:
                self.report("labels were turned into plain names", change)
        return names

    def _hosts(self, names: dict[str, str]) -> tuple[Host, ...]:
        check_addresses(self.hosts)
        taken = {name.lower() for name in names.values()}
        for host in self.hosts:
            if host.router not in names:
                raise InputError(f"host {quote(host.name)}: unknown router {quote(host.router)}")
            if self.nodes[host.router].is_switch:
                raise InputError(f"host {quote(host.name)}: must be on a router, not on a switch")
            if not host.name or safe_name(host.name) != host.name:
                raise InputError(f"the host name {quote(host.name)} must be {NAME_RULE}")
            if host.name.lower() in taken:
                raise InputError(f"host {quote(host.name)}: a router or host has that name already")
            taken.add(host.name.lower())
        return tuple(replace(host, router=names[host.router]) for host in self.hosts)

    def _links(self, names: dict[str, str]) -> tuple[Link, ...]:
        edges = []
        seen: set[frozenset[str]] = set()
        for edge in self._merge_directions(names):
            if edge.a == edge.b:
                self.report("links from a router to itself were dropped", names[edge.a])
                continue
            if (pair := frozenset((edge.a, edge.b))) in seen:
                self.report("parallel links were kept", f"{names[edge.a]} to {names[edge.b]}")
            seen.add(pair)
            edges.append(edge)
        if not edges:
            self.report("there are no links")
        rates = [edge.rate or DEFAULT_RATE for edge in edges]
        if self.scales_speeds:
            rates = emulated_rates([edge.rate for edge in edges], self.report)
        return tuple(
            Link(
                names[edge.a],
                names[edge.b],
                float(rate),
                float(edge.delay or 0),
                edge.queue or usual_queue(rate),
                self._distance(edge) if edge.length is None else edge.length,
                float(edge.loss or 0),
                edge.hidden,
                edge.unshaped,
                edge.offloads,
            )
            for edge, rate in zip(edges, rates, strict=True)
        )

    def _merge_directions(self, names: dict[str, str]) -> list[Edge]:
        """Two opposite directed edges are one full-duplex link, with the values of the first."""
        merged = []
        unanswered: Counter[tuple[str, str]] = Counter()
        for edge in self.edges:
            if edge.directed and edge.a != edge.b:
                if unanswered[edge.b, edge.a]:
                    unanswered[edge.b, edge.a] -= 1
                    self.report(
                        "opposite directed edges became one link, with the first one's values",
                        f"{names[edge.b]} to {names[edge.a]}",
                    )
                    continue
                unanswered[edge.a, edge.b] += 1
            merged.append(edge)
        for a, b in unanswered.elements():
            self.report("one-way edges became two-way links", f"{names[a]} to {names[b]}")
        return merged

    def _distance(self, edge: Edge) -> float | None:
        """Along the great circle, in km."""
        ends = (self.nodes[edge.a], self.nodes[edge.b])
        points = [node.position for node in ends if node.geographic and node.position]
        if len(points) < 2 or any(abs(x) > 360 or abs(y) > 90 for x, y in points):
            return None
        (x1, y1), (x2, y2) = (map(math.radians, point) for point in points)
        cosine = math.sin(y1) * math.sin(y2) + math.cos(y1) * math.cos(y2) * math.cos(x1 - x2)
        return round(_EARTH_RADIUS_KM * math.acos(max(-1.0, min(1.0, cosine))), 2)


def _summary(repair: str, cases: list[str], shown: int = _EXAMPLES) -> str:
    if not cases:
        return repair
    examples = list(dict.fromkeys(cases))
    more = ", ..." if len(examples) > shown else ""
    return f"{repair} ({len(cases)}): {', '.join(examples[:shown])}{more}"
