"""Regular and uniform ants, as Smith et al. describe them, and the base of the model-based ones.

Every router sends ants to the others. An ant that arrives by a port makes that port a likelier
way back to the ant's source, the more so the cheaper its journey was.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

from msgspec import Meta

from protocol.learners.base import Learner, Parameters
from protocol.learners.limits import Fraction, PositiveFraction, require_positive
from protocol.learners.messages import Ant
from protocol.learners.shortest_path import nearest
from protocol.node import Node, Port
from protocol.shared.bucket import Bucket
from protocol.units import Duration
from protocol.wire.codec import MAX_COST, Message

CHEAPEST_AGEING = 1.002  # for each ant, so that the cost of a path that is gone is forgotten
MATERIAL_CHANGE = 0.1  # of a share
REVIEW_INTERVAL = 1.0  # seconds between looks at whether routes should follow the probabilities


class AntParameters(Parameters, frozen=True, kw_only=True):
    learning_rate: PositiveFraction = 0.05  # λ
    cost_exponent: Annotated[float, Meta(ge=0, le=16)] = 1.0  # f(c) = (c / cheapest) ** this
    phi: Annotated[int, Meta(ge=0)] = 0  # φ, the most next hops in a route; 0 for all
    subpaths: bool = True  # whether an ant teaches the routers that it only passes through
    min_share: Annotated[float, Meta(ge=0, le=0.5)] = 0.02  # less likely ports carry no traffic
    ant_interval: Duration = Duration(0.01)  # between this router's ants
    max_rate: Annotated[int, Meta(ge=1, le=10**9)] = 1000  # ants a second, ours and passing ones
    hop_limit: Annotated[int, Meta(ge=1, le=255)] = 255  # the hops that each ant may make

    def __post_init__(self) -> None:
        require_positive(ant_interval=self.ant_interval)


class RegularParameters(AntParameters, frozen=True, kw_only=True):
    explore: Fraction = 0.05  # the share of our ants that leave by any port at all


@dataclass(slots=True)
class Row:
    """One destination's line of the routing table."""

    p: dict[Port, float]  # sums to 1
    nearest: dict[Port, float]  # the fewest-hop ports that `p` was begun from
    wished: Mapping[Port, float]  # what `weights` last said
    cheapest: float = MAX_COST  # of the recent ants from there


def shares(probabilities: Mapping[Port, float], phi: int, least: float) -> dict[Port, float]:
    """The φ likeliest ports, less the negligible ones, scaled up to sum to 1."""
    ranked = sorted(probabilities, key=probabilities.__getitem__, reverse=True)[: phi or None]
    floor = least * sum(probabilities.values())
    kept = ranked[:1] + [port for port in ranked[1:] if probabilities[port] > floor]
    total = sum(probabilities[port] for port in kept)
    return {port: probabilities[port] / total for port in kept}


class UniformAnts(Learner):
    """Uniform ants: ants wander at random, and traffic splits by what their journeys cost."""

    name = "ants-uniform"
    Params: ClassVar[type[Parameters]] = AntParameters

    def __init__(self, node: Node, params: Any) -> None:
        super().__init__(node, params)
        self.rows: dict[int, Row] = {}
        self._last_tick = self._last_review = node.now
        self._owed = 0.0  # ants due to be launched
        self._allowance = Bucket()

    def weights(self, destination: int) -> Mapping[Port, float]:
        row = self._current_row(destination)
        if row is None:
            return {}
        # Chance alone moves the probabilities a little, which is not worth a kernel write.
        if self._has_drifted(destination):
            row.wished = self._shares(destination)
        return row.wished

    def first_hop(self, destination: int) -> Port:
        return self.node.rng.choice(list(self.node.ports))

    def next_hop(self, destination: int, arrival: Port) -> Port:
        return self.any_but(arrival, list(self.node.ports))

    def any_but(self, arrival: Port, ports: Sequence[Port]) -> Port:
        """One of `ports` at random, and back the way it came only if there is no other."""
        onward = [port for port in ports if port is not arrival]
        return onward[int(self.node.rng.random() * len(onward))] if onward else arrival

    def usable(self, destination: int) -> Mapping[Port, float]:
        """The probabilities of the ports that data may take. There may be none."""
        return self.rows[destination].p

    def launched(self, destination: int, port: Port) -> int:
        """Note that an ant of ours leaves; returns the interface number that it is to carry."""
        return 0

    def returned(self, ant: Ant) -> None:
        """An ant of ours came back."""

    def on_message(self, port: Port, message: Message) -> None:
        if type(message) is not Ant:
            return
        source, destination, cost, interface, hops_left = message
        if source == self.node.id:
            self.returned(message)
            return
        cost = min(cost + port.queue_delay + port.transit_time, MAX_COST)
        onward = destination in self.rows
        if not onward and not self.node.is_local(destination):
            return
        if self.params.subpaths or not onward:
            self._reinforce(source, port, cost)
        if onward and hops_left and self._allowance.take(self.node.now, self.params.max_rate):
            ant = Ant(source, destination, cost, interface, hops_left - 1)
            self.node.send(self.next_hop(destination, port), ant)

    def on_tick(self) -> None:
        now, max_rate = self.node.now, self.params.max_rate
        elapsed, self._last_tick = min(now - self._last_tick, 1.0), now
        if self.rows:
            # A wandering ant passes about half of the routers, so at this pace the ants of all
            # routers together use about half of each one's allowance.
            self._owed += elapsed * min(1 / self.params.ant_interval, max_rate / len(self.rows))
            count, self._owed = divmod(self._owed, 1)
            self._launch(int(count))
        if now - self._last_review >= REVIEW_INTERVAL:
            self._last_review = now
            for destination in list(filter(self._has_drifted, self.rows)):
                self.node.reconsider(destination)

    def on_port_down(self, port: Port) -> None:
        for destination, row in list(self.rows.items()):
            if port in row.p:
                others = self.node.distances(destination).items()
                self._fit(destination, {other: hops for other, hops in others if other is not port})

    def on_destination_lost(self, destination: int) -> None:
        self.rows.pop(destination, None)

    def table(self, destination: int) -> Mapping[Port, Mapping[str, float]]:
        row = self._current_row(destination)
        return {port: {"probability": p} for port, p in row.p.items()} if row else {}

    def restore(self, destination: int, table: Mapping[Port, Mapping[str, float]]) -> None:
        if row := self._current_row(destination):
            saved = {port: table.get(port, {}).get("probability", 0.0) for port in row.p}
            if all(0 <= p <= 1 for p in saved.values()) and (total := sum(saved.values())):
                row.p = {port: p / total for port, p in saved.items()}

    def _launch(self, count: int) -> None:
        for destination in self.node.rng.choices(list(self.rows), k=count):
            if not self._allowance.take(self.node.now, self.params.max_rate):
                return
            port = self.first_hop(destination)
            interface = self.launched(destination, port)
            ant = Ant(self.node.id, destination, 0.0, interface, self.params.hop_limit - 1)
            self.node.send(port, ant)

    def _reinforce(self, source: int, port: Port, cost: float) -> None:
        """p_k = (p_k + Δp) / (1 + Δp) and p_j = p_j / (1 + Δp), with Δp = λ / f(c)."""
        row = self.rows.get(source)
        if row is None or port not in row.p:
            return
        # Relative to the cheapest, so that one λ suits microseconds and whole seconds alike.
        row.cheapest = min(row.cheapest * CHEAPEST_AGEING, cost)
        nudge = self.params.learning_rate * (row.cheapest / cost) ** self.params.cost_exponent
        p, total = row.p, 1 + nudge
        p[port] += nudge
        for other in p:
            p[other] /= total

    def _current_row(self, destination: int) -> Row | None:
        local = self.node.is_local(destination)
        self._fit(destination, {} if local else self.node.distances(destination))
        return self.rows.get(destination)

    def _fit(self, destination: int, distances: Mapping[Port, int]) -> None:
        """A row begins equal over the fewest-hop ports, and again whenever those change."""
        if not distances:
            self.on_destination_lost(destination)
            return
        row, start = self.rows.get(destination), nearest(distances)
        if row is not None and row.nearest == start and row.p.keys() == distances.keys():
            return
        keep = row is not None and row.nearest == start and any(map(row.p.get, distances))
        old = row.p if row is not None and keep else start
        total = sum(old.get(port, 0.0) for port in distances)
        p = {port: old.get(port, 0.0) / total for port in distances}
        row = self.rows[destination] = Row(p, start, {})
        row.wished = self._shares(destination)

    def _shares(self, destination: int) -> dict[Port, float]:
        probabilities = self.usable(destination) or self.rows[destination].p
        return shares(probabilities, self.params.phi, self.params.min_share)

    def _has_drifted(self, destination: int) -> bool:
        row = self.rows[destination]
        due, wished = self._shares(destination), row.wished
        return any(
            abs(due.get(port, 0.0) - wished.get(port, 0.0)) >= MATERIAL_CHANGE for port in row.p
        )


class RegularAnts(UniformAnts):
    """Regular ants: ants follow the routing table, which settles on one cheap path."""

    name = "ants-regular"
    Params = RegularParameters

    def first_hop(self, destination: int) -> Port:
        if self.node.rng.random() < self.params.explore:
            return super().first_hop(destination)
        return self._draw(destination)

    def next_hop(self, destination: int, arrival: Port) -> Port:
        return self._draw(destination)

    def _draw(self, destination: int) -> Port:
        p = self.rows[destination].p
        return self.node.rng.choices(list(p), list(p.values()))[0]
