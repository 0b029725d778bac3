"""The call-level model of the RLTE paper: Poisson requests, instant signalling, no packets."""

import heapq
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from random import Random
from typing import NamedTuple

from emulation.errors import InputError
from emulation.topology.model import Topology
from protocol.circuits.choosers.base import Call
from protocol.node import Port


class Request(NamedTuple):
    time: float
    holding: float
    source: int
    call: Call


@dataclass(frozen=True)
class Workload:
    """Requests between pairs drawn by weight. Times are in the paper's unnamed unit."""

    pairs: Mapping[tuple[str, str], float]
    rate: float  # requests in a time unit, of all sources together
    holding: float  # mean
    bandwidth: tuple[float, float]  # uniform between these
    max_delay: Mapping[str, float]  # by source; none if absent

    def requests(self, ids: Mapping[str, int], seed: int) -> Iterator[Request]:
        """Endless, and the same for every method that is given this seed."""
        rng = Random(f"requests {seed}")
        pairs, weights = list(self.pairs), list(itertools.accumulate(self.pairs.values()))
        time = 0.0
        while True:
            time += rng.expovariate(self.rate)
            ((a, b),) = rng.choices(pairs, cum_weights=weights)
            call = Call(ids[b], rng.uniform(*self.bandwidth), self.max_delay.get(a, math.inf))
            yield Request(time, rng.expovariate(1 / self.holding), ids[a], call)


class Network:
    """Routers are numbers, and each direction of a link is a `Port` with a residual bandwidth."""

    def __init__(self, topology: Topology, reservable: float = 1.0) -> None:
        if topology.switches:
            raise InputError(f"{topology.name}: calls cannot be simulated on a shared LAN")
        self.ids = {name: number for number, name in enumerate(topology.routers)}
        self.reservable = reservable  # of each link
        self.residual: list[dict[Port, float]] = [{} for _ in topology.routers]
        for index, link in enumerate(topology.links):
            for a, b in ((link.a, link.b), (link.b, link.a)):
                port = Port(self.ids[b], f"eth{index}", capacity=link.rate, delay=link.delay)
                self.residual[self.ids[a]][port] = link.rate * reservable
        self._held: list[tuple[float, int, int, float, Sequence[Port]]] = []
        self._serial = itertools.count()
        self._distances: dict[tuple[int, int], dict[Port, int]] = {}

    def distances(self, router: int, destination: int) -> dict[Port, int]:
        """What neighbours would announce: one hop more than their own distance."""
        if (router, destination) not in self._distances:
            hops = {destination: 0}
            queue = [destination]
            for near in queue:
                for port in self.residual[near]:
                    if port.router not in hops:
                        hops[port.router] = hops[near] + 1
                        queue.append(port.router)
            for each, ports in enumerate(self.residual):
                self._distances[each, destination] = {
                    port: hops[port.router] + 1 for port in ports if port.router in hops
                }
        return self._distances[router, destination]

    def advance(self, time: float) -> None:
        while self._held and self._held[0][0] <= time:
            _, _, source, bandwidth, path = heapq.heappop(self._held)
            self._book(source, path, -bandwidth)

    def reserve(self, request: Request, path: Sequence[Port]) -> bool:
        """Hold the path for the request if it truly fits, whatever its chooser believed."""
        call = request.call
        if sum(port.delay for port in path) > call.delay_left or self.first_full(request, path):
            return False
        self._book(request.source, path, call.bandwidth)
        end = request.time + request.holding
        heapq.heappush(self._held, (end, next(self._serial), request.source, call.bandwidth, path))
        return True

    def first_full(self, request: Request, path: Sequence[Port]) -> Port | None:
        hops = self._hops(request.source, path)
        return next((p for ports, p in hops if ports.get(p, 0.0) < request.call.bandwidth), None)

    def cut(self, a: str, b: str) -> None:
        """Calls that crossed the link keep their other links until they end."""
        for near, far in ((self.ids[a], self.ids[b]), (self.ids[b], self.ids[a])):
            self.residual[near] = {p: r for p, r in self.residual[near].items() if p.router != far}
        self._distances.clear()

    def _hops(self, source: int, path: Sequence[Port]) -> Iterator[tuple[dict[Port, float], Port]]:
        for port in path:
            yield self.residual[source], port
            source = port.router

    def _book(self, source: int, path: Sequence[Port], bandwidth: float) -> None:
        for ports, port in self._hops(source, path):
            if port in ports:
                ports[port] -= bandwidth


class Method(ABC):
    """A way to find paths in a network."""

    def __init__(self, network: Network) -> None:
        self.network = network

    @abstractmethod
    def find(self, request: Request) -> Sequence[Port] | None: ...

    def advance(self, time: float) -> None:
        self.network.advance(time)

    def offer(self, requests: Iterator[Request], count: int) -> bytes:
        """Offer the next `count` requests. Returns a byte for each: 1 if it was blocked."""
        blocked = bytearray()
        for request in itertools.islice(requests, count):
            self.advance(request.time)
            path = self.find(request)
            blocked.append(path is None or not self.network.reserve(request, path))
        return bytes(blocked)
