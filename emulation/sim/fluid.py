"""The data plane, as a fluid: rates split by the installed shares, and queues fill and overflow."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from random import Random

from emulation.sim.network import PACKET_BYTES, STEP, Host, Totals, Wire
from emulation.sim.transfers import TTL, Transfer, share_out

TRICKLE = 1.0  # bit/s, below which traffic in a loop is not followed further


@dataclass(frozen=True)
class Flow:
    """What became of the demands in the latest step."""

    offered: float = 0.0  # bit/s
    delivered: float = 0.0
    mean_hops: float = 0.0
    busiest: float = 0.0  # the highest load offered to a link, as a share of its rate
    delay: float = 0.0  # seconds, one way: the mean over what was delivered

    @property
    def loss(self) -> float:
        return max(1 - self.delivered / self.offered, 0.0) if self.offered else 0.0


class Fluid:
    def __init__(self, wires: Sequence[Wire], rng: Random) -> None:
        self._wires = wires
        self._rng = rng
        self.demands: dict[Host, dict[Host, float]] = {}  # by destination, then by source
        self.transfers: list[Transfer] = []

    def step(self) -> Flow:
        for wire in self._wires:
            wire.offered = 0.0
        delivered = hop_bits = delay_bits = 0.0
        for destination, sources in self.demands.items():
            front: Mapping[Host, float] = sources
            splits: dict[Host, dict[Wire, float]] = {}
            ages: dict[Host, float] = {}
            for hops in range(1, TTL):
                front, ages = self._advance(front, ages, destination.id, splits)
                delay_bits += ages.pop(destination, 0.0)
                arrived = front.pop(destination, 0.0)
                delivered, hop_bits = delivered + arrived, hop_bits + hops * arrived
                if not front:
                    break
        share_out(self.transfers)
        for wire in self._wires:
            wire.flows = {}
            self._queue(wire)
        for transfer in self.transfers:
            for wire in transfer.path:
                wire.flows[transfer.flow] = transfer.rate
        return Flow(
            sum(sum(sources.values()) for sources in self.demands.values()),
            delivered,
            hop_bits / delivered if delivered else 0.0,
            max((wire.offered / wire.rate for wire in self._wires), default=0.0),
            delay_bits / delivered if delivered else 0.0,
        )

    def sample(self, destination: Host, source: Host) -> list[Wire]:
        """The way of one packet."""
        path: list[Wire] = []
        while source is not destination and len(path) < TTL:
            split = source.forwarding(destination.id)
            if not split:
                break
            path += self._rng.choices(list(split), list(split.values()))
            source = path[-1].receiver
        return path

    def _advance(
        self,
        front: Mapping[Host, float],
        ages: Mapping[Host, float],
        destination: int,
        splits: dict[Host, dict[Wire, float]],
    ) -> tuple[dict[Host, float], dict[Host, float]]:
        """One hop further. `ages` has each rate of `front`, times its mean delay so far."""
        ahead: dict[Host, float] = {}
        aged: dict[Host, float] = {}
        for host, rate in front.items():
            age = ages.get(host, 0.0) / rate
            if host not in splits:
                splits[host] = host.forwarding(destination)
            for wire, share in splits[host].items():
                wire.offered += rate * share
                if (passing := rate * share * wire.passes) > TRICKLE:
                    receiver = wire.receiver
                    ahead[receiver] = ahead.get(receiver, 0.0) + passing
                    aged[receiver] = aged.get(receiver, 0.0) + passing * (age + wire.latency)
        return ahead, aged

    def _queue(self, wire: Wire) -> None:
        # Packets arrive at random, so a router's counters are as noisy as a Poisson count.
        mean = wire.offered * STEP / 8
        arriving = max(self._rng.gauss(mean, math.sqrt(mean * PACKET_BYTES)), 0.0) if mean else 0.0
        old = wire.before = wire.totals
        if not arriving and not old.backlog:
            wire.overflow = 0.0
            return
        sent = min(old.backlog + arriving, wire.rate * STEP / 8)
        backlog = min(old.backlog + arriving - sent, wire.link.queue * PACKET_BYTES)
        dropped = old.backlog + arriving - sent - backlog
        wire.overflow = dropped / arriving if arriving else 0.0
        arrived = sent * wire.survives(PACKET_BYTES)
        wire.totals = Totals(
            backlog,
            old.offered + arriving,
            old.sent + sent,
            old.dropped + dropped,
            old.arrived + arrived,
        )
