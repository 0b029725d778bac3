"""A learner whose shares someone else moves: a training run, or a trained model."""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from protocol.learners.base import Learner
from protocol.learners.policy import observation
from protocol.learners.policy.observation import DELAY_UNIT, Outlook, Path, Row
from protocol.learners.shortest_path import nearest
from protocol.node import Node, Port
from protocol.shared.proportions import normalised
from protocol.wire.codec import Message

# A trained file holds neither of the first two, so they are no parameters.
ROUND = 0.25  # seconds between actions
STEP = 0.2  # the share that an action of 1 adds
SMOOTHING = 0.5  # the weight of a link's newest reading, which is of few packets on a slow link
GRAIN = 0.02  # the least change of a share that is written, or of an outlook that is told
REFRESH = 5.0  # seconds after which an outlook is repeated, since it may have been lost
MAX_TURN = 128  # destinations in one round; more take turns, so that hellos are not held up


@dataclass(slots=True)
class _Destination:
    nearest: Collection[Port] = ()  # the shares began as an equal split over these
    shares: dict[Port, float] = field(default_factory=dict)
    wish: Mapping[Port, float] = field(default_factory=dict)  # the shares that the router has
    outlooks: dict[Port, Outlook] = field(default_factory=dict)  # the neighbours'
    told: dict[Port, tuple[Outlook, float]] = field(default_factory=dict)  # ours, and when


class Agent(Learner):
    """Keeps to shortest paths until `act` is called."""

    name = "policy"
    interval = ROUND

    def __init__(self, node: Node, params: Any) -> None:
        super().__init__(node, params)
        self._destinations: dict[int, _Destination] = {}  # the next to have its turn first
        self._utilisation: dict[Port, float] = {}

    def observe(self, destination: int) -> dict[Port, Row]:
        """A row for each port that leads there."""
        if not (distances := self.node.distances(destination)):
            return {}
        state, installed = self._state(destination, distances), self.node.installed(destination)
        paths = self._paths(state, distances)
        return observation.rows(
            distances, state.shares, installed, self._utilisation, state.outlooks, paths
        )

    def act(self, destination: int, actions: Mapping[Port, float]) -> None:
        """Each action is cut to the range from -1 to 1, and moves its port's share."""
        if not all(map(math.isfinite, actions.values())):
            raise ValueError("an action is not a finite number")
        if not (distances := self.node.distances(destination)):
            return
        state = self._state(destination, distances)
        moves = {port: STEP * min(max(actions.get(port, 0.0), -1.0), 1.0) for port in distances}
        shares = state.shares = _onto_simplex(
            {port: state.shares.get(port, 0.0) + move for port, move in moves.items()}
        )
        wish = _worth_writing(shares)
        if wish.keys() != state.wish.keys() or any(
            abs(share - state.wish[port]) > GRAIN for port, share in wish.items()
        ):
            self.node.reconsider(destination)

    def decide(self, destinations: Collection[int]) -> None:
        """Called each round, with the destinations whose turn it is."""

    def weights(self, destination: int) -> Mapping[Port, float]:
        if not (distances := self.node.distances(destination)):
            return {}
        state = self._state(destination, distances)
        state.wish = _worth_writing(state.shares)
        return state.wish

    def on_tick(self) -> None:
        for port in self.node.ports:
            before = self._utilisation.get(port, 0.0)
            reading = min(port.utilisation, observation.LIMIT)
            self._utilisation[port] = before + SMOOTHING * (reading - before)
        turn = list(islice(self._destinations, MAX_TURN))
        for destination in turn:
            self._destinations[destination] = self._destinations.pop(destination)
            self._tell(destination)
        self.decide(turn)

    def on_message(self, port: Port, message: Message) -> None:
        if type(message) is Outlook and (distances := self.node.distances(message.destination)):
            self._state(message.destination, distances).outlooks[port] = message

    def on_port_down(self, port: Port) -> None:
        self._utilisation.pop(port, None)
        for state in self._destinations.values():
            state.outlooks.pop(port, None)
            state.told.pop(port, None)

    def on_destination_lost(self, destination: int) -> None:
        self._destinations.pop(destination, None)

    def table(self, destination: int) -> Mapping[Port, Mapping[str, float]]:
        if not (distances := self.node.distances(destination)):
            return {}
        state = self._state(destination, distances)
        return {
            port: {"share": state.shares.get(port, 0.0), **path._asdict()}
            for port, path in self._paths(state, distances).items()
        }

    def restore(self, destination: int, table: Mapping[Port, Mapping[str, float]]) -> None:
        distances = self.node.distances(destination)
        saved = {port: row.get("share", 0.0) for port, row in table.items() if port in distances}
        if shares := {port: share for port, share in saved.items() if 0 < share <= 1}:
            self._state(destination, distances).shares = normalised(shares)

    def _state(self, destination: int, distances: Mapping[Port, int]) -> _Destination:
        """The shares begin anew whenever the shortest paths change."""
        state = self._destinations.get(destination)
        state = state or self._destinations.setdefault(destination, _Destination())
        shortest = nearest(distances)
        if shortest != state.nearest:
            state.nearest, state.shares = shortest, normalised(shortest)
        elif not state.shares.keys() <= distances.keys():
            left = {port: share for port, share in state.shares.items() if port in distances}
            state.shares = normalised(left or shortest)
        return state

    def _paths(self, state: _Destination, distances: Mapping[Port, int]) -> dict[Port, Path]:
        utilisation, outlooks = self._utilisation, state.outlooks
        return {
            port: observation.through(
                port, utilisation.get(port, 0.0), hops, outlooks.get(port) if hops > 1 else None
            )
            for port, hops in distances.items()
        }

    def _tell(self, destination: int) -> None:
        if not (distances := self.node.distances(destination)):
            return
        state, installed = self._destinations[destination], self.node.installed(destination)
        ours, now = observation.mean(self._paths(state, distances), installed), self.node.now
        for port in self.node.ports:
            outlook = Outlook(destination, *ours, installed.get(port, 0.0))
            told, at = state.told.get(port) or (outlook, -math.inf)
            if now > at + REFRESH or max(_changes(told, outlook)) > GRAIN:
                state.told[port] = outlook, now
                self.node.send(port, outlook)


def _changes(old: Outlook, new: Outlook) -> Iterator[float]:
    yield abs(new.busiest - old.busiest)
    yield abs(new.delay - old.delay) / DELAY_UNIT
    yield abs(new.loss - old.loss)
    yield abs(new.hops - old.hops)
    yield abs(new.returned - old.returned)


def _onto_simplex(values: Mapping[Port, float]) -> dict[Port, float]:
    """The nearest shares that sum to 1: all are lowered alike, and those below 0 are left out."""
    total = cut = 0.0
    for count, value in enumerate(sorted(values.values(), reverse=True), 1):
        total += value
        if value > (total - 1) / count:
            cut = (total - 1) / count
    return {port: value - cut for port, value in values.items() if value > cut}


def _worth_writing(shares: Mapping[Port, float]) -> dict[Port, float]:
    """A new next hop takes a negotiation with the loop guard, which a sliver does not repay."""
    least = GRAIN * max(shares.values())
    return {port: share for port, share in shares.items() if share >= least}
