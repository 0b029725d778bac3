"""The default learner. docs/adaptive.md explains it.

A link costs the delay that one more packet would add, which climbs steeply before the link is
full. Q(d, y) is that cost plus neighbour y's value for d, and our value is the mean Q of our
shares. Each round moves a little traffic from every next hop to the cheapest.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated

import msgspec

from protocol.learners.base import Estimate, Learner, Parameters
from protocol.learners.shortest_path import nearest
from protocol.node import Node, Port
from protocol.units import Duration
from protocol.wire.codec import MAX_COST, Message

Fraction = Annotated[float, msgspec.Meta(gt=0, le=1)]

# Costs. The unit is one idle hop.
FADE = 4  # the power of u that keeps a lightly loaded link as cheap as an idle one
KNEE = 0.9  # utilisation from which the cost grows by a fixed factor for each per cent
MAX_UTILISATION = 1.3  # more says nothing new, and would only take longer to forget
# Readings are too noisy for a steeper curve, but their slow average is not. Without this, one
# overflowing link would cost less than a detour of several that are only nearly full.
SUSTAINED_GAIN = 0.05  # the weight of the newest reading in that average
BRIM = 0.96  # from here to 100%, it multiplies the cost by up to OVERFLOW_FACTOR
OVERFLOW_FACTOR = 5.0
DELAY_GRAIN = 0.25  # finer differences of delay are noise, and would break ties
WARM_UP = 5  # rounds before a new link's delay is believed
LEAST_TOLERANCE = 0.3
TOLERANCE = 0.4  # of the part of a value that is not hops
# A detour that is full itself gains nothing. Where TCP fills every path, it only takes capacity
# from more links, so it must be far cheaper than a full shortest path to be chosen.
FULL = 2000.0  # a link that has stayed at 99%
DETOUR_PENALTY = 50.0
TIE = 0.02  # paths this alike differ only in links that are all but idle

# Steps
GROWTH = 1.05  # for each round in the same direction
STREAK = 8  # rounds in one direction, which is longer than an oscillation lasts
HASTE = 1.25  # for each round after that
CUT = 0.5  # when the direction turns
MIN_STEP = 0.005
MAX_EXCESS = 3.0  # as the logarithm of a ratio of costs
PUSH = 0.05  # added to a share when sizing its move, so that it can reach zero
SEED = 0.02  # the share with which a new next hop starts
LEAST_SHARE = 0.005
LEVELLING = 0.2  # of the way to an even split, in each round

# Thrift
NEWS = 0.5  # of the tolerance: the change of a value that is worth a message
WORTH_A_WRITE = 0.03  # change of a share
STIR = 0.25  # of the tolerance: the change of a link's cost that ends every destination's rest
EVEN = 0.005  # a share this close to an even split is left alone
REFRESH_ROUNDS = 25  # a value is repeated this often, in case its message was lost


def congestion_cost(utilisation: float, sustained: float) -> float:
    """The marginal delay of a queue, 1/(1-u)², faded out at loads where nothing queues.

    Past the knee it keeps its relative slope. A straight line would price an overloaded link
    below a long detour of nearly full ones, and go on losing packets.
    """
    u = min(utilisation, KNEE)
    slope = FADE / KNEE + 2 / (1 - KNEE)
    cost = u**FADE / (1 - u) ** 2 * math.exp(slope * (utilisation - u))
    if sustained > BRIM:
        cost *= math.pow(OVERFLOW_FACTOR, min((sustained - BRIM) / (1 - BRIM), 1.0))
    return cost


def _tolerance(value: float, hops: int) -> float:
    """The difference of cost that is not worth acting on. Congestion is the noisy part."""
    return LEAST_TOLERANCE + TOLERANCE * max(value - hops, 0.0)


class AdaptiveParameters(Parameters, frozen=True):
    round: Duration = Duration(0.2)
    smoothing: Fraction = 0.4  # the weight of the newest reading of a link
    step: Fraction = 0.1  # at first; it then adapts for each destination
    max_step: Fraction = 0.2
    hop_delay: Duration = Duration(0.01)  # the link delay that costs as much as one more hop

    def __post_init__(self) -> None:
        if self.round < 0.02 or self.hop_delay <= 0:
            raise ValueError("round must be at least 20ms, and hop_delay more than 0")


@dataclass(slots=True)
class _Link:
    utilisation: float = 0.0
    sustained: float = 0.0  # the same, over about twenty rounds
    age: int = 0
    base: float = 1.0
    cost: float = 1.0
    noticed: float = 0.0  # the cost when it last stirred the destinations


@dataclass(slots=True)
class _Destination:
    step: float
    values: dict[Port, float] = field(default_factory=dict)  # the neighbours'
    shares: dict[Port, float] = field(default_factory=dict)
    wish: dict[Port, float] = field(default_factory=dict)  # the shares as last handed over
    shortest: dict[Port, float] = field(default_factory=dict)
    gainer: Port | None = None  # where the last round moved traffic to
    streak: int = 0  # rounds for which it has been the same
    told: float | None = None  # None while neighbours can assume the hop count
    resting: bool = False  # another round would change nothing, so it is skipped until news comes


class Adaptive(Learner):
    """Spreads traffic by marginal delay, in small steps. The default."""

    name = "adaptive"
    Params = AdaptiveParameters
    params: AdaptiveParameters

    def __init__(self, node: Node, params: AdaptiveParameters) -> None:
        super().__init__(node, params)
        self.interval = params.round
        self._links: dict[Port, _Link] = {}
        self._destinations: dict[int, _Destination] = {}
        self._rounds = 0

    def weights(self, destination: int) -> Mapping[Port, float]:
        state, distances = self._state(destination), self.node.distances(destination)
        shortest, state.resting = nearest(distances), False
        if shortest != state.shortest:
            # The topology changed. Unless we are detouring, the new shortest paths are a better
            # start than small steps from the old ones.
            if state.shares.keys() <= state.shortest.keys():
                state.shares = _normalised(shortest)
                state.wish = dict(state.shares)
            state.shortest, state.step = shortest, self.params.step
        if not state.values.keys() <= distances.keys():  # one that lost its route starts afresh
            state.values = {port: v for port, v in state.values.items() if port in distances}
        return state.wish

    def on_message(self, port: Port, message: Message) -> None:
        if isinstance(message, Estimate) and self.node.distances(message.destination):
            state = self._state(message.destination)
            state.values[port], state.resting = message.value, False

    def on_tick(self) -> None:
        has_newcomer = any(port not in self._links for port in self.node.ports)
        stirred = sum(map(self._price, self.node.ports))
        self._rounds += 1
        for turn, destination in enumerate(self.node.destinations, self._rounds):
            state = self._destinations.get(destination) or self._state(destination)
            repeat = has_newcomer or turn % REFRESH_ROUNDS == 0
            if stirred or repeat or not state.resting:
                self._visit(destination, state, repeat)

    def on_port_down(self, port: Port) -> None:
        self._links.pop(port, None)

    def on_destination_lost(self, destination: int) -> None:
        self._destinations.pop(destination, None)

    def table(self, destination: int) -> Mapping[Port, Mapping[str, float]]:
        state = self._state(destination)
        return {
            port: {"q": q, "share": state.wish.get(port, 0.0)}
            for port, q in self._q(state, self.node.distances(destination)).items()
        }

    def restore(self, destination: int, table: Mapping[Port, Mapping[str, float]]) -> None:
        state = self._state(destination)
        shares = {port: row["share"] for port, row in table.items() if row.get("share", 0) > 0}
        if shares:
            state.shortest = nearest(self.node.distances(destination))
            state.shares = _normalised(shares)
            state.wish = dict(state.shares)
            state.told = 0.0  # the neighbours may remember anything

    def _state(self, destination: int) -> _Destination:
        state = self._destinations.get(destination)
        if state is None:
            state = self._destinations[destination] = _Destination(self.params.step)
        return state

    def _price(self, port: Port) -> bool:
        """Returns whether the cost has changed enough to matter."""
        link = self._links.get(port) or self._links.setdefault(port, _Link())
        reading = min(port.utilisation, MAX_UTILISATION)
        link.utilisation += self.params.smoothing * (reading - link.utilisation)
        link.sustained += SUSTAINED_GAIN * (reading - link.sustained)
        link.age += 1
        base = 1 + port.delay / self.params.hop_delay
        if link.age > WARM_UP and not link.base <= base < link.base + 1.5 * DELAY_GRAIN:
            link.base = base - base % DELAY_GRAIN
        link.cost = link.base + congestion_cost(link.utilisation, link.sustained)
        if abs(link.cost - link.noticed) < STIR * _tolerance(link.cost, 1):
            return False
        link.noticed = link.cost
        return True

    def _q(self, state: _Destination, distances: Mapping[Port, int]) -> dict[Port, float]:
        links, values = self._links, state.values
        return {
            port: (links[port].cost if port in links else 1.0)
            + (values.get(port, hops - 1) if hops > 1 else 0.0)
            for port, hops in distances.items()
        }

    def _visit(self, destination: int, state: _Destination, repeat: bool) -> None:
        """One round for one destination."""
        installed, distances = self.node.installed(destination), self.node.distances(destination)
        q = self._q(state, distances)
        if not q.keys() >= installed.keys():
            return  # in the middle of a reroute
        value = 0.0
        for port, share in installed.items():
            value += share * q[port]
        hops = min(distances.values())
        self._tell(destination, state, min(value, MAX_COST), hops, repeat)
        for port, cost in q.items():
            if cost > FULL and distances[port] > hops:
                q[port] += DETOUR_PENALTY * (cost - FULL)
        if state.shares.keys() != installed.keys():
            state.shares = dict(installed)
        wish = self._shift(state, q, hops)
        if _differ(wish, state.wish):
            state.wish = dict(wish)
            self.node.reconsider(destination)

    def _tell(
        self, destination: int, state: _Destination, value: float, hops: int, repeat: bool
    ) -> None:
        told = state.told
        change = abs(value - (hops if told is None else told))
        if change > NEWS * _tolerance(value, hops) or (repeat and told is not None):
            state.told = value
            estimate = Estimate(destination, value)
            for port in self._links:
                self.node.send(port, estimate)

    def _shift(
        self, state: _Destination, q: Mapping[Port, float], hops: int
    ) -> Mapping[Port, float]:
        """Move the shares a step. Returns the wish."""
        shares = state.shares
        best, cheapest = min(shares, key=q.__getitem__), min(q, key=q.__getitem__)
        tolerance, moved = _tolerance(q[best], hops), 0.0
        for port in list(shares):
            if q[port] <= q[best] + tolerance:
                continue
            if not moved:
                self._adapt_step(state, best)
            excess = min(math.log(q[port] / q[best]), MAX_EXCESS)
            move = state.step * excess * (shares[port] + PUSH)
            if shares[port] - move < LEAST_SHARE:
                move = shares.pop(port)
            else:
                shares[port] -= move
            moved += move
        shares[best] += moved
        state.resting = not moved
        if q[cheapest] + tolerance < q[best]:
            return shares | {cheapest: SEED}
        if not moved and len(state.shortest) > 1:
            tied = [port for port in state.shortest if q.get(port, math.inf) < q[cheapest] + TIE]
            if shares.keys() <= set(tied):
                state.resting = _level(shares)
                return dict.fromkeys(tied, SEED) | shares
        return shares

    def _adapt_step(self, state: _Destination, gainer: Port) -> None:
        turned = state.gainer is not None and gainer is not state.gainer
        state.streak = 0 if turned else state.streak + 1
        factor = CUT if turned else GROWTH if state.streak < STREAK else HASTE
        state.step = min(max(state.step * factor, MIN_STEP), self.params.max_step)
        state.gainer = gainer


def _level(shares: dict[Port, float]) -> bool:
    """Drift back to an even split over paths that are alike. Returns whether it is even."""
    even = 1 / len(shares)
    for port, share in shares.items():
        shares[port] += LEVELLING * (even - share)
    return max(shares.values()) < even + EVEN


def _differ(wish: Mapping[Port, float], before: Mapping[Port, float]) -> bool:
    return wish != before and (
        wish.keys() != before.keys()
        or any(abs(share - before[port]) > WORTH_A_WRITE for port, share in wish.items())
    )


def _normalised(weights: Mapping[Port, float]) -> dict[Port, float]:
    total = sum(weights.values())
    return {port: weight / total for port, weight in weights.items()}
