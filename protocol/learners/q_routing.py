"""Q-routing and its full-echo variant (Boyan and Littman), and the base of the whole Q family.

Q(d, y) is the time to deliver a packet to d through port y. The daemon never sees data packets,
so a sampled one makes it ask the next hop for the estimate that the paper returns unasked.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, ClassVar

from protocol.learners.base import Learner, Parameters
from protocol.learners.limits import Fraction, PositiveFraction, require_positive
from protocol.learners.messages import QReply, QRequest
from protocol.node import Node, Port
from protocol.units import Duration
from protocol.wire.codec import MAX_COST, Message

MAX_PROBES = 16  # idle destinations probed in one tick
MAX_RELAYS = 8  # hops that a request makes in place of a packet


class GreedyParameters(Parameters, frozen=True, kw_only=True):
    switch_margin: Fraction = 0.1  # how much quicker a next hop must look to replace the one in use
    probe_interval: Duration = Duration(2.0)

    def __post_init__(self) -> None:
        require_positive(probe_interval=self.probe_interval)


class QParameters(GreedyParameters, frozen=True, kw_only=True):
    learning_rate: PositiveFraction = 0.5  # η


@dataclass(slots=True)
class Row:
    """What is known of one destination."""

    hops: dict[Port, int] = field(default_factory=dict)  # the distances that `q` was begun from
    q: dict[Port, float] = field(default_factory=dict)
    confidence: dict[Port, tuple[float, float]] = field(default_factory=dict)  # CQ's: C, and when
    chosen: Port | None = None

    def best(self) -> Port:
        return min(self.q, key=self.q.__getitem__)


class QRouting(Learner):
    """Q-routing (Boyan and Littman): the next hop with the lowest learned delivery time."""

    name = "q-routing"
    Params: ClassVar[type[Parameters]] = QParameters
    samples_packets = True

    def __init__(self, node: Node, params: Any) -> None:
        super().__init__(node, params)
        self.rows: dict[int, Row] = {}  # none is empty
        self._last_asked: dict[int, float] = {}  # oldest first
        self._updated: set[int] = set()

    def weights(self, destination: int) -> Mapping[Port, float]:
        row = self._current_row(destination)
        if row is None:
            return {}
        row.chosen = self._choice(row)
        return {row.chosen: 1.0}

    def on_packet(self, source: int | None, destination: int, port: Port) -> None:
        row = self.rows.get(destination)
        if row is None:
            return
        self._note_asked(destination)
        self.explore(row, source, destination, port)
        wished = row.chosen
        if wished and wished is not port and wished not in self.node.installed(destination):
            # The loop guard keeps packets off this port, so none would ever correct its Q.
            self.node.send(wished, QRequest(destination, MAX_RELAYS))

    def explore(self, row: Row, source: int | None, destination: int, port: Port) -> None:
        """Send what one packet sets off."""
        self.node.send(port, QRequest(destination, 0))

    def answer(self, port: Port, destination: int, value: float) -> None:
        self.node.send(port, QReply(destination, value))

    def on_message(self, port: Port, message: Message) -> None:
        if type(message) is not QRequest:
            self.on_estimate(port, message)
            return
        destination, relays = message
        if (value := self.estimate(destination)) is not None:
            self.answer(port, destination, value)
        if relays and (row := self.rows.get(destination)):
            self.node.send(row.best(), QRequest(destination, min(relays, MAX_RELAYS) - 1))

    def on_estimate(self, port: Port, message: Message) -> None:
        if type(message) is QReply:
            self.learn(port, message.destination, message.value, self.params.learning_rate)

    def estimate(self, destination: int) -> float | None:
        """The time left for a packet that has got here, or None if there is no way."""
        if row := self.rows.get(destination):
            return min(row.q.values())
        return 0.0 if self.node.is_local(destination) else None

    def learn(self, port: Port, destination: int, remaining: float, rate: float) -> bool:
        """ΔQ = η (q + s + t − Q). Returns whether there was such an entry."""
        row = self.rows.get(destination)
        if row is None or port not in row.q:
            return False
        target = port.queue_delay + port.transit_time + remaining
        row.q[port] += rate * ((target if target < MAX_COST else MAX_COST) - row.q[port])
        self._updated.add(destination)
        return True

    def on_tick(self) -> None:
        # Routes change here and not on each reply, which bounds the kernel writes.
        updated, self._updated = self._updated, set()
        for destination in updated:
            row = self.rows.get(destination)
            if row and self._choice(row) is not row.chosen:
                self.node.reconsider(destination)
        self._probe_idle_destinations()

    def on_port_down(self, port: Port) -> None:
        for destination, row in list(self.rows.items()):
            for column in (row.hops, row.q, row.confidence):
                column.pop(port, None)
            if row.chosen is port:
                row.chosen = None
            if not row.q:
                self.on_destination_lost(destination)

    def on_destination_lost(self, destination: int) -> None:
        self.rows.pop(destination, None)
        self._last_asked.pop(destination, None)

    def table(self, destination: int) -> Mapping[Port, Mapping[str, float]]:
        row = self._current_row(destination)
        return {port: {"q": q} for port, q in row.q.items()} if row else {}

    def restore(self, destination: int, table: Mapping[Port, Mapping[str, float]]) -> None:
        if row := self._current_row(destination):
            for port, values in table.items():
                if port in row.q and 0 <= values.get("q", -1) <= MAX_COST:
                    row.q[port] = values["q"]
            self._updated.add(destination)

    def _current_row(self, destination: int) -> Row | None:
        """An entry begins as hops × the link's transit time, and again whenever the hops change.

        Otherwise a repaired path would keep the Q that it earned while broken: a greedy learner
        never tries it again.
        """
        distances = self.node.distances(destination)
        row = self.rows.get(destination)
        if row is not None and row.hops == distances:
            return row
        if not distances or self.node.is_local(destination):
            self.on_destination_lost(destination)
            return None
        if row is None:
            row = self.rows[destination] = Row()
            self._note_asked(destination)
        kept = {port for port, hops in distances.items() if row.hops.get(port) == hops}
        row.q = {
            port: row.q[port] if port in kept else min(hops * port.transit_time, MAX_COST)
            for port, hops in distances.items()
        }
        row.confidence = {port: entry for port, entry in row.confidence.items() if port in kept}
        row.hops = dict(distances)
        if row.chosen not in kept:
            row.chosen = None
        return row

    def _choice(self, row: Row) -> Port:
        best, chosen = row.best(), row.chosen
        if chosen is None or chosen is best:
            return best
        return best if row.q[best] <= row.q[chosen] * (1 - self.params.switch_margin) else chosen

    def _note_asked(self, destination: int) -> None:
        self._last_asked.pop(destination, None)
        self._last_asked[destination] = self.node.now

    def _probe_idle_destinations(self) -> None:
        idle_since = self.node.now - self.params.probe_interval
        for destination, asked in list(islice(self._last_asked.items(), MAX_PROBES)):
            if asked > idle_since:
                break
            self._note_asked(destination)
            for port in self.rows[destination].q:
                self.node.send(port, QRequest(destination, 0))


class FullEcho(QRouting):
    """Full-echo Q-routing (Boyan and Littman): each packet asks every neighbour."""

    name = "full-echo"

    def explore(self, row: Row, source: int | None, destination: int, port: Port) -> None:
        request = QRequest(destination, 0)
        for neighbour in row.q:
            self.node.send(neighbour, request)
