"""Moving one destination's traffic between next hops, in small steps towards the cheapest."""

import math
from collections.abc import Container, Mapping

from protocol.learners.adaptive.prices import REFERENCE
from protocol.learners.adaptive.quotes import Paths, tolerance
from protocol.node import Port
from protocol.shared.proportions import normalised

GROWTH = 1.05  # of the step, for each round in the same direction
STREAK = 8  # rounds in one direction, which is longer than an oscillation lasts
HASTE = 1.25  # for each round after that
CUT = 0.5  # when the direction turns
MIN_STEP = 0.005
SURGE_STEP = 0.02  # the least step after a surge
ROOM = 30.0  # idle hops of congestion, as on a link at 86%: such a path takes half of what is shed
MAX_EXCESS = 3.0  # as the logarithm of a ratio of costs
PUSH = 0.05  # added to a share when sizing its move, so that it can reach zero
SEED = 0.02  # the share with which a new next hop starts
LEAST_SHARE = 0.005
MOST_BLOCKED = 0.55  # wished for hops that the loop guard has yet to admit: it all moves at once
NEGLIGIBLE = 0.03  # of a path's capacity
LEVELLING = 0.2  # of the way to an even split, in each round
LEVEL = 0.02  # of an idle hop: paths with no more congestion than this are all but idle
EVEN = 0.005  # a share this close to an even split is left alone


def _burden(giver: Port, taker: Port, paths: Paths) -> float:
    """All that one link carries, as a utilisation of the other's path."""
    return giver.utilisation * giver.capacity * paths.narrowest[taker] / REFERENCE


def _fit(giver: Port, taker: Port, paths: Paths) -> float:
    """Scales a move down, because what is a small step for a fast link would swamp a slow one."""
    return 1 / max(_burden(giver, taker, paths), 1.0)


class Shares:
    def __init__(self, step: float, max_step: float) -> None:
        self._first_step, self._max_step = step, max_step
        self._step = step
        self._gainer: Port | None = None  # where the last round moved traffic to
        self._streak = 0  # rounds for which it has been the same
        self.now: dict[Port, float] = {}
        self.wish: dict[Port, float] = {}  # as last handed over

    def restart(self, weights: Mapping[Port, float]) -> None:
        self.now = normalised(weights)
        self.wish = dict(self.now)

    def hasten(self) -> None:
        self._step = self._first_step

    def move(self, q: Mapping[Port, float], paths: Paths, installed: Container[Port]) -> bool:
        """One round. Returns whether another with the same costs would change nothing."""
        shares = self.now
        cheapest = min(q, key=q.__getitem__)
        best = min(shares, key=q.__getitem__)
        margin = tolerance(q[best], paths.idle[best], paths.hop)
        if q[cheapest] + margin < q[best]:
            shares[cheapest], best = SEED, cheapest
            shares = self.now = normalised(shares)
        blocked = self._blocked(installed)
        if best not in installed and blocked >= MOST_BLOCKED:
            # The hops in use must stay balanced for as long as the guard keeps us waiting.
            best = min((p for p in shares if p in installed), key=q.__getitem__, default=best)
        margin, moved = tolerance(q[best], paths.idle[best], paths.hop), 0.0
        for port in list(shares):
            if q[port] <= q[best] + margin:
                continue
            if not moved:
                self._adapt_step(best)
            excess = min(math.log(q[port] / q[best]), MAX_EXCESS)
            move = self._step * excess * _fit(port, best, paths) * (shares[port] + PUSH)
            if best not in installed and port in installed:
                move = max(min(move, MOST_BLOCKED + LEAST_SHARE - blocked - moved), 0.0)
            # An idle router need not take small steps, unless they follow the ups and downs of
            # load. Those in the way of a long detour must not each take seconds to turn.
            is_clear = excess == MAX_EXCESS or paths.idle[port] > q[best] + margin
            is_free = is_clear and _burden(port, best, paths) < NEGLIGIBLE
            if is_free or shares[port] - move < LEAST_SHARE:
                move = shares.pop(port)
            else:
                shares[port] -= move
            moved += move
        shares[best] += moved
        return not moved and self._level(q, paths) and not blocked

    def shed(
        self,
        port: Port,
        fraction: float,
        q: Mapping[Port, float],
        paths: Paths,
        installed: Container[Port],
    ) -> float:
        """Move up to `fraction` of a next hop's share elsewhere. Returns the fraction left."""
        shares = self.now
        self._step = min(max(self._step, SURGE_STEP), self._max_step)
        other = min(q, key=q.__getitem__)
        if port not in shares or q[other] >= q[port]:
            return fraction
        congestion = max(q[other] - paths.idle[other], 0.0)
        room = _fit(port, other, paths) / (1 + congestion / (ROOM * paths.hop))
        moved = shares[port] * fraction * room
        if other not in installed:
            moved = min(moved, MOST_BLOCKED - self._blocked(installed))
        if moved < LEAST_SHARE:
            return fraction
        shares[port] -= moved
        shares[other] = shares.get(other, 0.0) + moved
        return fraction * (1 - room)

    def hand_over(self, least: float) -> bool:
        """Whether a share has moved by more than `least` since they were last handed over."""
        now, before = self.now, self.wish
        if now.keys() == before.keys() and all(
            abs(share - before[port]) <= least for port, share in now.items()
        ):
            return False
        self.wish = dict(now)
        return True

    def _blocked(self, installed: Container[Port]) -> float:
        return sum(share for port, share in self.now.items() if port not in installed)

    def _adapt_step(self, gainer: Port) -> None:
        turned = self._gainer is not None and gainer is not self._gainer
        self._streak = 0 if turned else self._streak + 1
        factor = CUT if turned else GROWTH if self._streak < STREAK else HASTE
        self._step = min(max(self._step * factor, MIN_STEP), self._max_step)
        self._gainer = gainer

    def _level(self, q: Mapping[Port, float], paths: Paths) -> bool:
        """Drift back to an even split over paths that are alike. Returns whether it is even."""
        if len(paths.best) == 1:
            return True
        congestion = {port: q[port] - paths.idle[port] for port in paths.best}
        limit = min(congestion.values()) + LEVEL * paths.hop
        tied = [port for port, cost in congestion.items() if cost < limit]
        shares = self.now
        if not shares.keys() <= set(tied):
            return True
        even = 1 / len(tied)
        if max(shares.values()) < even + EVEN:
            return True
        for port in tied:
            share = shares.get(port, 0.0)
            shares[port] = share + LEVELLING * (even - share)
        return False
