"""Each round: price the links, quote our paths to the neighbours, and move a little traffic."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from protocol.learners.adaptive.prices import KNEE, WARM_UP, LinkPrice, unit_of
from protocol.learners.adaptive.quotes import Paths, Quote, QuoteRequest, assumed, tolerance
from protocol.learners.adaptive.shares import Shares
from protocol.learners.adaptive.surge import LEAST_SHED, MOST_SHED, ONWARD, Pace, Shed, surplus
from protocol.learners.base import Estimate, Learner, Parameters
from protocol.learners.limits import PositiveFraction
from protocol.node import Node, Port
from protocol.shared.proportions import normalised
from protocol.units import Duration
from protocol.wire.codec import MAX_COST, Message

# A detour that is full itself gains nothing. Where TCP fills every path, it only takes capacity
# from more links, so it must be far cheaper than a full shortest path to be chosen.
FULL = 2000.0  # units of congestion: a link that has stayed at 99%
DETOUR_PENALTY = 50.0
NARROW_PENALTY = 4.0  # times the best path's cost, while that is not overrun
STIR = 0.25  # of the tolerance: the change of a link's cost that ends every destination's rest
REFRESH_ROUNDS = 25  # a quote is repeated this often, in case its message was lost
# A nearly full link has no room for coarse changes, and a surge would bring too many fine ones.
FINE_WRITE, USUAL_WRITE, COARSE_WRITE = 0.015, 0.03, 0.06
TRICKLE = 200e3  # bit/s
SHUNNED = 1e9  # hops, for a neighbour of the first release on a drained link

_FORGOTTEN = Quote(0, 0.0, 0.0, 0.0, 0)  # it differs from any other


class AdaptiveParameters(Parameters, frozen=True):
    round: Duration = Duration(0.2)
    smoothing: PositiveFraction = 0.4  # the weight of the newest reading of a link
    step: PositiveFraction = 0.1  # at first; it then adapts for each destination
    max_step: PositiveFraction = 0.2
    hop_delay: Duration = Duration(0.01)  # the link delay that costs as much as one more hop

    def __post_init__(self) -> None:
        if self.round < 0.02 or self.hop_delay <= 0:
            raise ValueError("round must be at least 20ms, and hop_delay more than 0")


@dataclass(slots=True)
class _Destination:
    shares: Shares
    quotes: dict[Port, Quote] = field(default_factory=dict)  # the neighbours'
    paths: Paths | None = None
    is_stale: bool = True  # `paths` is
    told: dict[Port, Quote] = field(default_factory=dict)  # the others go by `assumed`
    resting: bool = False  # another round would change nothing, so it is skipped until news comes
    held_until: int = 0  # the round until which restored shares stand, while we catch up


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
        self._pace = Pace(params.round)
        self._links = _Links()
        self._noticed: dict[Port, tuple[float, bool]] = {}  # when it last stirred the destinations
        self._natures: dict[Port, tuple[object, ...]] = {}
        self._destinations: dict[int, _Destination] = {}
        self._rounds = 0
        self._has_forgotten = False  # quotes that a neighbour may still hold

    def weights(self, destination: int) -> Mapping[Port, float]:
        state, distances = self._state(destination), self.node.distances(destination)
        is_held = self._rounds < state.held_until
        if distances and not (is_held and state.paths and state.paths.distances == distances):
            state.resting = False
            self._paths(state, distances)
        return state.shares.wish

    def on_message(self, port: Port, message: Message) -> None:
        if not isinstance(message, Quote | QuoteRequest | Shed | Estimate):
            return
        if not (distances := self.node.distances(message.destination)):
            return
        state = self._state(message.destination)
        if isinstance(message, QuoteRequest):
            if port in state.told:
                state.told[port], state.resting = _FORGOTTEN, False
            return
        if isinstance(message, Shed):
            if message.fraction > 0:
                self._shed(message.destination, port, min(message.fraction, MOST_SHED))
            return
        if isinstance(message, Estimate):
            # The first release counts in hops, and cannot say whether a link is overrun.
            unit = self._links[port].unit
            idle = min(message.value, distances.get(port, 1) - 1)
            overrun = message.value > idle + FULL / 100
            message = Quote(message.destination, message.value * unit, idle * unit, unit, overrun)
        before, state.quotes[port] = state.quotes.get(port), message
        state.resting &= before == message
        state.is_stale |= before is None or before.path != message.path

    def on_tick(self) -> None:
        stirred, changed = self._price_links()
        self._rounds += 1
        for turn, destination in enumerate(self.node.destinations, self._rounds):
            state = self._destinations.get(destination) or self._state(destination)
            state.is_stale |= changed
            repeat = turn % REFRESH_ROUNDS == 0 and bool(state.told)
            if stirred or changed or repeat or not state.resting:
                self._visit(destination, state, repeat)
        for port, link in self._links.items():
            if fraction := surplus(port, link.sustained):
                for destination in self.node.destinations:
                    self._shed(destination, port, fraction)
        self.interval = self._pace.interval(self.node.now, self.node.ports)

    def on_port_down(self, port: Port) -> None:
        for table in (self._links, self._noticed, self._natures):
            table.pop(port, None)
        for state in self._destinations.values():
            state.quotes.pop(port, None)
            state.told.pop(port, None)

    def on_destination_lost(self, destination: int) -> None:
        if state := self._destinations.pop(destination, None):
            self._has_forgotten |= bool(state.told)

    def table(self, destination: int) -> Mapping[Port, Mapping[str, float]]:
        state = self._state(destination)
        return {
            port: {"q": q, "share": state.shares.wish.get(port, 0.0)}
            for port, q in self._q(state, self.node.distances(destination)).items()
        }

    def explain(self, destination: int) -> Mapping[Port, Mapping[str, float]]:
        links = self._links
        return {
            port: links[port].parts
            | {"load": links[port].cost - links[port].idle, "beyond": q - links[port].cost}
            for port, q in self._q(
                self._state(destination), self.node.distances(destination)
            ).items()
        }

    def restore(self, destination: int, table: Mapping[Port, Mapping[str, float]]) -> None:
        state, distances = self._state(destination), self.node.distances(destination)
        shares = {p: row["share"] for p, row in table.items() if row.get("share", 0) > 0}
        if shares := {port: share for port, share in shares.items() if port in distances}:
            self._paths(state, distances)
            state.shares.restart(shares)
            state.held_until = self._rounds + WARM_UP + 2
            for port in self.node.ports:
                state.told[port] = _FORGOTTEN  # it may remember anything
                self.node.send(port, QuoteRequest(destination))

    def _state(self, destination: int) -> _Destination:
        state = self._destinations.get(destination)
        if state is None:
            shares = Shares(self.params.step, self.params.max_step)
            state = self._destinations[destination] = _Destination(shares)
            if self._has_forgotten:
                state.told = dict.fromkeys(self.node.ports, _FORGOTTEN)
        return state

    def _price_links(self) -> tuple[bool, bool]:
        """Returns whether a link's load has changed enough to matter, and whether all else has."""
        ports, params = self.node.ports, self.params
        slowest = max((self._links[port].unit for port in ports), default=0.0)
        longest = max((self._links[port].delay for port in ports), default=0.0)
        stirred = changed = False
        for port in ports:
            link = self._links[port]
            link.read_load(params.smoothing, self.interval)
            link.update(params.hop_delay, slowest, longest)
            cost, overrun = self._noticed.get(port, (0.0, False))
            margin = STIR * tolerance(link.cost, link.idle, link.unit)
            if abs(link.cost - cost) > margin or overrun != port.overrun:
                self._noticed[port], stirred = (link.cost, port.overrun), True
            their_unit = round(unit_of(port.reverse_capacity) / link.unit, 1)
            nature = link.idle, link.unit, their_unit, port.reports, port.last_resort
            if nature != self._natures.get(port):
                self._natures[port], changed = nature, True
        return stirred, changed

    def _paths(self, state: _Destination, distances: Mapping[Port, int]) -> Paths:
        before, shares = state.paths, state.shares
        is_rerouted = before is None or before.distances != distances
        if before and not is_rerouted and not state.is_stale:
            return before
        paths = state.paths = Paths(distances, self._links, self._heard(state, distances))
        state.is_stale = False
        left = {port: share for port, share in shares.now.items() if port in distances}
        if before is None or not left:
            shares.restart(paths.best)
        elif paths.best != before.best:
            shares.hasten()
            # Unless we are detouring, the new best paths are a better start than small steps.
            is_direct = shares.now.keys() <= before.best.keys()
            if is_direct and (is_rerouted or self._is_calm(state, paths)):
                shares.restart(paths.best)
        if not shares.now.keys() <= distances.keys():
            shares.restart(normalised(left))
        return paths

    def _heard(self, state: _Destination, distances: Mapping[Port, int]) -> dict[Port, Quote]:
        """Where a destination ends, it costs nothing more, whatever was said of it before."""
        return {port: quote for port, quote in state.quotes.items() if distances.get(port, 0) > 1}

    def _is_calm(self, state: _Destination, paths: Paths) -> bool:
        """Whether the new best paths are empty, and so little is flowing that it surely fits."""
        q = self._q(state, paths.distances)
        flowing = sum(port.utilisation * port.capacity for port in state.shares.now)
        return flowing < TRICKLE and all(q[p] - paths.idle[p] < paths.hop for p in paths.best)

    def _q(self, state: _Destination, distances: Mapping[Port, int]) -> dict[Port, float]:
        links, quotes, q = self._links, state.quotes, {}
        for port, hops in distances.items():
            link, quote = links[port], quotes.get(port) if hops > 1 else None
            q[port] = link.cost + (quote.at(hops - 1).value if quote else (hops - 1) * link.unit)
        self._defer(state, q)
        return q

    def _defer(self, state: _Destination, q: dict[Port, float]) -> None:
        """Make no neighbour the cheapest while it still balances traffic through us.

        If it has a better way, it moves there step by step. Were we to turn towards it, all that
        traffic would have to turn round at once.
        """
        balancing = [port for port, quote in state.quotes.items() if quote.balances and port in q]
        if 0 < len(balancing) < len(q):
            ours = min(cost for port, cost in q.items() if port not in balancing)
            for port in balancing:
                q[port] = max(q[port], self._links[port].cost + ours)

    def _usable(
        self, destination: int, state: _Destination, distances: Mapping[Port, int]
    ) -> Mapping[Port, float]:
        """The installed shares, or none during a reroute and while restored shares are held."""
        installed = self.node.installed(destination)
        is_settled = distances.keys() >= installed.keys() and self._rounds >= state.held_until
        return installed if is_settled else {}

    def _visit(self, destination: int, state: _Destination, repeat: bool) -> None:
        """One round for one destination."""
        distances, wish = self.node.distances(destination), state.shares.wish
        if not (installed := self._usable(destination, state, distances)):
            return
        paths, q = self._paths(state, distances), self._q(state, distances)
        self._tell(destination, state, paths, q, repeat)
        self._penalise(state, paths, q)
        state.resting = state.shares.move(q, paths, installed)
        if state.shares.hand_over(self._worth_a_write(installed)) or state.shares.wish is not wish:
            self.node.reconsider(destination)

    def _worth_a_write(self, hops: Iterable[Port]) -> float:
        """The least change of a share that goes to the kernel."""
        if any(self._links[port].sustained > KNEE for port in hops):
            return FINE_WRITE
        return COARSE_WRITE if self._pace.is_alarmed(self.node.now) else USUAL_WRITE

    def _shed(self, destination: int, port: Port, fraction: float) -> None:
        """Take `fraction` of the traffic off a next hop, and ask those upstream for the rest."""
        node, state = self.node, self._state(destination)
        distances, wish = node.distances(destination), state.shares.wish
        if port not in (installed := self._usable(destination, state, distances)):
            return
        self._pace.alarm(node.now, node.is_starved)
        self.interval = self._pace.interval(node.now, node.ports)
        paths, q = self._paths(state, distances), self._q(state, distances)
        self._penalise(state, paths, q)
        left = state.shares.shed(port, fraction, q, paths, installed) * installed[port] * ONWARD
        state.resting = False
        if state.shares.hand_over(COARSE_WRITE) or state.shares.wish is not wish:
            node.reconsider(destination)
        if left > LEAST_SHED:
            for upstream in node.ports:
                if upstream.reports and upstream not in installed:
                    node.send(upstream, Shed(destination, left), urgent=True)

    def _penalise(self, state: _Destination, paths: Paths, q: dict[Port, float]) -> None:
        """Raise the costs of paths that would do connections more harm than their price says."""
        for port, cost in q.items():
            excess = cost - paths.idle[port] - FULL * paths.narrowest[port]
            if excess > 0 and port not in paths.best:
                q[port] += DETOUR_PENALTY * excess
        if paths.narrow and not any(self._is_overrun(state, port) for port in paths.best):
            # Connections that merely fill the best path would each be worse off on a slower one.
            floor = NARROW_PENALTY * min(q[port] for port in paths.best)
            for port in paths.narrow:
                q[port] = max(q[port], floor)
        self._defer(state, q)

    def _is_overrun(self, state: _Destination, port: Port) -> bool:
        quote = state.quotes.get(port)
        return port.overrun or bool(quote and quote.overrun)

    def _quote(
        self,
        destination: int,
        state: _Destination,
        paths: Paths,
        q: Mapping[Port, float],
        hops: Mapping[Port, float],
    ) -> Quote:
        value, overrun = 0.0, False
        for port, share in hops.items():
            value += share * q[port]
            overrun |= self._is_overrun(state, port)
        best = min(hops, key=paths.idle.__getitem__)
        value, idle = min(value, MAX_COST / 2), min(paths.idle[best], MAX_COST / 2)
        length = paths.distances[best] * (paths.distances[best] == paths.distance)
        return Quote(destination, value, idle, paths.narrowest[best], overrun, hops=length)

    def _tell(
        self,
        destination: int,
        state: _Destination,
        paths: Paths,
        q: Mapping[Port, float],
        repeat: bool,
    ) -> None:
        installed, told = self.node.installed(destination), state.told
        ours = self._quote(destination, state, paths, q, installed)
        for port, link in self._links.items():
            quote = ours
            if port in installed and len(q) > 1:
                other = min((p for p in q if p is not port), key=q.__getitem__)
                if other in installed:
                    quote = ours._replace(balances=1)
                elif q[other] + tolerance(ours.value, ours.idle, paths.hop) < ours.value:
                    # A next hop hears of a better way that does not lead through it before we take
                    # it, so that all routers on a long detour turn at once.
                    quote = self._quote(destination, state, paths, q, {other: 1.0})
            if port.reports:
                unit = unit_of(port.reverse_capacity)
            else:
                unit = link.unit
                if port.last_resort:
                    quote = quote._replace(value=SHUNNED * unit)
            hops, before = paths.distance, told.get(port)
            believed = before.at(hops) if before and port.reports else before
            if (repeat and before) or quote.differs(
                believed or assumed(destination, hops, unit), min(paths.hop, unit)
            ):
                told[port] = quote
                in_hops = Estimate(destination, min(quote.value / unit, MAX_COST / 2))
                self.node.send(port, quote if port.reports else in_hops)
