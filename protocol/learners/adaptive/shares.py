"""The one rule that splits a destination's traffic: dearer next hops give some to the cheapest.

    move = 5 × step × gain × ln(its cost ÷ the least cost) ÷ steepness × (its share + 0.4)

Steepness is how quickly the price rises with load: 1 on idle paths and 25 on full ones, so a round
removes about half of a difference in utilisation. The gain halves when the direction reverses, and
recovers while it does not. Between unequal links, the move is scaled down to suit the slower.
"""

import math
from collections.abc import Container, Mapping

from protocol.learners.adaptive.prices import REFERENCE, SLOPE
from protocol.learners.adaptive.quotes import Paths, tolerance
from protocol.node import Port
from protocol.shared.proportions import normalised

LEAST_SHARE = 0.005  # the kernel has about a hundred buckets
WRITE = 0.02  # the least change of a share that goes to the kernel
MOST_BLOCKED = 0.55  # wished for hops that the loop guard has yet to admit: it all moves at once
NEGLIGIBLE = 0.03  # of a path's capacity
PUSH = 0.4  # added to a share when sizing its move, so that a small one is gone in a few rounds
SURGE = 8.0  # a logarithm of a ratio of costs that neither noise nor late quotes can explain


def _burden(giver: Port, taker: Port, paths: Paths) -> float:
    """All that one link carries, as a utilisation of the other's path."""
    return giver.utilisation * giver.capacity * paths.narrowest[taker] / REFERENCE


class Shares:
    def __init__(self) -> None:
        self.now: dict[Port, float] = {}
        self.wish: dict[Port, float] = {}  # as last handed over
        self._gain = 1.0
        self._taker: Port | None = None  # where the last round moved traffic to

    def restart(self, weights: Mapping[Port, float]) -> None:
        self.now = normalised(weights)
        self.wish = dict(self.now)
        self._gain, self._taker = 1.0, None

    def move(
        self,
        q: Mapping[Port, float],
        paths: Paths,
        installed: Container[Port],
        step: float,
        most: float,
    ) -> bool:
        """One round. Returns whether another with the same costs would change nothing."""
        shares = self.now
        blocked = sum(share for port, share in shares.items() if port not in installed)
        best = min(q, key=q.__getitem__)
        if best not in installed and blocked >= MOST_BLOCKED:
            # The hops in use must stay balanced for as long as the guard keeps us waiting.
            best = min((p for p in shares if p in installed), key=q.__getitem__, default=best)
        margin, moved = tolerance(q[best], paths.idle[best], paths.hop), 0.0
        for port, share in list(shares.items()):
            if q[port] <= q[best] + margin:
                continue
            if not moved:  # a turn shows that the steps were too long for the delay of the quotes
                factor = 1.3 if self._taker in (best, None) else 0.5
                self._gain, self._taker = min(max(self._gain * factor, 0.125), 1.0), best
            # The more of a cost is load, the less traffic it takes to change it.
            steepness = 1 + SLOPE * max(1 - paths.idle[each] / q[each] for each in (port, best))
            burden, excess = _burden(port, best, paths), math.log(q[port] / q[best])
            gain = 5 * step * (1.0 if excess > SURGE else self._gain)
            fraction = min(gain * excess / steepness, most) / max(burden, 1.0)
            push = PUSH * min(paths.narrowest[best] / paths.narrowest[port], 1.0)
            move = fraction * (share + push)
            if best not in installed and port in installed:
                move = max(min(move, MOST_BLOCKED + LEAST_SHARE - blocked - moved), 0.0)
            # An idle router need not take small steps, unless they follow the ups and downs of
            # load. Those in the way of a long detour must not each take seconds to turn.
            is_clear = excess > 3 or paths.idle[port] > q[best] + margin
            if (is_clear and burden < NEGLIGIBLE) or share - move < LEAST_SHARE:
                move = shares.pop(port)
            else:
                shares[port] -= move
            moved += move
        if moved:
            shares[best] = shares.get(best, 0.0) + moved
        return not moved and self._level(q, paths) and not blocked

    def hand_over(self) -> None:
        """Make the shares the wish, if they have moved enough."""
        now, wish = self.now, self.wish
        moves = (abs(share - wish.get(port, 0.0)) for port, share in now.items())
        if not wish.keys() <= now.keys() or max(moves, default=0.0) > WRITE:
            self.wish = dict(now)

    def _level(self, q: Mapping[Port, float], paths: Paths) -> bool:
        """Drift back to an even split over equal idle paths. Returns whether it is even."""
        if len(paths.best) == 1:
            return True
        load = {port: q[port] - paths.idle[port] for port in paths.best}
        limit = min(load.values()) + NEGLIGIBLE * paths.hop
        tied = [port for port, price in load.items() if price < limit]
        shares, even = self.now, 1 / len(tied)
        if not shares.keys() <= set(tied) or max(shares.values()) < even + LEAST_SHARE:
            return True
        pace = 1.0 if all(port.utilisation < NEGLIGIBLE for port in tied) else 0.2
        for port in tied:
            shares[port] = (1 - pace) * shares.get(port, 0.0) + pace * even
        return False
