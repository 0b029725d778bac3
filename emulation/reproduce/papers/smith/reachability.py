"""The model of Smith et al.: ants fill the tables, and then packets walk the frozen tables.

That packets keep to the ports that τ admits is inferred from sections 3 and 5.4. The paper gives no
λ or f, so we take 0.05 and f(c) = c. Our Waxman networks have links of cost 1, and are not BRITE's.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from random import Random
from typing import Any

from emulation.reproduce.ideal import Graph, IdealNetwork
from protocol.learners import Port
from protocol.learners.ants import UniformAnts, shares

ANT_INTERVAL = 0.01  # the paper's, and the learners' default
ANTS_A_TICK = 10
TTL = 255
NEGLIGIBLE = 0.02  # a port less likely than this is no choice; the paper gives no bound

# What the learners add for real networks, switched off.
AS_PUBLISHED: dict[str, dict[str, Any]] = {
    "ants-uniform": {"max_rate": 10**9},
    "ants-regular": {"max_rate": 10**9, "explore": 0.0},
    "ants-model": {"max_rate": 10**9, "explore": 0.0, "memory": 0},
}

Split = dict[int, float]  # by neighbour

Tables = dict[tuple[int, int], dict[int | None, Split]]
"""For a node and a destination, and the node that a packet came from (None at its source)."""


def explore(network: IdealNetwork, ants: int) -> IdealNetwork:
    """Every node launches this many."""
    for _ in range(ants // ANTS_A_TICK):
        network.now += ANTS_A_TICK * ANT_INTERVAL
        for node in network.nodes:
            node.learner.on_tick()
    return network


def plain(kind: str, graph: Graph, ants: int, seed: int, **params: Any) -> IdealNetwork:
    """`ants-uniform` or `ants-regular`, which have no phases."""
    return explore(IdealNetwork(graph, kind, AS_PUBLISHED[kind] | params, seed), ants)


def uncontrolled(graph: Graph, ants: int, seed: int, **params: Any) -> IdealNetwork:
    settings = AS_PUBLISHED["ants-model"] | {"uncontrolled": "1000h"} | params
    return explore(IdealNetwork(graph, "ants-model", settings, seed), ants)


def controlled(first_phase: IdealNetwork, ants: int, seed: int, **params: Any) -> IdealNetwork:
    """Goes on from a copy of the first phase, so that one such phase serves every τ."""
    settings = AS_PUBLISHED["ants-model"] | {"uncontrolled": "0s"} | params
    network = IdealNetwork(first_phase.graph, "ants-model", settings, seed)
    for old, new in zip(first_phase.nodes, network.nodes, strict=True):
        twin = dict(zip(old.ports, new.ports, strict=True))
        for destination in new.destinations:
            table = old.learner.table(destination)
            new.learner.restore(destination, {twin[port]: row for port, row in table.items()})
    return explore(network, ants)


def tables(network: IdealNetwork, phi: int = 0, *, like_ants: bool = True) -> Tables:
    """Packets keep to the ports that the model admits, and turn back only at a dead end.

    Both are inferences. Where the model admits no way on, a packet takes any, as in the daemon.
    Sent back as an ant is, it could bounce for ever, and in the paper every packet arrives.
    Without `like_ants` they go by the probabilities alone, as section 5.3 could also be read.
    """

    def split(probabilities: Mapping[Port, float]) -> Split:
        return {port.router: p for port, p in shares(probabilities, phi, NEGLIGIBLE).items()}

    found: Tables = {}
    for number, destination in network.graph.pairs():
        node = network.nodes[number]
        assert isinstance(node.learner, UniformAnts)
        everything = node.learner.rows[destination].p
        usable = node.learner.usable(destination) if like_ants else everything
        splits = found[number, destination] = {None: split(usable or everything)}
        for arrival in node.ports:
            others = {port: p for port, p in everything.items() if port is not arrival and p}
            onward = {port: p for port, p in others.items() if port in usable} or others
            splits[arrival.router] = split(onward or {arrival: 1.0}) if like_ants else splits[None]
    return found


@dataclass
class Walks:
    """What became of the packets."""

    packets: int = 0
    delivered: int = 0
    with_choice: int = 0
    loops: Counter[int] = field(default_factory=Counter)  # packets, by the loops that they met
    paths: dict[tuple[int, int], Counter[tuple[int, ...]]] = field(default_factory=dict)

    @property
    def success(self) -> float:
        return self.delivered / self.packets

    @property
    def multipath(self) -> float:
        return self.with_choice / self.packets

    @property
    def looped(self) -> float:
        return 1 - self.loops[0] / self.packets


def walk(
    routes: Tables,
    packets: int,
    seed: int,
    *,
    absorb: bool = False,
    pairs: Sequence[tuple[int, int]] = (),
) -> Walks:
    """Send `packets` between each pair. With `absorb`, one that returns to its source is lost."""
    rng, walks = Random(seed), Walks()
    for source, destination in pairs or routes:
        taken = walks.paths[source, destination] = Counter()
        for _ in range(packets):
            path, stack, loops, choice = [source], [source], 0, False
            while path[-1] != destination and len(path) <= TTL:
                split = routes[path[-1], destination][path[-2] if len(path) > 1 else None]
                choice = choice or len(split) > 1
                node = _draw(split, rng)
                path.append(node)
                if absorb and node == source:
                    break
                if node in stack:
                    loops += 1
                    del stack[stack.index(node) :]
                stack.append(node)
            walks.packets += 1
            walks.with_choice += choice
            walks.loops[loops] += 1
            if path[-1] == destination:
                walks.delivered += 1
                taken[tuple(path)] += 1
    return walks


def _draw(split: Mapping[int, float], rng: Random) -> int:
    left = rng.random()
    for node, share in split.items():
        left -= share
        if left < 0:
            return node
    return node
