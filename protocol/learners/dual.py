"""Dual-reinforcement Q-routing: a packet also teaches the way back to its source."""

from protocol.learners.limits import PositiveFraction
from protocol.learners.messages import QBackward
from protocol.learners.q_routing import QParameters, QRouting, Row
from protocol.node import Port
from protocol.wire.codec import Message


class DrqParameters(QParameters, frozen=True, kw_only=True):
    learning_rate: PositiveFraction = 0.85  # η_f
    backward_rate: PositiveFraction = 0.95  # η_b


class Backward(QRouting):
    """Adds backward exploration to a member of the Q family."""

    def explore(self, row: Row, source: int | None, destination: int, port: Port) -> None:
        super().explore(row, source, destination, port)
        if source is not None and (value := self.estimate(source)) is not None:
            self.node.send(port, self.backward(source, value))

    def backward(self, source: int, value: float) -> Message:
        return QBackward(source, value)


class Drq(Backward):
    """DRQ-routing: Q-routing that also learns backwards, towards each packet's source."""

    name = "drq"
    Params = DrqParameters

    def on_estimate(self, port: Port, message: Message) -> None:
        if type(message) is QBackward:
            self.learn(port, message.source, message.value, self.params.backward_rate)
        else:
            super().on_estimate(port, message)
