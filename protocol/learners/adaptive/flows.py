"""The large flows on a router's links.

Utilisation cannot tell one TCP transfer from ten, since each fills a link. So the flows that take a
large part of a path are counted, and the load that is priced is that of all the others.
"""

import zlib
from collections import Counter
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from ipaddress import ip_address

from protocol.node import Flow, Node, Port

LARGE = 0.08  # of a path's capacity. A flow stays large down to a quarter of that.
WATCHED = 2 * LARGE  # the load from which a link's packets are sampled
LEAST_RATE = 150e3  # bit/s of a large flow: more than a call takes
LINGER = 3.0  # seconds for which a flow, or a link, is kept in view after its traffic stops
MAX_FLOWS = 128
TCP = 6


@dataclass(slots=True, eq=False)
class LargeFlow:
    flow: Flow
    tag: int  # names it to other routers
    destination: int
    port: Port
    rate: float  # bit/s, smoothed
    least: float  # below this rate it counts as over
    seen_at: float
    since: float
    wanted: Port | None = None  # where it is to go, until it is seen there
    wanted_until: float = 0.0


@dataclass(slots=True)
class _Rates:
    """Bit/s on one link."""

    total: float = 0.0
    large: float = 0.0
    transfers: float = 0.0  # the large flows that are TCP


def bottleneck(port: Port) -> Hashable:
    """Neighbours on a LAN share our port, unless what limits each lies further on."""
    return port if port.capacity_source == "learned" else port.interface


class LargeFlows:
    """`capacity` gives the bit/s of the path to a destination by a port, or 0 without one."""

    def __init__(self, node: Node, capacity: Callable[[int, Port], float]) -> None:
        self._node, self._capacity = node, capacity
        self.known: dict[Flow, LargeFlow] = {}
        self.active: dict[int, LargeFlow] = {}  # those that are sending, by tag
        self.moves = 0
        self._counts: Counter[Hashable] = Counter()
        self._counted: dict[int, Hashable] = {}  # where each tag is
        self._watched_until: dict[Port, float] = {}
        self._growing: dict[Flow, float] = {}  # the last round's rates of those nearly large
        self._rates: dict[Hashable, _Rates] | None = {}  # None if packets cannot be sampled

    def count(self, port: Port, besides: int = 0) -> int:
        """The large flows on a link, without the one that has that tag."""
        if not self._counts:
            return 0
        link = bottleneck(port)
        return self._counts[link] - (self._counted.get(besides) == link)

    def collisions(self, port: Port) -> int:
        """The flows that have lately begun on a link which another large flow is using."""
        if (others := self.count(port) - 1) < 1:
            return 0
        now = self._node.now
        new = (each for each in self.active.values() if now < each.since + LINGER)
        return min(others, sum(each.port is port for each in new))

    def load(self, port: Port) -> float:
        """The utilisation without large TCP transfers, which only take what is left."""
        if self._rates is None:  # only drops that go on show that it is more than a transfer
            return port.utilisation if port.overrun else min(port.utilisation, WATCHED)
        if (rates := self._rates.get(bottleneck(port))) is None:
            return min(port.utilisation, WATCHED)  # until its first samples
        return port.utilisation * (1 - rates.transfers / (rates.total or 1))

    def room(self, port: Port, is_own: bool) -> float:
        """The share of a link that small flows leave to a large one. `is_own`: it is on it."""
        rates = (self._rates or {}).get(bottleneck(port)) or _Rates()
        if is_own and not rates.total:
            return 1.0  # without samples the load may be the flow's own, and would drive it away
        small = 1 - rates.large / (rates.total or 1)
        used = min(port.utilisation, 1.0) * small
        return max(1 - used, LARGE) if used > WATCHED else 1.0  # acknowledgements tip no choice

    def send_to(self, flow: Flow, port: Port, within: float) -> None:
        """It is counted there at once, so that no other flow is sent to the same place."""
        if large := self.known.get(flow) or self._add(flow, port, 0.0):
            large.wanted, large.wanted_until = port, self._node.now + within
            large.seen_at = self._node.now
            self.active[large.tag] = large
            self._recount()

    def update(self, elapsed: float, narrowest: Mapping[Port, float]) -> None:
        """`narrowest` is the bit/s of the slowest path by each port."""
        node, now = self._node, self._node.now
        watched = self._watched_until
        for port, capacity in narrowest.items():
            if port.utilisation * port.capacity > WATCHED * capacity:
                watched[port] = now + LINGER
        self._watched_until = {p: at for p, at in watched.items() if at > now and p in narrowest}
        samples = node.sample(self._watched_until)
        self._rates = None if samples is None else self._take(samples, narrowest)
        for large in list(self.known.values()):
            if now > large.wanted_until:
                large.wanted = None
            is_rerouted = node.locate(ip_address(large.flow.target)) != large.destination
            if is_rerouted or now > large.seen_at + LINGER:
                self.forget(large)
        self.active = {
            each.tag: each
            for each in self.known.values()
            if each.wanted or now < each.seen_at + 1.5 * elapsed
        }
        self._recount()

    def forget(self, large: LargeFlow) -> None:
        del self.known[large.flow]
        self.active.pop(large.tag, None)
        self._node.pin(large.flow, large.destination)

    def _recount(self) -> None:
        """A flow that a slow link elsewhere holds back takes nothing from a fast one here."""
        self._counted = {
            tag: bottleneck(each.wanted or each.port)
            for tag, each in self.active.items()
            if each.wanted or each.rate > LARGE / 4 * each.port.capacity
        }
        self._counts = Counter(self._counted.values())

    def _take(
        self, samples: Mapping[Port, Mapping[Flow, float]], narrowest: Mapping[Port, float]
    ) -> dict[Hashable, _Rates]:
        growing, self._growing = self._growing, {}
        seen: dict[LargeFlow, dict[Port, float]] = {}
        found: dict[Hashable, _Rates] = {}
        for port, flows in samples.items():
            rates, total = found.setdefault(bottleneck(port), _Rates()), sum(flows.values())
            rates.total += total
            # A flow that is only a few of the samples may be large by chance.
            least = max(_least_rate(narrowest[port]), LARGE * total)
            for flow, rate in flows.items():
                large = self.known.get(flow)
                if not large and rate + growing.get(flow, 0.0) >= 2 * least:
                    large = self._add(flow, port, rate)
                if large:
                    seen.setdefault(large, {})[port] = rate
                    rates.large += rate
                    rates.transfers += rate * (flow.protocol == TCP)
                elif rate > least / 2:
                    self._growing[flow] = rate
        for large in self.known.values():
            self._follow(large, seen.get(large, {}))
        return found

    def _follow(self, large: LargeFlow, rates: Mapping[Port, float]) -> None:
        large.rate = (large.rate + sum(rates.values())) / 2
        if rates and large.rate > large.least:
            large.seen_at = self._node.now
        before = large.port
        if large.wanted and large.wanted in rates:
            large.port, large.wanted = large.wanted, None
        elif rates and before not in rates:
            large.port = max(rates, key=rates.__getitem__)
        self.moves += large.port is not before

    def _add(self, flow: Flow, port: Port, rate: float) -> LargeFlow | None:
        """A rate of 0 is for one that is about to come."""
        node = self._node
        destination = node.locate(ip_address(flow.target)) or 0
        least = _least_rate(self._capacity(destination, port))
        if len(self.known) >= MAX_FLOWS or not least or 0 < rate < least:
            return None
        tag = zlib.crc32(repr(tuple(flow)).encode())
        large = self.known[flow] = LargeFlow(
            flow, tag, destination, port, rate, least / 4, node.now, node.now
        )
        return large


def _least_rate(capacity: float) -> float:
    return max(LARGE * capacity, min(LEAST_RATE, capacity / 2))
