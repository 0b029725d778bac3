"""TD-Routing: each update is passed on to all neighbours for some generations, ever weaker."""

from itertools import islice
from typing import Annotated, Any, ClassVar

from msgspec import Meta

from protocol.learners.base import Parameters
from protocol.learners.dual import Backward
from protocol.learners.limits import PositiveFraction
from protocol.learners.messages import TdBackward, TdUpdate
from protocol.learners.q_routing import QParameters, QRouting
from protocol.node import Node, Port
from protocol.wire.codec import Message

Update = type[TdUpdate] | type[TdBackward]


class TdParameters(QParameters, frozen=True, kw_only=True):
    learning_rate: PositiveFraction = 0.85  # η_f
    generations: Annotated[int, Meta(ge=2, le=4)] = 2
    discount: PositiveFraction = 0.7  # λ_TD
    batch: bool = True  # off, every update fans out at once, as in the paper
    batch_limit: Annotated[int, Meta(ge=1, le=1000)] = 64  # updates to a neighbour in one tick


class DrtdParameters(TdParameters, frozen=True, kw_only=True):
    backward_rate: PositiveFraction = 0.95  # η_b


class Td(QRouting):
    """TD-Routing: Q-routing whose updates spread for 2 to 4 generations of neighbours."""

    name = "td"
    Params: ClassVar[type[Parameters]] = TdParameters

    def __init__(self, node: Node, params: Any) -> None:
        super().__init__(node, params)
        # One waiting update for each direction and destination, at its strongest generation.
        self._waiting: dict[tuple[Update, int], int] = {}

    def answer(self, port: Port, destination: int, value: float) -> None:
        self.node.send(port, TdUpdate(destination, value, 1))

    def on_estimate(self, port: Port, message: Message) -> None:
        if type(message) is TdUpdate:
            self._apply(port, message, self.params.learning_rate)

    def on_tick(self) -> None:
        super().on_tick()
        for key in list(islice(self._waiting, self.params.batch_limit)):
            self._spread(*key, self._waiting.pop(key))

    def on_destination_lost(self, destination: int) -> None:
        super().on_destination_lost(destination)
        for kind in (TdUpdate, TdBackward):
            self._waiting.pop((kind, destination), None)

    def _apply(self, port: Port, update: TdUpdate | TdBackward, rate: float) -> None:
        """Generation g learns at η λ^(g − 1)."""
        destination, value, generation = update
        params = self.params
        if not 1 <= generation <= params.generations:
            return
        learned = self.learn(port, destination, value, rate * params.discount ** (generation - 1))
        if not learned or generation == params.generations:
            return
        if params.batch:
            key = (type(update), destination)
            self._waiting[key] = min(generation + 1, self._waiting.get(key, params.generations))
        else:
            self._spread(type(update), destination, generation + 1)

    def _spread(self, kind: Update, destination: int, generation: int) -> None:
        update = kind(destination, min(self.rows[destination].q.values()), generation)
        for port in self.node.ports:
            self.node.send(port, update)


class Drtd(Backward, Td):
    """Dual-reinforcement TD-Routing: backward updates spread as forward ones do."""

    name = "drtd"
    Params = DrtdParameters

    def backward(self, source: int, value: float) -> Message:
        return TdBackward(source, value, 1)

    def on_estimate(self, port: Port, message: Message) -> None:
        if type(message) is TdUpdate:
            self._apply(port, message, self.params.learning_rate)
        elif type(message) is TdBackward:
            self._apply(port, message, self.params.backward_rate)
