"""How the demands spread over the wires, hop by hop, for all destinations at once."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from emulation.sim.network import Host, Wire
from emulation.sim.transfers import TTL
from protocol.shared.effects import NextHops

TRICKLE = 1.0  # bit/s, below which traffic in a loop is not followed further

Rates = Mapping[Host, Mapping[Host, float]]  # by destination, then by source


class Outcome(NamedTuple):
    offered: list[float]  # bit/s, for each wire
    delivered: float
    hop_bits: float  # each delivered rate, times its hops
    delay_bits: float  # and times its delay


class Spread:
    """For one set of demands. It reads a host's split again only when its route has changed."""

    def __init__(self, wires: Sequence[Wire], demands: Rates) -> None:
        self.demands = demands
        self.total = sum(sum(sources.values()) for sources in demands.values())
        self._wires = wires
        self._destinations = [host.id for host in demands]
        senders = dict.fromkeys(wire.sender for wire in wires)
        hosts = {**senders, **demands, **{s: None for each in demands.values() for s in each}}
        place = {host: index for index, host in enumerate(hosts)}
        self._column = {wire: index for index, wire in enumerate(wires)}
        self._senders = np.array([place[wire.sender] for wire in wires], int)
        self._receivers = np.array([place[wire.receiver] for wire in wires], int)
        # A cell is a destination at a host, and is numbered row by row.
        self._width = len(hosts)
        self._sent = np.zeros(len(demands) * self._width)
        for row, sources in enumerate(demands.values()):
            for source, rate in sources.items():
                self._sent[row * self._width + place[source]] = rate
        self._ends = np.array([row * self._width + place[d] for row, d in enumerate(demands)], int)
        self._shares = np.zeros((len(demands), len(wires)))
        self._carriers: list[bool] = []
        self._routes: dict[Host, list[NextHops | None]] = {host: [] for host in senders}

    def follow(self) -> Outcome:
        self._read_routes()
        rows, columns = np.nonzero(self._shares)
        shares = self._shares[rows, columns]
        here = rows * self._width + self._senders[columns]
        there = rows * self._width + self._receivers[columns]
        passes = shares * np.array([wire.passes for wire in self._wires])[columns]
        latency = np.array([wire.latency for wire in self._wires])[columns]
        # The rate in each cell after so many hops, and that rate times its mean delay so far.
        front, ages = self._sent, np.zeros(len(self._sent))
        forwarded = np.zeros(len(shares))
        delivered = hop_bits = delay_bits = 0.0
        for hops in range(1, TTL):
            rates = front[here]
            forwarded += rates
            followed = passes * (rates * passes > TRICKLE)
            if not np.count_nonzero(followed):
                break
            front = _sums(there, followed * rates, len(front))
            ages = _sums(there, followed * (ages[here] + rates * latency), len(front))
            arrived = sum(front[self._ends].tolist())
            delivered, hop_bits = delivered + arrived, hop_bits + hops * arrived
            delay_bits += sum(ages[self._ends].tolist())
            front[self._ends] = 0.0
        by_wire = _sums(columns, forwarded * shares, len(self._wires))
        return Outcome(by_wire.tolist(), delivered, hop_bits, delay_bits)

    def _read_routes(self) -> None:
        carriers = [wire.up for wire in self._wires]
        is_rewired, self._carriers = carriers != self._carriers, carriers
        for host, known in self._routes.items():
            routes = list(map(host.routes.get, self._destinations))
            if is_rewired or routes != known:
                self._routes[host] = routes
                for row, route in enumerate(routes):
                    if is_rewired or route is not known[row]:
                        self._read_split(host, row)

    def _read_split(self, host: Host, row: int) -> None:
        split, shares = host.forwarding(self._destinations[row]), self._shares[row]
        for wire in host.wires.values():
            shares[self._column[wire]] = split.get(wire, 0.0)


def _sums(places: NDArray[np.intp], values: NDArray[np.float64], size: int) -> NDArray[np.float64]:
    """Unlike a matrix product, it adds in the same order on every machine."""
    return np.bincount(places, values, size).astype(float, copy=False)
