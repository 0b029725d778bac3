"""What is kept for one destination, and which news bears on it."""

import math
from collections.abc import Mapping, Set
from dataclasses import dataclass, field

from protocol.learners.adaptive.prices import FULL
from protocol.learners.adaptive.quotes import BALANCES, RELAYS, Paths, Quote, tolerance
from protocol.learners.adaptive.shares import Shares
from protocol.node import Node, Port
from protocol.wire.codec import MAX_COST


@dataclass(slots=True)
class Destination:
    id: int
    shares: Shares = field(default_factory=Shares)
    quotes: dict[Port, Quote] = field(default_factory=dict)  # the neighbours'
    told: dict[Port, Quote] = field(default_factory=dict)
    handed: Mapping[Port, float] | None = None  # the wish that the router has
    paths: Paths | None = None
    is_stale: bool = True  # `paths` must be recomputed
    moves_from: float = 0.0  # the shares stand until then
    dearest: float = math.inf  # the cost of its dearest next hop, in its latest round

    def hear(self, port: Port, quote: Quote) -> bool:
        """Returns whether that could change its shares or its own quotes."""
        before, self.quotes[port] = self.quotes.get(port), quote
        if before is None or before.path != quote.path:
            self.is_stale = True
            return True
        is_relevant = port in self.shares.now or quote.value < self.dearest
        return before.balances != quote.balances or (is_relevant and before != quote)

    def depends_on(self, dearer: Set[Port], cheaper: Set[Port]) -> bool:
        """The same for new prices of these links."""
        if self.paths is None or not dearer.isdisjoint(self.shares.now):
            return True
        idle, limit = self.paths.idle, self.dearest + self.paths.hop
        return any(idle.get(port, math.inf) <= limit for port in cheaper)

    def tell(self, node: Node, paths: Paths, q: Mapping[Port, float]) -> None:
        """Send each neighbour our quote, if it has changed enough for that neighbour."""
        installed = {port: share for port, share in node.installed(self.id).items() if port in q}
        if not installed:
            return
        (ours, by), users = self._quote(paths, q, installed), node.users(self.id)
        for port in node.ports:
            if port.router == self.id:
                continue
            quote, via = ours, by
            if port in self.shares.wish and len(installed) > (port in installed):
                quote = ours._replace(balances=BALANCES)
            elif port in installed and len(q) > 1:
                other = min((p for p in q if p is not port), key=q.__getitem__)
                if q[other] + tolerance(ours.value, ours.idle, paths.hop) < ours.value:
                    # A next hop hears of a better way that does not lead through it before we take
                    # it, so that all routers on a long detour turn at once.
                    quote, via = self._quote(paths, q, {other: 1.0})
            if via.interface == port.interface and via is not port:
                quote = quote._replace(balances=quote.balances | RELAYS)
            if before := self.told.get(port):
                # A neighbour that neither uses us nor might gain by it needs only a rough figure.
                theirs = self.quotes.get(port)
                might_gain = not theirs or min(quote.value, before.value) < theirs.value
                is_heeded = might_gain or port in users
                if not quote.differs(before.at(paths.distance), paths.hop, is_heeded):
                    continue
            self.told[port] = quote
            node.send(port, quote, urgent=bool(before and quote.is_alarming(before)))

    def _quote(
        self, paths: Paths, q: Mapping[Port, float], hops: Mapping[Port, float]
    ) -> tuple[Quote, Port]:
        """With the best of those hops."""
        # Prices grow exponentially with load, so a plain mean would be the dearest hop's alone.
        logarithm = sum(share * math.log(q[port]) for port, share in hops.items())
        value = min(math.exp(logarithm / sum(hops.values())), MAX_COST / 2)
        best = min(hops, key=paths.idle.__getitem__)
        idle, narrowest = min(paths.idle[best], MAX_COST / 2), paths.narrowest[best]
        length = paths.distance if paths.distances[best] == paths.distance else 0
        return Quote(self.id, value, idle, narrowest, value > FULL * narrowest, 0, length), best
