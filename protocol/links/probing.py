"""When to send tests and packet trains. Together they take under 1% of a link."""

import math
from typing import NamedTuple

from protocol.links.capacity import Basis, Capacity, agree
from protocol.wire.messages import UNSHAPED, Test

SHARE = 0.003  # of the capacity, for each of small tests, large tests and trains
SMALL, ETHERNET_MTU = 120, 1500  # bytes, with headers
LONGEST = 0.05  # seconds for which a large test may hold up the hellos behind it
STAGES = ((16, 400), (8, 1500), (16, 1500), (32, 1500))  # a train's large datagrams, and their size
FIRST_PAUSE, LAST_PAUSE = 5.0, 600.0  # seconds between rounds of trains


class Padded(NamedTuple):
    test: Test
    size: int  # bytes of the whole packet


class Tests:
    """Datagrams of one size, whose only purpose is to arrive or not."""

    def __init__(self) -> None:
        self._paid_until = self._sent_at = -math.inf

    def hurry(self) -> None:
        self._sent_at = -math.inf

    def due(self, now: float, capacity: float, size: int, pause: float) -> list[Padded]:
        """One every `pause` seconds, within a budget that a quiet spell saves up."""
        if now < self._sent_at + pause or now < self._paid_until:
            return []
        saved_from = max(self._paid_until, now - FIRST_PAUSE)
        self._sent_at, self._paid_until = now, saved_from + 8 * size / (SHARE * capacity)
        return [Padded(Test(0, 0, 0, b""), size)]


class Trains:
    """A burst of datagrams leaves a bottleneck spaced by the time that each takes there.

    A shaper lets the head of a burst through at once, so the train grows until it has a tail. A
    round of trains ends when one agrees with the one before it, or with what we know.
    """

    def __init__(self, now: float) -> None:
        self.sending = 0.0  # seconds between the departures in the latest train's tail
        self._number = self._stage = self._first_stage = 0
        self._size = self._spent = 0  # bytes of one datagram, and of this round
        self.is_searching = True  # its first round is not over
        self._before = 0.0  # the result of the train before, in this round
        self._sent_at: float | None = None  # of the train that is out
        self._next_at = now + 0.4
        self._pause = self._distrust = FIRST_PAUSE
        self._known_until = now

    def is_pending(self, now: float, is_used: bool) -> bool:
        """Whether a round is under way or due. An idle link whose speed we know gets few."""
        if self.is_searching or self._spent:
            return True
        return now >= self._next_at and (is_used or now >= self._known_until)

    def due(self, now: float, mtu: int, capacity: Capacity) -> list[Padded]:
        if self._sent_at is not None and now > self._next_at:
            self._end_round(now, capacity)
        if now < self._next_at:
            return []
        count, size = STAGES[self._stage]
        self._size = min(size, mtu)
        sizes = [self._size] * count + [SMALL, SMALL]
        self._number, self._spent = self._number % 255 + 1, self._spent + sum(sizes)
        self._sent_at, self._next_at = now, now + 2
        return [
            Padded(Test(self._number, place, len(sizes), b""), size)
            for place, size in enumerate(sizes)
        ]

    def on_result(
        self, now: float, number: int, rate: float, capacity: Capacity, round_trip: float
    ) -> None:
        """`rate` is 0 if the train was unclear."""
        if self._sent_at is None or number != self._number:
            return
        was_quick = now - self._sent_at - round_trip < 0.25
        self._sent_at, self._next_at = None, now + 0.3
        # The spacing is the link's only if we sent far more quickly than that.
        if 0 < rate < UNSHAPED and 2 * self.sending < 8 * self._size / rate:
            before, self._before, self._first_stage = self._before, rate, self._stage
            if agree(rate, before) or agree(rate, capacity.rate):
                self._end_round(now, capacity, rate)
            elif before:
                self._end_round(now, capacity)
        elif was_quick and self._stage + 1 < len(STAGES):  # a slow link could not bear more
            self._stage += 1
        else:
            self._end_round(now, capacity, rate if rate == UNSHAPED else 0.0)

    def hurry(self) -> None:
        """A link that carries traffic is worth checking as often as it can afford."""
        self._pause = FIRST_PAUSE

    def distrust(self, now: float) -> None:
        """Traffic got less than trains showed. The link has slowed down, or it favours bursts."""
        self._next_at = max(self._next_at, now + self._distrust)
        self._distrust = min(2 * self._distrust, LAST_PAUSE)

    def _end_round(self, now: float, capacity: Capacity, rate: float = 0.0) -> None:
        is_slow = capacity.basis not in (Basis.LINE_RATE, Basis.UNKNOWN) or 0 < rate < UNSHAPED
        affordable = 8 * self._spent / (SHARE * min(capacity.rate, rate or UNSHAPED))
        self._pause = min(self._pause * (2 if is_slow else 4), LAST_PAUSE)
        pause = max(self._pause, affordable)
        if rate:
            capacity.on_trains(now, None if rate == UNSHAPED else rate, max(pause, LAST_PAUSE))
        self._known_until = now + LAST_PAUSE * bool(rate)
        self._sent_at, self._next_at, self.is_searching = None, now + pause, False
        self._stage, self._spent, self._before = self._first_stage, 0, 0.0
