"""A scenario's traffic: between two ends, along the demand matrix, or along a time series."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from emulation.errors import InputError
from emulation.scenario import schema
from emulation.topology import Demands, Topology, demand_files
from emulation.topology.demands import matrix, scale
from emulation.topology.optimum import optimum
from emulation.traffic.transfers import ENDLESS, Transfer
from protocol.units import Duration

MAX_MATRICES = 1000
SHORTEST_STEP = Duration(0.5)
_LEAST_DEFAULT_STEP = 1.0

Pair = tuple[str, str]


@dataclass(frozen=True)
class Stream:
    """One `[traffic.NAME]`. It has one matrix, unless it replays a time series."""

    topology: Topology
    matrices: Sequence[Demands]  # between routers or hosts; the largest sums to 1
    step: float  # seconds for which each matrix is offered; the last one stays
    pair: Pair | None  # None for a matrix
    flows: int
    port: int

    @cached_property
    def full_load(self) -> float:
        """The bit/s that a load of 100% stands for: what fills the network at its worst time."""
        crossing = (_between_routers(self.topology, each) for each in self.matrices)
        return min((optimum(self.topology, each) for each in crossing if each), default=0.0)

    def total(self, given: schema.Traffic | schema.Send) -> float:
        return given.load * self.full_load if given.load else float(given.rate or 0)


def make_stream(
    topology: Topology, traffic: schema.Traffic, pair: Pair | None, duration: float, port: int
) -> Stream:
    matrices: list[Demands]
    if topology.series and not pair:
        step, matrices = _series(topology, traffic.step, duration)
    elif traffic.step is not None:
        raise InputError("step: needs a folder in network.demands, and no from and to")
    else:
        step, matrices = duration, [{pair: 1.0} if pair else matrix(topology)]
    if not (largest := max(sum(each.values()) for each in matrices)):
        raise InputError("the topology has no two routers that could exchange traffic")
    if not pair:
        matrices = [_between_hosts(topology, each) for each in matrices]
    shares = [scale(each, 1 / largest) for each in matrices]
    return Stream(topology, shares, step, pair, traffic.flows, port)


def make_transfers(
    topology: Topology, traffic: schema.TcpTraffic, pair: Pair | None, duration: float
) -> list[Transfer]:
    stop = duration if traffic.stop is None else float(traffic.stop)
    if stop > duration:
        raise InputError(f"stop: {traffic.stop} is after the end, {Duration(duration)}")
    if traffic.start >= stop:
        raise InputError(f"start: must be before {Duration(stop)}, when the traffic stops")
    if traffic.size is not None and not 1 <= traffic.size < ENDLESS:
        raise InputError("size: expected at least 1B; leave it out for endless transfers")
    pairs = [pair] if pair else list(_between_hosts(topology, matrix(topology)))
    if not 1 <= (count := len(pairs) * traffic.flows) <= schema.MAX_TRANSFERS:
        raise InputError(f"makes {count} transfers, and must make 1 to {schema.MAX_TRANSFERS}")
    size = round(traffic.size or ENDLESS)
    return [Transfer(float(traffic.start), *each, size, stop) for each in pairs] * traffic.flows


def router_of(topology: Topology, end: str) -> str:
    """The router itself, or the one that a host hangs on."""
    return next((host.router for host in topology.hosts if host.name == end), end)


def _series(topology: Topology, step: float | None, duration: float) -> tuple[float, list[Demands]]:
    available = len(demand_files.series_files(topology.series))
    if step is None:
        step = max(duration / min(available, MAX_MATRICES), _LEAST_DEFAULT_STEP)
    if step < SHORTEST_STEP:
        raise InputError(f"step: expected at least {SHORTEST_STEP}")
    count = min(available, math.ceil(duration / step - 1e-6))
    if count > MAX_MATRICES:
        raise InputError(f"step: would play {count} matrices, over the limit of {MAX_MATRICES}")
    matrices = list(itertools.islice(demand_files.series(topology), max(count, 1)))
    if not any(matrices):
        raise InputError(f"the first {count} matrices, all that would be played, are empty")
    return float(step), matrices


def _between_hosts(topology: Topology, demands: Demands) -> Demands:
    """A router's first host sends and receives for it."""
    ends = {host.router: host.name for host in reversed(topology.hosts)}
    return {(ends.get(a, a), ends.get(b, b)): size for (a, b), size in demands.items()}


def _between_routers(topology: Topology, demands: Demands) -> Demands:
    routers = {host.name: host.router for host in topology.hosts}
    moved = (((routers.get(a, a), routers.get(b, b)), size) for (a, b), size in demands.items())
    return {(a, b): size for (a, b), size in moved if a != b}
