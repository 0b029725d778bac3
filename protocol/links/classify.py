"""Congestion or loss? This is the only place that decides, and only our own datagrams are proof.

    CLEAN ──a queue stands──> QUEUED ──it has drained──> CLEAN
    CLEAN ──losses, with no queue──> LOSSY ──they end──> CLEAN
    LOSSY ──they end when the load leaves──> ON_TRIAL ──they return with it──> POLICED

A policer drops without queueing, so at first it looks like a bad line. Traffic leaves a lossy link
anyway, which is the experiment that tells the two apart.
"""

import math
from collections import deque
from enum import Enum
from itertools import pairwise

from protocol.links.loss import MEMORY, PROOF, Loss
from protocol.links.observe import FULL, Sample, delivered_rate, received_rate, sent_rate

CARRYING = 100e3  # bit/s: more than control traffic
HISTORY = 8  # samples; they span more than the second for which a driver may keep a counter


class Condition(Enum):
    CLEAN = "clean"
    QUEUED = "queued"
    LOSSY = "lossy"
    ON_TRIAL = "on trial"
    POLICED = "policed"


class Classifier:
    def __init__(self) -> None:
        self.condition = Condition.CLEAN
        self.full_rate = 0.0  # bit/s, if the latest sample found the link full
        self.samples: deque[Sample] = deque(maxlen=HISTORY)
        self.small, self.large = Loss(prior=30), Loss(prior=1)
        self._standing = 0  # samples in a row that showed a queue
        self._queue_at = -math.inf  # the last of them
        self.limit = 0.0  # bit/s: a load above this was on the link at every loss so far
        self._trial_ends = 0.0
        self.looks_short = False  # the counters differ: no proof, but a reason to test

    @property
    def loss(self) -> float:
        """Large tests are few, so they count only where they fare clearly worse."""
        small, large = self.small.rate, self.large.rate
        return large if large > 3 * small + 0.1 else small or large

    @property
    def sure_loss(self) -> float:
        """Enough to break connections for. Loss that has come only with load is not."""
        return 0.0 if self.limit else max(self.small.lasting_rate, self.large.lasting_rate)

    @property
    def may_be_queued(self) -> bool:
        """Whether a queue has shown since the latest sample's datagrams were sent."""
        last = self.samples[-1] if self.samples else None
        return bool(last and min(last.sent_from, last.at) <= self._queue_at)

    @property
    def has_room(self) -> bool:
        return self.condition is not Condition.POLICED and not self.may_be_queued

    def latest(self, count: int) -> list[Sample]:
        return list(self.samples)[-count:]

    def take(self, sample: Sample, may_queue: bool, may_be_policed: bool) -> None:
        """`may_queue`: we send enough to fill a queue that lies out of our sight."""
        samples = self.samples
        samples.append(sample)
        self.looks_short = len(samples) > PROOF and 0 < received_rate(samples) < 0.95 * sent_rate(
            samples
        )
        shows_queue = sample.overflowed or (may_queue and sample.queue > 0)
        self._standing = self._standing + 1 if shows_queue else 0
        if shows_queue:
            self._queue_at = sample.at
        self.full_rate = 0.0
        if self._is_queued():
            self.condition = Condition.QUEUED
            self.full_rate = delivered_rate(self.latest(self._standing))
        elif not self.may_be_queued:  # else neither a loss nor an arrival says anything
            self.condition = self._by_loss(sample, may_be_policed)
        elif self.condition is Condition.QUEUED and self._standing >= HISTORY:
            self.condition = Condition.LOSSY if self.loss else Condition.CLEAN

    def _is_queued(self) -> bool:
        """A queue grows, shrinks or overflows. A path that has become longer does none of that."""
        if self._standing < PROOF:
            return False
        standing = self.latest(self._standing)
        if all(each.overflowed for each in standing):
            return True
        if not self.loss and any(each.small.lost or each.large.lost for each in standing):
            return True
        # The first sample is of one probe, and may have caught the change half-way.
        waits = [each.queue for each in standing[1:]]
        return len(waits) > PROOF and max(waits) - min(waits) > standing[0].jitter

    def _by_loss(self, sample: Sample, may_be_policed: bool) -> Condition:
        condition, has_lost = self.condition, bool(sample.small.lost or sample.large.lost)
        # A loss is reported late, so the load that caused it may have left since.
        recent = self.latest(2 * PROOF)
        load = max(map(sent_rate, pairwise(recent)), default=0.0)
        is_loaded = may_be_policed and load > FULL * self.limit > 0
        if condition is Condition.POLICED and is_loaded:
            if has_lost:  # a few tests make a rough figure, so it moves in small steps
                passed = max(_passed_rate(recent, _lost_share(recent)), FULL * self.limit)
                self.limit = self.full_rate = min(passed, self.limit / FULL)
            return condition
        had_loss = self.small.rate
        self.small.add(sample.at, sample.small)
        self.large.add(sample.at, sample.large)
        if had_loss and not self.small.rate:
            self.large.forget()  # they were lost alike, and are too few to show the cure soon
        match condition:
            case Condition.ON_TRIAL if self.loss and is_loaded:
                self.small.forget()
                self.large.forget()
                self.full_rate = self.limit
                return Condition.POLICED
            case Condition.LOSSY if self.loss:
                if has_lost and not is_loaded:
                    self.limit = 0.0
                return condition
            case _ if self.loss:
                self.limit = _passed_rate(recent[-PROOF:], self.loss) if may_be_policed else 0.0
                if self.limit < CARRYING:
                    self.limit = 0.0
                return Condition.LOSSY
            case Condition.LOSSY if sent_rate(recent[-PROOF:]) < FULL * self.limit:
                self._trial_ends = sample.at + MEMORY
                return Condition.ON_TRIAL
            case Condition.ON_TRIAL if sample.at < self._trial_ends:
                return condition
            case Condition.POLICED if may_be_policed:
                return condition
            case _:
                return Condition.CLEAN


def _lost_share(samples: list[Sample]) -> float:
    """Of the large tests, if any was lost, since they are like the data."""
    is_large = any(each.large.lost for each in samples)
    tallies = [each.large if is_large else each.small for each in samples]
    return sum(each.lost for each in tallies) / sum(map(sum, tallies))


def _passed_rate(samples: list[Sample], loss: float) -> float:
    """The neighbour's counter includes what a policer of its own drops."""
    return min(delivered_rate(samples), sent_rate(samples) * (1 - loss))
