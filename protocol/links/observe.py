"""Counters, probes and reports go in, and a Sample comes out for each report. Nothing is judged.

The two ends' byte counters do not count alike: headers, offloads and drivers that refresh them
seldom make them differ by tens of per cent. So they give rates, and never prove a loss.
"""

from collections.abc import Sequence
from typing import NamedTuple

from protocol.links import clock
from protocol.links.delay import OneWay, RoundTrip
from protocol.links.interface import Reading
from protocol.links.load import Load, load_between
from protocol.links.receipts import OVERTAKING, Receipts, Tally
from protocol.wire import messages as wire

FULL = 0.9  # the utilisation from which load can explain a drop
EMPTY_QUEUE = 0.002  # seconds


class Sample(NamedTuple):
    """What has happened on the link since the report before."""

    at: float
    small: Tally  # our own datagrams
    large: Tally
    sent_from: float  # when the first of those was sent
    queue: float  # seconds that every probe waited beyond the jitter, or 0
    jitter: float  # seconds, at most
    overflowed: bool  # our own queue
    sent: float  # bytes from our interface, from any start
    sent_at: float
    received: float | None  # bytes on the neighbour's, unless its counter has not moved
    received_at: int  # on its clock


class Observer:
    def __init__(self) -> None:
        self.load = Load()
        self.data_rate = 0.0  # bit/s that were sent, without our own datagrams
        self.round_trip = RoundTrip()
        self.one_way = OneWay()
        self.receipts = Receipts()
        self.overflows = False  # our own queue, in the latest reading
        self.local_queue = 0.0  # seconds
        self._reading: Reading | None = None
        self._read_at = self._sent = self._control = 0.0
        self._has_overflowed = False
        self._received = 0
        self._they_are_busy = False

    def read(self, now: float, reading: Reading, capacity: float, control: float) -> None:
        """`control` counts the bytes of our own datagrams on the interface."""
        control, self._control = control - self._control, control
        before, seconds = self._reading, now - self._read_at
        self._reading, self._read_at = reading, now
        if before is None or seconds <= 0:
            return
        self.load = load = load_between(before, reading, seconds)
        self.data_rate = max(load.sent - 8 * control / seconds, 0.0)
        self._sent += load.sent * seconds / 8
        self.local_queue = load.queued_bits / capacity
        # Drops beside hardly any queue are netem's random ones.
        is_full = load.queued_packets >= 5 or load.offered > FULL * capacity
        self.overflows = load.dropped > 0 and is_full
        self._has_overflowed |= self.overflows

    def on_reply(self, now: float, reply: wire.ProbeReply, is_busy: bool) -> None:
        seconds = clock.between(reply.stamp, clock.stamp(now))
        if 0 <= seconds <= 10:  # else it answers a predecessor, which had another clock
            queued = self.local_queue + reply.queue_delay > EMPTY_QUEUE
            self.round_trip.add(seconds, queued or is_busy or self._they_are_busy)

    def on_report(self, now: float, report: wire.Report, is_busy: bool) -> Sample:
        self._they_are_busy = bool(report.flags & wire.BUSY)
        if report.flags & wire.HAS_TRIP:
            self.one_way.add(report.trip, is_busy)
        received = None
        if report.flags & wire.HAS_COUNT and report.received != self._received:
            received = self._received = report.received
        overdue = now - self.round_trip.latest - OVERTAKING
        overflowed, self._has_overflowed = self._has_overflowed, self.overflows
        return Sample(
            now,
            *self.receipts.settle(report.highest, report.seen, overdue),
            self.one_way.queue,
            self.one_way.noise,
            overflowed,
            self._sent,
            self._read_at,
            received,
            report.counted_at,
        )


def sent_rate(samples: Sequence[Sample]) -> float:
    """Bit/s from the first to the last, as are the next two."""
    first, last = samples[0], samples[-1]
    seconds = last.sent_at - first.sent_at
    return 8 * (last.sent - first.sent) / seconds if seconds > 0 else 0.0


def received_rate(samples: Sequence[Sample]) -> float:
    """0 if the neighbour's counter has not moved twice."""
    counts = [(each.received, each.received_at) for each in samples if each.received is not None]
    if not counts or (seconds := clock.between(counts[0][1], counts[-1][1])) <= 0:
        return 0.0
    return max(8 * (counts[-1][0] - counts[0][0]) / seconds, 0.0)


def delivered_rate(samples: Sequence[Sample]) -> float:
    """What others send to the neighbour is not ours, and what fills a queue has not arrived."""
    first, last = samples[0], samples[-1]
    seconds = last.sent_at - first.sent_at
    stretched = seconds + last.queue - first.queue
    ours = sent_rate(samples) * seconds / stretched if stretched > 0 else 0.0
    return min(ours, received_rate(samples))
