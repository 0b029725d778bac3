"""A router's periodic work, gathered into as few wake-ups as possible."""

from collections import Counter
from typing import NamedTuple

from protocol.links import clock
from protocol.links.interface import Meter
from protocol.links.receipts import NO_ROUTE, Reverse
from protocol.neighbors.sender import Sender
from protocol.neighbors.table import NeighborTable
from protocol.shared.context import Context
from protocol.wire.messages import Probe

BATCH = 0.05  # seconds for which a message that is not urgent may wait for company
PROBE_INTERVAL = 0.2
TIDY_INTERVAL = 1.0
LATE = 0.01  # seconds
LATENESS_HALF_LIFE = 1.0  # seconds; while it is remembered, a real failure is found later
SMOOTHING = 0.2
MAX_TESTS = 128  # in a round of hellos; trains on many links at once would swamp both routers


class Due(NamedTuple):
    learner: bool
    tidying: bool


class Timers:
    def __init__(
        self, context: Context, neighbors: NeighborTable, sender: Sender, meter: Meter
    ) -> None:
        self._context = context
        self._neighbors = neighbors
        self._sender = sender
        self._pace = sender.pace
        self._meter = meter
        self._mean_lateness = 0.0
        self._is_deferring = False
        self.hurry()

    def hurry(self) -> None:
        now = self.deadline = self._ran_at = self._learned_at = self._context.now
        self._hello_at = self._learn_at = self._probe_at = self._tidy_at = self._read_at = now

    def run(self, asked_for: float, learner_interval: float) -> Due:
        """Do the neighbours' part, and say what else is due."""
        context, now = self._context, self._context.now
        self._note_lateness(now - asked_for)
        # Slower work runs a little early or late, on a hello's wake-up and in its datagram.
        slack = min(self._pace.interval, learner_interval, PROBE_INTERVAL) / 2
        self._learn_at = min(self._learn_at, self._learned_at + learner_interval)  # it may shrink
        due = Due(now >= self._learn_at - slack, now >= self._tidy_at - slack)
        if due.learner:
            self._learned_at = max(self._learn_at, now - slack)
            self._learn_at = self._learned_at + learner_interval
        if due.tidying:
            self._tidy_at = now + TIDY_INTERVAL
        if due.learner or now - self._read_at >= PROBE_INTERVAL + slack:
            self._measure()
        # Probes and replies bear the time at which their step began. Short of CPU, a learner's
        # round in the same step would pass for link delay, so they get a step of their own.
        self._is_deferring = due.learner and context.is_starved and not self._is_deferring
        if now >= self._hello_at and self._is_deferring:
            self._hello_at = now
        elif now >= self._hello_at:
            self._hello_at = now + self._pace.next_interval() * context.rng.uniform(0.9, 1.0)
            self._greet()
        self._neighbors.check()
        self.deadline = min(self._hello_at, self._learn_at + slack, self._tidy_at + slack)
        return due

    def _note_lateness(self, lateness: float) -> None:
        now = self._context.now
        self._pace.lateness *= 0.5 ** ((now - self._ran_at) / LATENESS_HALF_LIFE)
        self._ran_at = now
        self._mean_lateness += SMOOTHING * (min(max(lateness, 0.0), 1.0) - self._mean_lateness)
        self._context.is_starved = self._mean_lateness > LATE
        if lateness > LATE:
            self._context.counters.late_timers += 1
            self._pace.lateness = max(self._pace.lateness, min(lateness - LATE, 1.0))
            self._neighbors.excuse(lateness)

    def _measure(self) -> None:
        now = self._read_at = self._context.now
        readings = self._meter.read() if self._neighbors.by_port else {}
        sharing = Counter(port.interface for port in self._neighbors.by_port)
        for port, neighbor in self._neighbors.by_port.items():
            if reading := readings.get(port.interface):
                alone = sharing[port.interface] == 1
                reverse = Reverse(neighbor.loss, neighbor.gap_at)
                neighbor.gauge.read(max(now, reading.taken_at), reading, alone, reverse)

    def _greet(self) -> None:
        now = self._context.now
        probing = now >= self._probe_at
        if probing:
            self._probe_at = now + PROBE_INTERVAL
        allowed = MAX_TESTS
        for neighbor in self._neighbors.by_port.values():
            channel, gauge = neighbor.channel, neighbor.gauge
            neighbor.hello_flags = neighbor.hello_flags or 0
            if channel.flights:
                waits = 2 * (BATCH + self._pace.lateness)  # one at each end
                channel.resend_overdue(now, 1.5 * gauge.round_trip.latest + waits)
            if probing and neighbor.interface.shaped:
                channel.queue(Probe(clock.stamp(now)), False)
            elif probing:
                self._sender.send_now(neighbor, Probe(clock.stamp(now)), probe=True)
            needs_acks = gauge.needs_acks(now)
            if neighbor.responder.owes_report(now) and (probing or not needs_acks):
                channel.queue(neighbor.report(now, self._meter, self._context.is_starved), False)
            tests = gauge.probes_due(now) if allowed > 0 else []
            allowed -= len(tests)
            self._sender.send_tests(neighbor, tests)
            if needs_acks and not tests:  # of two that overtake each other, only one is acked
                channel.queue(NO_ROUTE, False)
