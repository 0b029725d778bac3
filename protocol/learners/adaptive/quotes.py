"""What a path costs: the quotes that neighbours exchange, and when one is worth a message."""

from collections.abc import Mapping
from typing import NamedTuple

from protocol.learners.adaptive.prices import LinkPrice
from protocol.node import Port
from protocol.wire.codec import message

LEAST_TOLERANCE = 0.3  # of an idle hop
TOLERANCE = 0.4  # of the part of a cost that is congestion
NEWS = 0.5  # of the tolerance: the change of a cost that is worth a message
IDLE_NEWS = 0.1  # of an idle hop
TIE = 0.2  # of an idle hop: paths this alike when idle are equally good
NARROW = 0.7  # of the best path's capacity, below which a connection is better off sharing that


@message(63, "quote", "IfffBBH")
class Quote(NamedTuple):
    """The sender's way to a destination. An idle link of 1 Gbit/s costs 1."""

    destination: int
    value: float  # the mean cost of its next hops
    idle: float  # the cost of the best of them without congestion
    narrowest: float  # the unit of the slowest link on that path
    overrun: int  # 1 if any link on its paths is
    balances: int = 0  # 1 if the sender splits this traffic between the receiver and others
    hops: int = 0  # the sender's distance, if its best path is that short

    @property
    def path(self) -> tuple[float, float, int]:
        """The part that does not depend on load."""
        return self.idle, self.narrowest, self.hops

    def at(self, hops: int) -> "Quote":
        """What it means once the sender is that far away: its new links cost as the old ones did.

        Distances spread sooner than quotes do. Taken as it stands, the quote for a path that has
        broken would draw traffic towards the break.
        """
        if not 0 < self.hops < hops:
            return self
        idle = self.idle * hops / self.hops
        return self._replace(value=max(self.value - self.idle, 0.0) + idle, idle=idle, hops=hops)

    def differs(self, other: "Quote", hop: float) -> bool:
        """`hop` is the cost of an idle hop."""
        return (
            abs(self.value - other.value) > NEWS * tolerance(self.value, self.idle, hop)
            or abs(self.idle - other.idle) > IDLE_NEWS * hop
            or abs(self.narrowest - other.narrowest) > IDLE_NEWS * self.narrowest
            or self.overrun != other.overrun
            or self.balances != other.balances
        )


@message(62, "quote-request", "I")
class QuoteRequest(NamedTuple):
    """The sender has restarted, and has forgotten what it was told."""

    destination: int


def tolerance(value: float, idle: float, hop: float) -> float:
    """The difference of cost that is not worth acting on. Congestion is the noisy part."""
    return LEAST_TOLERANCE * hop + TOLERANCE * max(value - idle, 0.0)


def assumed(destination: int, hops: int, unit: float) -> Quote:
    """What a neighbour's silence means: idle links, all as fast as the one to it."""
    return Quote(destination, hops * unit, hops * unit, unit, 0)


class Paths:
    """One destination's paths as they would be without congestion. This seldom changes."""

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
        for port, hops in distances.items():
            link = links[port]
            quote = quotes[port].at(hops - 1) if port in quotes else assumed(0, hops - 1, link.unit)
            self.idle[port] = link.idle + quote.idle
            self.narrowest[port] = max(link.unit, quote.narrowest)
        best = min(self.idle, key=self.idle.__getitem__)
        self.hop = min(links[best].unit, self.idle[best] / distances[best])
        self.best = {
            port: 1.0
            for port, idle in self.idle.items()
            if idle <= self.idle[best] + TIE * self.hop and distances[port] <= distances[best]
        }
        slowest = max(self.narrowest[port] for port in self.best)
        self.narrow = [port for port, unit in self.narrowest.items() if NARROW * unit > slowest]
