"""Each round: price the links, quote our paths to the neighbours, and move a little traffic."""

import math
from collections.abc import Collection, Iterable, Mapping
from itertools import islice

from protocol.learners.adaptive.destination import Destination
from protocol.learners.adaptive.flows import LargeFlows
from protocol.learners.adaptive.placement import Placement
from protocol.learners.adaptive.prices import FULL, OVERFLOWING, REFERENCE, LinkPrice
from protocol.learners.adaptive.quotes import (
    BALANCES,
    Paths,
    Quote,
    QuoteRequest,
    differs,
)
from protocol.learners.adaptive.shares import NEGLIGIBLE
from protocol.learners.adaptive.surveys import Place, Survey, SurveyReply
from protocol.learners.base import Learner, Parameters
from protocol.learners.limits import PositiveFraction
from protocol.node import Flow, Node, Port
from protocol.units import Duration
from protocol.wire.codec import Message

REFRESH = 60.0  # seconds after which quotes are repeated, though none seems to have been lost
TURNS = 12  # destinations with news that a round looks at, unless a link overflows
RESTORED = 1.5  # seconds for which the shares from before a restart stand, while we catch up


class AdaptiveParameters(Parameters, frozen=True):
    round: Duration = Duration(0.2)
    smoothing: PositiveFraction = 0.4  # the least weight of the newest reading of a link
    step: PositiveFraction = 0.1
    max_step: PositiveFraction = 0.4  # of a share, in one round
    hop_delay: Duration = Duration(0.01)  # the link delay that costs as much as one more hop

    def __post_init__(self) -> None:
        if self.round < 0.02 or self.hop_delay <= 0:
            raise ValueError("round must be at least 20ms, and hop_delay more than 0")


class _Links(dict[Port, LinkPrice]):
    def __missing__(self, port: Port) -> LinkPrice:
        return self.setdefault(port, LinkPrice(port))


class Adaptive(Learner):
    """Spreads traffic by each link's speed, loss, delay and load, in small steps. The default."""

    name = "adaptive"
    Params = AdaptiveParameters
    params: AdaptiveParameters
    uses_cost = True

    def __init__(self, node: Node, params: AdaptiveParameters) -> None:
        super().__init__(node, params)
        self.interval = params.round
        self._links = _Links()
        self._flows = LargeFlows(node, self._capacity)
        self._placement = Placement(node, self._links, self._flows, self._paths_to)
        self._destinations: dict[int, Destination] = {}
        self._awake: dict[int, None] = {}  # the others rest until there is news for them
        self._moving: dict[int, None] = {}  # traffic is leaving a full path
        self._priced: dict[Port, tuple[float, float, float]] = {}  # when they last woke any
        self._refreshed: dict[Port, tuple[int, float]] = {}  # its `missed`, and the time
        self._narrowest: dict[Port, float] = {}  # bit/s of the slowest path that each has quoted
        self._ticked_at = node.now
        self._is_overflowing = False

    def weights(self, destination: int) -> Mapping[Port, float]:
        state = self._state(destination)
        if distances := self.node.distances(destination):
            self._awake[destination] = None
            self._paths(state, distances)
        state.handed = state.shares.wish
        return state.handed

    def on_message(self, port: Port, message: Message) -> None:
        if isinstance(message, Survey):
            self._placement.on_survey(port, message)
        elif isinstance(message, SurveyReply):
            self._placement.on_reply(message)
        elif isinstance(message, Place):
            self._placement.on_place(message)
        elif isinstance(message, QuoteRequest):
            port.missed += 1
        elif isinstance(message, Quote) and self.node.distances(message.destination):
            state = self._state(message.destination)
            before = state.quotes.get(port)
            if state.hear(port, message):
                self._awake[message.destination] = None
            capacity = REFERENCE / (message.narrowest or 1)
            self._narrowest[port] = min(self._narrowest.get(port, math.inf), capacity)
            if before and port in state.shares.wish and message.is_alarming(before):
                self._visit(message.destination)

    def on_tick(self) -> None:
        now = self.node.now
        elapsed, self._ticked_at = max(now - self._ticked_at, self.interval), now
        narrowest = self._narrowest
        self._flows.update(
            elapsed, {p: min(p.capacity, narrowest.get(p, math.inf)) for p in self.node.ports}
        )
        self._price_links(elapsed)
        self._refresh()
        self._placement.run()
        self.flow_moves = self._flows.moves
        is_starved = self.node.is_starved
        takes_all = not is_starved and any(link.utilisation > 1 for link in self._links.values())
        due = self._moving | dict.fromkeys(islice(self._awake, None if takes_all else TURNS))
        self._moving, self._is_overflowing = {}, False
        for destination in due:
            self._awake.pop(destination, None)
            self._visit(destination)
        # Short of CPU, quick steps take effect late and overshoot.
        slowness = 2.0 if is_starved else 0.5 if self._is_overflowing else 1.0
        self.interval = slowness * self.params.round

    def has_work(self) -> bool:
        return bool(self._awake or self._moving or self._flows.known)

    def on_port_down(self, port: Port) -> None:
        for table in (self._links, self._priced, self._refreshed, self._narrowest):
            table.pop(port, None)
        self._placement.forget(port)
        for state in self._destinations.values():
            state.quotes.pop(port, None)
            state.told.pop(port, None)

    def on_destination_lost(self, destination: int) -> None:
        self._destinations.pop(destination, None)

    def table(self, destination: int) -> Mapping[Port, Mapping[str, float]]:
        state = self._state(destination)
        return {
            port: {"q": q, "share": state.shares.wish.get(port, 0.0)}
            for port, q in self._q(state, self.node.distances(destination)).items()
        }

    def explain(self, destination: int) -> Mapping[Port, Mapping[str, float]]:
        links, q = self._links, self._q(self._state(destination), self.node.distances(destination))
        return {
            port: links[port].parts
            | {"load": links[port].cost - links[port].idle, "beyond": cost - links[port].cost}
            for port, cost in q.items()
        }

    def large_flows(self) -> Iterable[tuple[int, Port, Flow, float]]:
        return [
            (each.destination, each.port, each.flow, each.rate)
            for each in self._flows.active.values()
        ]

    def restore(self, destination: int, table: Mapping[Port, Mapping[str, float]]) -> None:
        state, distances = self._state(destination), self.node.distances(destination)
        shares = {p: row["share"] for p, row in table.items() if row.get("share", 0) > 0}
        if shares := {port: share for port, share in shares.items() if port in distances}:
            self._paths(state, distances)
            state.shares.restart(shares)
            state.moves_from = self.node.now + RESTORED

    def _state(self, destination: int) -> Destination:
        state = self._destinations.get(destination)
        return state or self._destinations.setdefault(destination, Destination(destination))

    def _price_links(self, elapsed: float) -> None:
        ports, params, flows = self.node.ports, self.params, self._flows
        slowest = max((self._links[port].unit for port in ports), default=0.0)
        longest = max((self._links[port].delay for port in ports), default=0.0)
        is_stale, dearer, cheaper = False, set[Port](), set[Port]()
        for port in ports:
            link = self._links[port]
            link.read_load(flows.load(port), flows.collisions(port), params.smoothing, elapsed)
            link.update(params.hop_delay, slowest, longest)
            cost, *rest = self._priced.get(port, (0.0, 0.0, 0.0))
            is_stale |= (is_new := rest != [link.idle, link.unit])
            if is_new or differs(link.cost, cost, link.idle, link.unit, 0.25):
                self._priced[port] = link.cost, link.idle, link.unit
                (dearer if link.cost > cost else cheaper).add(port)
        for destination, state in self._destinations.items() if dearer or cheaper else ():
            state.is_stale |= is_stale
            if is_stale or state.depends_on(dearer, cheaper):
                self._awake[destination] = None

    def _refresh(self) -> None:
        """Tell a neighbour all our quotes again, if it may lack some."""
        now = self.node.now
        for port in self.node.ports:
            missed, at = self._refreshed.setdefault(port, (port.missed, now))
            if now > at + (REFRESH if missed == port.missed else 1.0):
                self._refreshed[port] = port.missed, now
                self._awake.update(dict.fromkeys(self.node.destinations))
                for state in self._destinations.values():
                    state.told.pop(port, None)

    def _paths_to(self, destination: int) -> Paths | None:
        distances = self.node.distances(destination)
        return self._paths(self._state(destination), distances) if distances else None

    def _capacity(self, destination: int, port: Port) -> float:
        paths = self._paths_to(destination)
        return REFERENCE / paths.narrowest[port] if paths and port in paths.narrowest else 0.0

    def _paths(self, state: Destination, distances: Mapping[Port, int]) -> Paths:
        before, shares = state.paths, state.shares
        is_rerouted = before is None or before.distances != distances
        if before and not is_rerouted and not state.is_stale:
            return before
        paths = state.paths = Paths(distances, self._links, state.quotes)
        state.is_stale = False
        left = {port: share for port, share in shares.now.items() if port in paths.idle}
        # Unless we are detouring, new best paths are a better start than small steps.
        is_direct = before and paths.best != before.best and shares.now.keys() <= before.best.keys()
        if not left or (is_direct and (is_rerouted or self._is_calm(state, paths))):
            shares.restart(paths.best)
        elif len(left) < len(shares.now):
            shares.restart(left)
        return paths

    def _is_calm(self, state: Destination, paths: Paths) -> bool:
        """Whether the new best paths are empty, and so little is flowing that it surely fits."""
        q = self._q(state, paths.distances)
        flowing = sum(port.utilisation * port.capacity for port in state.shares.now)
        return (
            self.node.now >= state.moves_from
            and flowing * paths.slowest < NEGLIGIBLE * REFERENCE
            and all(q[port] - paths.idle[port] < paths.hop for port in paths.best)
        )

    def _q(self, state: Destination, distances: Mapping[Port, int]) -> dict[Port, float]:
        links, quotes, q = self._links, state.quotes, {}
        for port, hops in distances.items():
            link, quote = links[port], quotes.get(port) if hops > 1 else None
            q[port] = link.cost + (quote.at(hops - 1).value if quote else (hops - 1) * link.unit)
        # A neighbour that still balances traffic through us moves to its better way step by step.
        # Were we to turn towards it first, all that traffic would have to turn round at once.
        balancing = [
            port
            for port, quote in quotes.items()
            if quote.balances & BALANCES and port in q and port not in self.node.installed(state.id)
        ]
        if 0 < len(balancing) < len(q):
            ours = min(cost for port, cost in q.items() if port not in balancing)
            for port in balancing:
                q[port] = max(q[port], links[port].cost + ours)
        return q

    def _visit(self, destination: int) -> None:
        """One round for one destination."""
        node, params = self.node, self.params
        installed = node.installed(destination)
        if not installed or not (paths := self._paths_to(destination)):
            return
        state = self._state(destination)
        q = self._q(state, {port: paths.distances[port] for port in paths.idle})
        shares = state.shares
        state.dearest = max(q.get(port, math.inf) for port in shares.now)
        is_settled = False
        if paths.distances.keys() >= installed.keys():  # or a reroute is under way
            state.tell(node, paths, q)
            if node.now >= state.moves_from and not self._is_paused(shares.wish):
                state.moves_from = node.now + self.interval / 2
                worst = max((q[p] / paths.narrowest[p] for p in installed if p in q), default=0.0)
                self._is_overflowing |= worst > OVERFLOWING
                self._prefer_fast_paths(state, paths, q)
                is_settled = shares.move(q, paths, installed, params.step, params.max_step)
                if worst > FULL and not is_settled:
                    self._moving[destination] = None
        if not is_settled:
            self._awake[destination] = None
        shares.hand_over()
        if shares.wish is not state.handed:
            node.reconsider(destination)

    def _is_paused(self, hops: Collection[Port]) -> bool:
        """Whether their traffic has just stopped, which leaves nothing to learn from."""
        links = self._links
        return any(links[port].paused_for for port in hops) and all(
            port.utilisation <= links[port].utilisation / 2 for port in hops
        )

    def _prefer_fast_paths(self, state: Destination, paths: Paths, q: dict[Port, float]) -> None:
        """A connection is better off on a busy fast path than on an idle slow one.

        So while all that we send fits the best paths, a much slower one counts as full. It does
        not fit a neighbour that sends its own overflow to us.
        """
        quotes = [quote for port, quote in state.quotes.items() if port in paths.best]
        if paths.narrow and not any(quote.balances & BALANCES for quote in quotes):
            sent = sum(self._links[port].utilisation * port.capacity for port in state.shares.now)
            if sent * paths.slowest < len(paths.best) * REFERENCE:
                for port in paths.narrow:
                    q[port] += FULL * paths.slowest
