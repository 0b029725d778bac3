"""RLTE (Einhorn and Mitschele-Thiel): every router learns by SARSA where to send a PATHRESV.

A Q-value is an initial value plus a learned correction. Kept apart, the first follows a change
of topology at once, and the second survives it.

The paper gives no rewards, β, γ or settings for the gas. We also depart from it in these ways:

- Each hop takes only 1 − γ of the outcome, because the whole would favour long paths.
- Only links that can carry the call are considered.
- The state holds logarithms and shares of capacity, so one resolution fits any speed.
- Detours leave `headroom`, because under overload one long call keeps several short ones out.
"""

import math
from abc import abstractmethod
from collections.abc import Collection, Iterator, Mapping
from typing import Annotated, Any, Literal, NamedTuple

import msgspec

from protocol.circuits.choosers.base import (
    ACCEPT_REWARD,
    REJECT_REWARD,
    Call,
    Choice,
    HopChooser,
    Row,
    Surroundings,
)
from protocol.circuits.choosers.gas import Gas, Neuron, Values
from protocol.learners.base import Parameters
from protocol.node import Port

MAX_LINKS = 1024  # remembered, dead ones included
MAX_GASES = 1024  # one for each destination; the least recently used makes room
MAX_CELLS = 50_000  # of the table, likewise
VALUE_LIMIT = 1000.0  # far beyond any honest Q-value
DELAY_RANGE = (1e-5, 10.0)  # seconds; budgets outside it are not told apart
OVERLOAD_CALLS, OVERLOAD_SHARE = 500, 0.05  # a router is overloaded when so many of the last fail

Fraction = Annotated[float, msgspec.Meta(ge=0, le=1)]
Cost = Annotated[float, msgspec.Meta(ge=0, le=10)]
_Number = Annotated[float, msgspec.Meta(ge=-1e6, le=1e6)]


class SarsaParams(Parameters, frozen=True):
    initial: Literal["distances", "blank"] = "distances"
    temperature: Annotated[float, msgspec.Meta(ge=0.001, le=100)] = 0.1
    learning_rate: Fraction = 0.1
    discount: Fraction = 0.9
    detour_cost: Cost = 1.0  # for each hop more than the shortest way, if distances are known
    scarcity_cost: Cost = 2.0  # for taking all that is left of a link, and in proportion for less
    headroom: Fraction = 0.1  # of a link, that a detour must leave free while calls are failing
    resolution: Annotated[float, msgspec.Meta(ge=0.01, le=100)] = 0.6  # a neuron's or cell's size


class GasParams(SarsaParams, frozen=True):
    max_neurons: Annotated[int, msgspec.Meta(ge=1, le=1024)] = 64  # for each destination


class _Memo(NamedTuple):
    regions: list[tuple[Values, float]]
    action: int
    initial: float
    cost: float


class Sarsa(HopChooser):
    """The learning rule. Subclasses say how states are grouped into regions."""

    params: SarsaParams

    def __init__(self, node: Surroundings, params: Any) -> None:
        super().__init__(node, params)
        # A link keeps its number, which is its action and its place in the state, while it is down.
        self.actions: dict[tuple[int, str], int] = {}
        self.ports: dict[int, Port] = {}  # by action, as of the latest call
        self.failing = 0.0  # the smoothed share of calls that were refused further on

    def choose(
        self, call: Call, residual: Mapping[Port, float], allowed: Collection[Port]
    ) -> Choice | None:
        self._number(residual)
        informed = self.params.initial == "distances"
        distances = self.node.distances(call.destination) if informed else {}
        fewest = min(distances.values(), default=0)
        # Trunk reservation: under overload, one long call would keep several short ones out.
        headroom = self.params.headroom if self.failing > OVERLOAD_SHARE else 0.0
        options = [
            (action, port)
            for action, port in self.ports.items()
            if port in allowed
            and not (
                headroom
                and distances.get(port, fewest) > fewest
                and residual[port] - call.bandwidth < headroom * port.capacity
            )
        ]
        if not options:
            return None
        regions = self._regions(call.destination, self._state(call, residual))
        # The links further on are unknown, and are taken to be like our own.
        typical = self._scarcity(call, sum(residual.values()) / len(residual))
        memos = []
        for action, port in options:
            cost = self._scarcity(call, residual[port])
            if port in distances:
                cost += self.params.detour_cost * (distances[port] - fewest)
                # As the update would count them, or every port that is tried would look worse.
                later = sum(self.params.discount**hop for hop in range(1, distances[port]))
                initial = ACCEPT_REWARD - cost - typical * later
            else:
                initial = REJECT_REWARD - cost if distances else 0.0
            memos.append(_Memo(regions, action, initial, cost))
        values = [_value(memo) for memo in memos]
        best = max(values)
        weights = [math.exp((value - best) / self.params.temperature) for value in values]
        memo = self.node.rng.choices(memos, weights)[0]
        return Choice(self.ports[memo.action], memo)

    def learn(self, choice: Choice, reward: float, next_value: float) -> float:
        memo: _Memo = choice.memo
        params = self.params
        self.failing += ((reward < 0) - self.failing) / OVERLOAD_CALLS
        # Every hop sees the same reward. Taken whole, it would add up and favour long paths.
        target = (1 - params.discount) * reward - memo.cost + params.discount * next_value
        if abs(target) <= VALUE_LIMIT:  # a neighbour may send anything, NaN included
            for values, share in memo.regions:
                old = values.get(memo.action, 0.0)
                error = target - (memo.initial + old)
                values[memo.action] = old + params.learning_rate * share * error
        return _value(memo)

    def table(self) -> list[Row]:
        """For each link, the correction to its initial value, averaged over the regions."""
        learned: dict[tuple[int, int], list[float]] = {}
        for destination, values in self._learned():
            for action in values.keys() & self.ports.keys():
                learned.setdefault((destination, action), []).append(values[action])
        return [
            Row(to, self.ports[action], {"learned": sum(found) / len(found), "states": len(found)})
            for (to, action), found in sorted(learned.items())
        ]

    def save(self) -> Any:
        links = sorted(self.actions, key=self.actions.__getitem__)
        return {
            "links": [list(link) for link in links],
            "regions": [
                [destination, list(position), [list(item) for item in values.items()]]
                for destination, position, values in self._export()
            ],
        }

    def restore(self, state: Any) -> None:
        try:
            saved = msgspec.convert(state, _Saved)
        except msgspec.ValidationError as error:
            raise ValueError(f"damaged state of {self.name}: {error}") from None
        actions = {link: action for action, link in enumerate(saved.links)}
        if len(actions) < len(saved.links) or any(
            len(position) > 2 + len(actions) for _, position, _ in saved.regions
        ):
            raise ValueError(f"damaged state of {self.name}: its links do not match its states")
        self.actions, self.ports = actions, {}
        self._import([(to, position, dict(values)) for to, position, values in saved.regions])

    def _scarcity(self, call: Call, residual: float) -> float:
        return self.params.scarcity_cost * call.bandwidth / max(residual, call.bandwidth, 1e-9)

    def _number(self, ports: Collection[Port]) -> None:
        live = {(port.router, port.interface): port for port in ports}
        for link in live:
            if link in self.actions:
                continue
            if len(self.actions) < MAX_LINKS:
                self.actions[link] = len(self.actions)
            elif dead := next((old for old in self.actions if old not in live), None):
                self.actions[link] = self.actions.pop(dead)
                for _, values in self._learned():
                    values.pop(self.actions[link], None)
        self.ports = {self.actions[link]: live[link] for link in live if link in self.actions}

    def _state(self, call: Call, residual: Mapping[Port, float]) -> list[float]:
        """Logarithms and fractions, so that one resolution fits networks of any speed.

        A dead link looks like a full one, a state that has usually been met before.
        """
        taken = [1.0] * len(self.actions)
        for action, port in self.ports.items():
            taken[action] = 1 - min(1.0, residual[port] / max(port.capacity, 1e-9))
        delay = min(max(call.delay_left, DELAY_RANGE[0]), DELAY_RANGE[1])
        return [math.log(max(call.bandwidth, 1.0)) / 2, math.log(delay), *taken]

    @abstractmethod
    def _regions(self, destination: int, state: list[float]) -> list[tuple[Values, float]]:
        """The state's own values, then any others that learn with it, with their shares."""

    @abstractmethod
    def _export(self) -> Iterator[tuple[int, Collection[float], Values]]:
        """The destination, position and values of every region."""

    @abstractmethod
    def _import(self, regions: list[tuple[int, list[float], Values]]) -> None: ...

    def _learned(self) -> Iterator[tuple[int, Values]]:
        return ((destination, values) for destination, _, values in self._export())


class Rlte(Sarsa):
    """Hop-by-hop SARSA, with states clustered by a growing neural gas."""

    name = "rlte"
    Params = GasParams
    params: GasParams

    def __init__(self, node: Surroundings, params: Any) -> None:
        super().__init__(node, params)
        self.gases: dict[int, Gas] = {}

    def forget(self, destination: int) -> None:
        self.gases.pop(destination, None)

    def _gas(self, destination: int) -> Gas:
        gas = self.gases.pop(destination, None)
        if len(self.gases) >= MAX_GASES:
            del self.gases[next(iter(self.gases))]
        self.gases[destination] = gas or Gas(self.params.resolution, self.params.max_neurons)
        return self.gases[destination]

    def _regions(self, destination: int, state: list[float]) -> list[tuple[Values, float]]:
        return self._gas(destination).match(state)

    def _export(self) -> Iterator[tuple[int, Collection[float], Values]]:
        for destination, gas in self.gases.items():
            for neuron in gas.neurons:
                yield destination, neuron.position, neuron.values

    def _import(self, regions: list[tuple[int, list[float], Values]]) -> None:
        """Edges are not saved: they grow back as states are met."""
        self.gases = {}
        for destination, position, values in regions:
            gas = self._gas(destination)
            if len(gas.neurons) < gas.max_neurons:
                padding = [0.0] * (2 + len(self.actions) - len(position))
                gas.neurons.append(Neuron(position + padding, values))


class RlteTable(Sarsa):
    """Hop-by-hop SARSA, with states rounded to the cells of a table."""

    name = "rlte-table"
    Params = SarsaParams

    def __init__(self, node: Surroundings, params: Any) -> None:
        super().__init__(node, params)
        self.cells: dict[tuple[int, tuple[int, ...]], Values] = {}

    def forget(self, destination: int) -> None:
        self.cells = {key: values for key, values in self.cells.items() if key[0] != destination}

    def _regions(self, destination: int, state: list[float]) -> list[tuple[Values, float]]:
        cell = [math.floor(x / self.params.resolution) for x in state]
        while len(cell) > 2 and cell[-1] == 0:  # so that a new, idle link changes no key
            cell.pop()
        key = (destination, tuple(cell))
        values = self.cells[key] = self.cells.pop(key, {})
        if len(self.cells) > MAX_CELLS:
            del self.cells[next(iter(self.cells))]
        return [(values, 1.0)]

    def _export(self) -> Iterator[tuple[int, Collection[float], Values]]:
        for (destination, cell), values in self.cells.items():
            yield destination, [(x + 0.5) * self.params.resolution for x in cell], values

    def _import(self, regions: list[tuple[int, list[float], Values]]) -> None:
        self.cells = {}
        for destination, position, values in regions:
            self._regions(destination, position)[0][0].update(values)


class _Saved(msgspec.Struct):
    links: Annotated[list[tuple[int, str]], msgspec.Meta(max_length=MAX_LINKS)]
    regions: list[tuple[int, list[_Number], list[tuple[int, _Number]]]]


def _value(memo: _Memo) -> float:
    return memo.initial + memo.regions[0][0].get(memo.action, 0.0)
