"""The network that the packet-routing papers assume: control messages are free and instant.

It hosts the same learner classes as the daemon does, with no loop guard and no hop counts to
start from.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from math import inf
from random import Random
from typing import Any

import networkx as nx

from emulation.topology import Topology
from protocol import learners
from protocol.learners import Learner, Port
from protocol.wire.codec import Message
from routerd.config.toml_files import convert


@dataclass(frozen=True)
class Graph:
    """Nodes are numbered from 0. A link is its two ends and its cost."""

    size: int
    links: tuple[tuple[int, int, float], ...]

    @classmethod
    def of(cls, topology: Topology) -> "Graph":
        """With unit costs. The papers know no parallel links, so those count once."""
        number = {name: index for index, name in enumerate(topology.routers)}
        pairs = {tuple(sorted((number[link.a], number[link.b]))) for link in topology.links}
        return cls(len(number), tuple((a, b, 1.0) for a, b in sorted(pairs)))

    def to_networkx(self) -> Any:
        graph = nx.empty_graph(self.size)
        graph.add_weighted_edges_from(self.links)
        return graph

    def costs(self) -> dict[int, dict[int, float]]:
        """Of the cheapest path between each pair."""
        return dict(nx.all_pairs_dijkstra_path_length(self.to_networkx()))

    def pairs(self) -> list[tuple[int, int]]:
        return [(a, b) for a in range(self.size) for b in range(self.size) if a != b]


class IdealNode:
    """A `Node` whose ports are in order of the neighbour's number, which is what breaks ties."""

    is_starved = False

    learner: Learner

    def __init__(self, network: "IdealNetwork", number: int) -> None:
        self.id = number
        self.rng = network.rng
        self.network = network
        self.ports: list[Port] = []
        self.destinations: Collection[int] = [n for n in range(network.graph.size) if n != number]
        self.far_ends: dict[Port, tuple[Callable[[Port, Message], None], Port]] = {}
        self.anywhere: dict[Port, int] = {}  # every port may lead anywhere, for all it knows
        self.messages = 0

    @property
    def now(self) -> float:
        return self.network.now

    def is_local(self, destination: int) -> bool:
        return destination == self.id

    def users(self, destination: int) -> Collection[Port]:
        return self.ports  # any of them may

    def locate(self, address: object) -> int | None:
        return None  # the papers' packets have no addresses

    def distances(self, destination: int) -> Mapping[Port, int]:
        return self.anywhere

    def installed(self, destination: int) -> Mapping[Port, float]:
        return self.learner.weights(destination)

    def send(
        self, port: Port, message: Message, *, urgent: bool = False, probe: bool = False
    ) -> None:
        self.messages += 1
        receive, back = self.far_ends[port]
        receive(back, message)

    def reconsider(self, destination: int) -> None:
        """The models ask for the weights whenever they need them."""

    def sample(self, ports: object) -> None:
        """The papers' packets belong to no flows."""

    def pin(self, flow: object, destination: int, *ports: Port) -> None:
        raise NotImplementedError("the papers' packets belong to no flows")

    def port_to(self, neighbour: int) -> Port:
        return next(port for port in self.ports if port.router == neighbour)


class InformedNode(IdealNode):
    """For the baseline of precomputed shortest paths: it is told the true distances."""

    def distances(self, destination: int) -> Mapping[Port, int]:
        hops = self.network.hops[destination]
        return {port: 1 + hops[port.router] for port in self.ports}


class IdealNetwork:
    def __init__(self, graph: Graph, algorithm: str, params: Mapping[str, Any], seed: int) -> None:
        self.graph = graph
        self.rng = Random(seed)
        self.now = 0.0
        informed = algorithm == "shortest-path"
        self.hops = dict(nx.all_pairs_shortest_path_length(graph.to_networkx())) if informed else {}
        kind = InformedNode if informed else IdealNode
        self.nodes = [kind(self, number) for number in range(graph.size)]
        learner = learners.find(algorithm)
        settings = convert(params, learner.Params, algorithm)
        for node in self.nodes:
            node.learner = learner(node, settings)
        for a, b, cost in graph.links:
            there, back = (Port(end, "", capacity=inf, delay=cost) for end in (b, a))
            self.nodes[a].far_ends[there] = (self.nodes[b].learner.on_message, back)
            self.nodes[b].far_ends[back] = (self.nodes[a].learner.on_message, there)
        for node in self.nodes:
            self._announce_ports(node)

    def cut(self, a: int, b: int) -> None:
        """Only the two ends find out."""
        for node, neighbour in ((self.nodes[a], b), (self.nodes[b], a)):
            port = node.port_to(neighbour)
            del node.far_ends[port]
            self._announce_ports(node)
            node.learner.on_port_down(port)

    @property
    def messages(self) -> int:
        return sum(node.messages for node in self.nodes)

    def best_port(self, node: int, destination: int) -> Port:
        """The first of those with the highest weight."""
        weights = self.nodes[node].learner.weights(destination)
        return max(weights, key=weights.__getitem__)

    def route(self, source: int, destination: int) -> list[int] | None:
        """The nodes along the best ports, both ends included; None if they form a loop."""
        path = [source]
        while path[-1] != destination:
            if len(path) > self.graph.size:
                return None
            path.append(self.best_port(path[-1], destination).router)
        return path

    def _announce_ports(self, node: IdealNode) -> None:
        node.ports = sorted(node.far_ends, key=lambda port: port.router)
        node.anywhere = dict.fromkeys(node.ports, 1)
        for destination in node.destinations:
            node.learner.weights(destination)
