"""Model-based ants (Smith et al.): routers learn which ports only bring their ants back.

After the first phase, ants take only the eligible ports: those with returned / sent < τ. At a leaf,
or where no other port is eligible, an ant is sent back. A source with no eligible port uses any.
With r the lowest returned / sent among a router's ports, adaptive τ = 1 − tolerance × (1 − r).
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from msgspec import Meta

from protocol.learners.ants import RegularParameters, UniformAnts
from protocol.learners.limits import Fraction, PositiveFraction
from protocol.learners.messages import Ant
from protocol.node import Node, Port
from protocol.units import Duration
from protocol.wire.codec import MAX_COST

INTERFACE_NUMBERS = 1 << 16


class ModelParameters(RegularParameters, frozen=True, kw_only=True):
    tau: Fraction | Literal["adaptive"] = "adaptive"  # τ
    tolerance: PositiveFraction = 0.5  # adaptive τ: the part of the best arrival rate that will do
    filter_data: bool = True  # whether data, like the ants, keeps to the eligible ports
    uncontrolled: Duration = Duration(10.0)  # the length of the first phase
    memory: Annotated[int, Meta(ge=0)] = 32  # ants that a statistic looks back over; 0 for all


@dataclass(slots=True)
class Statistic:
    """Our ants for one destination through one port. One that is lost counts as having arrived."""

    sent: float = 0.0
    returned: float = 0.0

    @property
    def ratio(self) -> float:
        return self.returned / self.sent if self.sent else 0.0


class ModelAnts(UniformAnts):
    """Model-based ants (Smith et al.): uniform ants that learn to keep out of loops."""

    name = "ants-model"
    Params = ModelParameters

    def __init__(self, node: Node, params: Any) -> None:
        super().__init__(node, params)
        self._controlled_from = node.now + params.uncontrolled
        self._statistics: dict[int, dict[Port, Statistic]] = {}
        self._eligible: dict[int, list[Port]] = {}  # a cache
        self._numbers: dict[Port, int] = {}
        self._last_number = 0

    def first_hop(self, destination: int) -> Port:
        # Only our own ants make statistics, so a shunned port needs a few to clear its name.
        if self.node.now < self._controlled_from or self.node.rng.random() < self.params.explore:
            return super().first_hop(destination)
        eligible = self.eligible(destination)
        return self.node.rng.choice(eligible) if eligible else super().first_hop(destination)

    def next_hop(self, destination: int, arrival: Port) -> Port:
        if self.node.now < self._controlled_from:
            return super().next_hop(destination, arrival)
        return self.any_but(arrival, self.eligible(destination))

    def usable(self, destination: int) -> Mapping[Port, float]:
        """The statistics are "a discriminant function" for the routing table (section 3)."""
        p = super().usable(destination)
        if not self.params.filter_data or self.node.now < self._controlled_from:
            return p
        return {port: p[port] for port in self.eligible(destination) if p.get(port)}

    def eligible(self, destination: int) -> list[Port]:
        """The ports from which less than τ of our ants have returned."""
        if destination not in self._eligible:
            tau, known = self.threshold(destination), self._statistics.get(destination, {})
            self._eligible[destination] = [
                port for port in self.node.ports if port not in known or known[port].ratio < tau
            ]
        return self._eligible[destination]

    def threshold(self, destination: int) -> float:
        """τ. Adaptive, it admits the ports whose ants arrive nearly as often as the best one's."""
        if self.params.tau != "adaptive":
            return float(self.params.tau)
        known = self._statistics.get(destination, {})
        best = min((statistic.ratio for statistic in known.values()), default=0.0)
        return float(1 - self.params.tolerance * (1 - best))

    def launched(self, destination: int, port: Port) -> int:
        statistic = self._statistics.setdefault(destination, {}).setdefault(port, Statistic())
        if self.params.memory:
            kept = 1 - 1 / self.params.memory
            statistic.sent *= kept
            statistic.returned *= kept
        statistic.sent += 1
        self._eligible.pop(destination, None)
        if port not in self._numbers:
            # A fresh number, so that an ant in flight is not blamed on a later port.
            self._last_number = (self._last_number + 1) % INTERFACE_NUMBERS
            self._numbers[port] = self._last_number
        return self._numbers[port]

    def returned(self, ant: Ant) -> None:
        for port, statistic in self._statistics.get(ant.destination, {}).items():
            if self._numbers.get(port) == ant.interface:
                statistic.returned = min(statistic.returned + 1, statistic.sent)
                self._eligible.pop(ant.destination, None)

    def on_port_down(self, port: Port) -> None:
        super().on_port_down(port)
        self._numbers.pop(port, None)
        self._eligible.clear()
        for known in self._statistics.values():
            known.pop(port, None)

    def on_destination_lost(self, destination: int) -> None:
        super().on_destination_lost(destination)
        self._statistics.pop(destination, None)
        self._eligible.pop(destination, None)

    def table(self, destination: int) -> Mapping[Port, Mapping[str, float]]:
        tau, known = self.threshold(destination), self._statistics.get(destination, {})
        table = {}
        for port, values in super().table(destination).items():
            statistic = known.get(port, Statistic())
            table[port] = dict(values, sent=statistic.sent, returned=statistic.returned, tau=tau)
        return table

    def restore(self, destination: int, table: Mapping[Port, Mapping[str, float]]) -> None:
        super().restore(destination, table)
        if destination not in self.rows:
            return
        for port, values in table.items():
            sent, returned = values.get("sent", 0.0), values.get("returned", 0.0)
            if sent and 0 <= returned <= sent <= MAX_COST:
                self._statistics.setdefault(destination, {})[port] = Statistic(sent, returned)
        self._eligible.pop(destination, None)
