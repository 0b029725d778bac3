"""The data plane of Boyan and Littman and of TD-Routing: each node forwards one packet a step."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from math import exp, inf

from emulation.reproduce.ideal import IdealNetwork
from protocol.learners import Learner, Port


@dataclass(slots=True)
class Packet:
    source: int
    destination: int
    born: float
    queued: float
    first_hop: Port | None


@dataclass
class Queues:
    """One unbounded queue for each node. Crossing a link takes one step."""

    network: IdealNetwork
    load: float  # packets injected in a step
    poisson: bool = True  # else exactly `load` of them
    waiting_counts: bool = True  # whether a packet's time in the queue is part of a hop's cost
    random_first_hop: bool = False
    ask_first: bool = False  # full echo consults the neighbours before it decides
    random_ties: bool = False  # for a learner that wishes for several ports; else the first
    max_packets: float = inf  # in the whole network; more are refused
    pairs: Sequence[tuple[int, int]] = ()  # who talks to whom; by default, everyone

    def __post_init__(self) -> None:
        self.pairs = self.pairs or self.network.graph.pairs()
        self.queues: list[deque[Packet]] = [deque() for _ in self.network.nodes]
        self.hops = self.in_flight = 0

    def run(self, steps: int) -> float:
        """The mean delivery time of the packets that arrive meanwhile; NaN if none does."""
        times = [time for _ in range(steps) for time in self.step()]
        return sum(times) / len(times) if times else float("nan")

    def step(self) -> list[float]:
        """Returns the delivery times of the packets that arrived."""
        self._inject()
        network, now = self.network, self.network.now
        times = []
        busy = [
            (node, queue) for node, queue in zip(network.nodes, self.queues, strict=True) if queue
        ]
        for node, queue in busy:
            packet = queue.popleft()
            destination, learner = packet.destination, node.learner
            if self.waiting_counts:
                for port in node.ports:
                    port.queue_delay = now - packet.queued
            port = self._choose(learner, destination)
            port = packet.first_hop or port
            learner.on_packet(packet.source, destination, port)
            if self.ask_first:
                port = self._choose(learner, destination)
            if port.router == destination:
                times.append(now + 1 - packet.born)
            else:
                packet.queued, packet.first_hop = now + 1, None
                self.queues[port.router].append(packet)
        self.hops += len(busy)
        self.in_flight -= len(times)
        network.now += 1
        return times

    def _choose(self, learner: Learner, destination: int) -> Port:
        ports = learner.weights(destination)
        return self.network.rng.choice(list(ports)) if self.random_ties else next(iter(ports))

    def _inject(self) -> None:
        rng, now = self.network.rng, self.network.now
        count = self._poisson() if self.poisson else round(self.load)
        count = int(min(count, self.max_packets - self.in_flight))
        self.in_flight += count
        for source, destination in rng.choices(self.pairs, k=count):
            ports = self.network.nodes[source].ports
            first_hop = rng.choice(ports) if self.random_first_hop else None
            self.queues[source].append(Packet(source, destination, now, now, first_hop))

    def _poisson(self) -> int:
        count, product, floor = 0, self.network.rng.random(), exp(-self.load)
        while product > floor:
            count += 1
            product *= self.network.rng.random()
        return count
