"""Which of our own datagrams arrived, by the neighbour's reports."""

import math
from collections import deque
from typing import NamedTuple

REPORTED = 64  # datagrams that one report covers
OVERTAKING = 0.15  # seconds, beyond the round trip, after which a missing datagram is lost


class Tally(NamedTuple):
    arrived: int = 0
    lost: int = 0


class Receipts:
    def __init__(self) -> None:
        # Each datagram's counter, when it was sent, and whether it is large.
        self._pending: deque[tuple[int, float, bool]] = deque(maxlen=4 * REPORTED)
        self._highest = 0  # in the report before

    def expect(self, counter: int, now: float, large: bool = False) -> None:
        self._pending.append((counter, now, large))

    def forget(self) -> None:
        """Those that met an outage say nothing of the link's loss."""
        self._pending.clear()

    def settle(self, highest: int, seen: int, overdue: float) -> tuple[Tally, Tally, float]:
        """The small and the large ones whose fate is now known, and when the first was sent.

        A gap must show in two reports, since the neighbour's two sockets reorder datagrams. One
        that was sent after `overdue` may only have been overtaken.
        """
        pending, reported = self._pending, self._highest
        self._highest = max(highest, reported)
        counts, first_at = ([0, 0], [0, 0]), pending[0][1] if pending else math.inf
        while pending and (behind := highest - pending[0][0]) >= 0:
            counter, sent_at, large = pending[0]
            if behind < REPORTED:
                missing = not seen >> behind & 1
                if missing and (sent_at > overdue or counter > reported):
                    break
                counts[large][missing] += 1
            pending.popleft()
        return Tally(*counts[False]), Tally(*counts[True]), first_at
