"""What a path costs: the quotes that neighbours exchange, and when one is worth a message."""

from collections.abc import Mapping
from typing import NamedTuple

from protocol.learners.adaptive.prices import LinkPrice
from protocol.node import Port
from protocol.wire.codec import message

TIE = 0.2  # of an idle hop: paths this alike when idle are equally good
NARROW = 0.7  # of the best path's capacity, below which a connection is better off sharing that
ROUGH = 4.0  # tolerances
TRACE = 0.01  # of an idle hop
BALANCES, RELAYS = 1, 2


@message(63, "quote", "IfffBBH")
class Quote(NamedTuple):
    """The sender's way to a destination. An idle link of 1 Gbit/s costs 1."""

    destination: int
    value: float  # the mean cost of its next hops
    idle: float  # the cost of the best of them without load
    narrowest: float  # the unit of the slowest link on that path
    overrun: int = 0  # 1 if its paths are full; only the second release looks at it
    # BALANCES: the sender splits this traffic between the receiver and others.
    # RELAYS: it sends it on over the same LAN by which it would come from the receiver.
    balances: int = 0
    hops: int = 0  # the sender's distance, if its best path is that short

    @property
    def path(self) -> tuple[float, float, int, int]:
        """The part that does not depend on load."""
        return self.idle, self.narrowest, self.hops, self.balances & RELAYS

    def at(self, hops: int) -> "Quote":
        """What it means once the sender is that far away: its new links cost as the old ones did.

        Distances spread sooner than quotes do. Taken as it stands, the quote for a path that has
        broken would draw traffic towards the break.
        """
        if not 0 < self.hops < hops:
            return self
        idle = self.idle * hops / self.hops
        return self._replace(value=max(self.value - self.idle, 0.0) + idle, idle=idle, hops=hops)

    def is_alarming(self, before: "Quote") -> bool:
        """A path has suddenly filled up, or has room again. Late news of either loses packets."""
        low, high = sorted((self.value, before.value))
        return bool(self.overrun or before.overrun) and high > 10 * low

    def differs(self, other: "Quote", hop: float, is_heeded: bool = True) -> bool:
        """By half of what a receiver that heeds it would act on. `hop` is an idle hop's cost."""
        return (
            differs(self.value, other.value, self.idle, hop, 0.5 if is_heeded else ROUGH)
            or abs(self.idle - other.idle) > TIE / 2 * hop
            or abs(self.narrowest - other.narrowest) > TIE / 2 * self.narrowest
            or self.overrun != other.overrun
            or self.balances != other.balances
        )


@message(62, "quote-request", "I")
class QuoteRequest(NamedTuple):
    """From a router of the second release: it has restarted, and forgotten what it was told."""

    destination: int


@message(61, "shed", "If")
class Shed(NamedTuple):
    """From a router of the second release. Its next quote says the same, so this is ignored."""

    destination: int
    fraction: float


def tolerance(value: float, idle: float, hop: float) -> float:
    """The difference of cost that is not worth acting on. Load is the noisy part."""
    return 0.3 * hop + 0.2 * max(value - idle, 0.0)


def differs(value: float, before: float, idle: float, hop: float, part: float) -> bool:
    """By that part of the tolerance. The end of all load is news too, or a trace would stay."""
    has_emptied = 10 * (value - idle) < TRACE * hop < before - idle
    return has_emptied or abs(value - before) > part * tolerance(value, idle, hop)


class Paths:
    """One destination's paths as they would be without load. This seldom changes."""

    def __init__(
        self,
        distances: Mapping[Port, int],
        links: Mapping[Port, LinkPrice],
        quotes: Mapping[Port, Quote],
    ) -> None:
        self.distances = dict(distances)
        self.distance = min(distances.values())
        self.idle: dict[Port, float] = {}
        self.narrowest: dict[Port, float] = {}
        beyond = {}
        for port, hops in distances.items():
            link, quote = links[port], quotes.get(port) if hops > 1 else None
            # Without a quote, its links count as idle, and as fast as the one to it.
            beyond[port] = quote.at(hops - 1).idle if quote else (hops - 1) * link.unit
            self.idle[port] = link.idle + beyond[port]
            self.narrowest[port] = max(link.unit, quote.narrowest if quote else 0.0)
        for port, quote in quotes.items():
            if quote.balances & RELAYS and port in distances and _is_vain(port, beyond, links):
                del self.idle[port]
        best = min(self.idle, key=self.idle.__getitem__)
        self.hop = min(links[best].unit, self.idle[best] / distances[best])
        self.best = {
            port: 1.0
            for port, idle in self.idle.items()
            if idle <= self.idle[best] + TIE * self.hop and distances[port] <= distances[best]
        }
        self.slowest = max(self.narrowest[port] for port in self.best)
        self.narrow = [port for port in self.idle if NARROW * self.narrowest[port] > self.slowest]


def _is_vain(relay: Port, beyond: Mapping[Port, float], links: Mapping[Port, LinkPrice]) -> bool:
    """A detour over the same switch begins and ends at the same ports as the direct way does.

    So it cannot relieve them, and only serves where the direct way is lossy or much longer.
    """
    return any(
        port.interface == relay.interface
        and cost < beyond[relay]
        and not links[port].parts["loss"]
        and links[port].delay < links[relay].delay + 1
        for port, cost in beyond.items()
    )
