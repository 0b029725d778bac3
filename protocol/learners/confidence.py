"""Confidence-based Q-routing: how far an estimate is trusted sets the learning rate."""

from collections.abc import Mapping

from protocol.learners.dual import Backward
from protocol.learners.limits import PositiveFraction, require_positive
from protocol.learners.messages import CqBackward, CqReply
from protocol.learners.q_routing import GreedyParameters, QRouting, Row
from protocol.node import Port
from protocol.units import Duration
from protocol.wire.codec import Message


class CqParameters(GreedyParameters, frozen=True, kw_only=True):
    decay: PositiveFraction = 0.95  # λ_C
    time_step: Duration = Duration(0.2)  # confidence decays once in this time

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(time_step=self.time_step)


class CdrqParameters(CqParameters, frozen=True, kw_only=True):
    decay: PositiveFraction = 0.90


class Cq(QRouting):
    """CQ-routing: Q-routing that learns fastest where its own estimate is stale."""

    name = "cq"
    Params = CqParameters

    def answer(self, port: Port, destination: int, value: float) -> None:
        self.node.send(port, CqReply(destination, value, self._confidence_of_best(destination)))

    def on_estimate(self, port: Port, message: Message) -> None:
        if type(message) is CqReply:
            self._weigh(port, *message)

    def table(self, destination: int) -> Mapping[Port, Mapping[str, float]]:
        entries = super().table(destination)
        row = self.rows.get(destination, Row())
        return {
            port: {**values, "confidence": self._confidence(row, port, destination)}
            for port, values in entries.items()
        }

    def restore(self, destination: int, table: Mapping[Port, Mapping[str, float]]) -> None:
        super().restore(destination, table)
        if row := self.rows.get(destination):
            for port, values in table.items():
                if port in row.q and 0 <= values.get("confidence", -1) <= 1:
                    row.confidence[port] = (values["confidence"], self.node.now)

    def _weigh(self, port: Port, destination: int, value: float, confidence: float) -> None:
        """η = max(C_new, 1 − C_old), and C moves towards C_new at that rate too."""
        row = self.rows.get(destination)
        if row is None or confidence > 1:
            return
        old = self._confidence(row, port, destination)
        rate = max(confidence, 1 - old)
        if self.learn(port, destination, value, rate):
            row.confidence[port] = (old + rate * (confidence - old), self.node.now)

    def _confidence(self, row: Row, port: Port, destination: int) -> float:
        if port.router == destination:
            return 1.0
        if port not in row.confidence:
            return 0.0
        # Decayed when read, so that a time step costs nothing for the entries at rest.
        confidence, since = row.confidence[port]
        steps = (self.node.now - since) / self.params.time_step
        return float(confidence * self.params.decay**steps)

    def _confidence_of_best(self, destination: int) -> float:
        row = self.rows.get(destination)
        return self._confidence(row, row.best(), destination) if row else 1.0


class Cdrq(Backward, Cq):
    """CDRQ-routing: confidence values and backward learning together."""

    name = "cdrq"
    Params = CdrqParameters

    def backward(self, source: int, value: float) -> Message:
        return CqBackward(source, value, self._confidence_of_best(source))

    def on_estimate(self, port: Port, message: Message) -> None:
        if type(message) in (CqReply, CqBackward):
            self._weigh(port, *message)
