"""The data plane, as a fluid: rates split by the installed shares, and queues fill and overflow."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from random import Random

from emulation.sim.network import PACKET_BYTES, STEP, Host, Totals, Wire
from emulation.sim.spread import Rates, Spread
from emulation.sim.transfers import TTL, Transfer, share_out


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
        self._spread = Spread(wires, {})
        self.transfers: list[Transfer] = []

    @property
    def demands(self) -> Rates:
        return self._spread.demands

    @demands.setter
    def demands(self, demands: Rates) -> None:
        self._spread = Spread(self._wires, demands)

    def step(self) -> Flow:
        offered, paced = self._spread.load()
        delivered, hop_bits, delay_bits = self._spread.deliver()
        for wire, rate in zip(self._wires, offered, strict=True):
            wire.offered = rate
        share_out(self.transfers)
        for wire, rate in zip(self._wires, paced, strict=True):
            wire.flows = {}
            self._queue(wire, rate)
        for transfer in self.transfers:
            for wire in transfer.path:
                wire.flows[transfer.flow] = transfer.rate
        return Flow(
            self._spread.total,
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

    def _queue(self, wire: Wire, paced: float) -> None:
        # Packets that nothing has paced arrive at random, as noisy as a Poisson count.
        mean = wire.offered * STEP / 8
        noise = math.sqrt(max(wire.offered - paced, 0.0) * STEP / 8 * PACKET_BYTES)
        arriving = max(self._rng.gauss(mean, noise), 0.0) if mean else 0.0
        old = wire.before = wire.totals
        if not arriving and not old.backlog:
            wire.overflow = 0.0
            return
        sent = min(old.backlog + arriving, wire.rate * STEP / 8)
        backlog = min(old.backlog + arriving - sent, wire.link.queue * PACKET_BYTES)
        dropped = old.backlog + arriving - sent - backlog
        wire.overflow = min(dropped / mean, 1.0) if mean else 0.0  # it is applied to the mean
        arrived = sent * wire.survives(PACKET_BYTES)
        wire.totals = Totals(
            backlog,
            old.offered + arriving,
            old.sent + sent,
            old.dropped + dropped,
            old.arrived + arrived,
        )
