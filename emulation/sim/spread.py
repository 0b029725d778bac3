"""How the demands spread over the wires, hop by hop, for all destinations at once."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from emulation.sim.network import PACKET_BYTES, Host, Wire
from emulation.sim.transfers import TTL
from protocol.shared.effects import NextHops

TRICKLE = 1.0  # bit/s, below which traffic in a loop is not followed further

Rates = Mapping[Host, Mapping[Host, float]]  # by destination, then by source
Floats = NDArray[np.float64]


class Load(NamedTuple):
    offered: list[float]  # bit/s, for each wire
    paced: list[float]  # of those, what an overloaded wire before it has spaced evenly


class Delivery(NamedTuple):
    delivered: float  # bit/s
    hop_bits: float  # each delivered rate, times its hops
    delay_bits: float  # and times its delay


class _Hops(NamedTuple):
    """The next hops in use: each one's wire, its share, and the cells that it joins."""

    wires: NDArray[np.intp]
    shares: Floats
    here: NDArray[np.intp]
    there: NDArray[np.intp]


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
        self._served = np.ones(len(wires))  # the share of its load that each wire has the rate for
        self._carriers: list[bool] = []
        self._routes: dict[Host, list[NextHops | None]] = {host: [] for host in senders}

    def load(self) -> Load:
        """Once a step. What lies behind an overloaded wire follows from its load a step ago."""
        hops, had_room = self._hops(), self._served == 1
        found = self._load(hops)
        # Or the wires behind a newly overloaded one would fill for a step, and might never drain.
        return self._load(hops) if np.any(had_room & (self._served < 1)) else found

    def deliver(self) -> Delivery:
        """What is queued counts as delivered, and only what a queue has dropped as lost."""
        hops = self._hops()
        passes = hops.shares * np.array([wire.passes for wire in self._wires])[hops.wires]
        latency = np.array([wire.latency for wire in self._wires])[hops.wires]
        # The rate in each cell after so many hops, and that rate times its mean delay so far.
        front, ages = self._sent, np.zeros(len(self._sent))
        delivered = hop_bits = delay_bits = 0.0
        for count in range(1, TTL):
            rates = front[hops.here]
            followed = passes * (rates * passes > TRICKLE)
            if not np.count_nonzero(followed):
                break
            front = _sums(hops.there, followed * rates, len(front))
            ages = _sums(hops.there, followed * (ages[hops.here] + rates * latency), len(front))
            arrived = sum(front[self._ends].tolist())
            delivered, hop_bits = delivered + arrived, hop_bits + count * arrived
            delay_bits += sum(ages[self._ends].tolist())
            front[self._ends] = 0.0
        return Delivery(delivered, hop_bits, delay_bits)

    def _hops(self) -> _Hops:
        self._read_routes()
        rows, columns = np.nonzero(self._shares)
        here = rows * self._width + self._senders[columns]
        there = rows * self._width + self._receivers[columns]
        return _Hops(columns, self._shares[rows, columns], here, there)

    def _load(self, hops: _Hops) -> Load:
        """An overloaded wire passes on just its rate, evenly, whether its queue fills or drops."""
        survives = np.array([wire.up * wire.survives(PACKET_BYTES) for wire in self._wires])
        passes = hops.shares * (survives * self._served)[hops.wires]
        offered = unpaced = self._carried(hops, passes)
        if np.any(self._served < 1):
            unpaced = self._carried(hops, passes * (self._served == 1)[hops.wires])
        rates = np.array([wire.rate for wire in self._wires])
        self._served = rates / np.maximum(offered, rates)
        return Load(offered.tolist(), (offered - unpaced).tolist())

    def _carried(self, hops: _Hops, passes: Floats) -> Floats:
        """The bit/s that reach each wire."""
        front, forwarded = self._sent, np.zeros(len(passes))
        for _ in range(1, TTL):
            rates = front[hops.here]
            forwarded += rates
            followed = rates * passes * (rates * passes > TRICKLE)
            if not np.count_nonzero(followed):
                break
            front = _sums(hops.there, followed, len(front))
            front[self._ends] = 0.0
        return _sums(hops.wires, forwarded * hops.shares, len(self._wires))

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


def _sums(places: NDArray[np.intp], values: Floats, size: int) -> Floats:
    """Unlike a matrix product, it adds in the same order on every machine."""
    return np.bincount(places, values, size).astype(float, copy=False)
