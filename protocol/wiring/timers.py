"""A router's periodic work, gathered into as few wake-ups as possible.

All neighbours that are promised hellos at the same interval get them in one round. The other work
runs a little early or late, on a round's wake-up and in its datagram.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

from protocol.links.interface import Meter
from protocol.neighbors.neighbor import Neighbor
from protocol.neighbors.sender import Sender
from protocol.neighbors.table import NeighborTable
from protocol.shared.context import Context
from protocol.shared.effects import Datagram

BATCH = 0.05  # seconds for which a message that is not urgent may wait for company
PROBE_INTERVAL = 0.2
TIDY_INTERVAL = 1.0
LATE = 0.01  # seconds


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
        self._meter = meter
        self._rounds: dict[float, float] = {}  # by interval, when the next is due
        self._slack = 0.0
        self._is_resting = False
        self._resend_at = math.inf
        self.hurry()

    def hurry(self) -> None:
        now = self.deadline = self._context.now
        self._learn_at = self._tidy_at = self._read_at = self._greet_at = now
        self._learned_at = -math.inf
        self._rounds = dict.fromkeys(self._rounds, now)

    def note_lateness(self, lateness: float) -> None:
        if lateness > LATE:
            self._context.counters.late_timers += 1
            self._context.lateness.note(self._context.now, lateness)
            self._neighbors.excuse(lateness)

    def greet(self) -> Iterator[Datagram]:
        """The rounds of hellos that are due. Only those that measure the link are yielded."""
        context = self._context
        if (now := context.now) < self._greet_at:
            return
        may_train = True  # on one link at a time, or trains would swamp both routers
        for neighbor in self._begin_rounds():
            pace, gauge = neighbor.pace, neighbor.gauge
            neighbor.is_owed_hello = True
            if reporting := now >= pace.report_at:
                interval = pace.interval(is_quiet := neighbor.is_quiet)
                pace.report_at = now + (2 * interval if is_quiet else PROBE_INTERVAL) - interval / 2
            if reporting or gauge.wants_probes:
                yield from self._sender.probe(neighbor, self._meter if reporting else None)
            if tests := gauge.tests_due(now, may_train and not neighbor.is_quiet):
                may_train &= len(tests) == 1
                yield from self._sender.tests(neighbor, tests)

    def run(self) -> Due:
        """Read the links, and say what else is due."""
        now, slack = self._context.now, self._slack
        due = Due(now >= self._learn_at - slack, now >= self._tidy_at - slack)
        if due.learner:
            self._learned_at = now if self._is_resting else max(self._learn_at, now - slack)
        if due.tidying:
            self._tidy_at = now + TIDY_INTERVAL
        if due.learner or now - self._read_at >= PROBE_INTERVAL + slack:
            self._measure()
        self._resend_at = math.inf
        for neighbor in self._neighbors.by_port.values():
            if neighbor.channel.flights:
                self._resend(neighbor)
        return due

    def plan(self, learner_interval: float, learner_has_work: Callable[[], bool]) -> None:
        """Set the deadline. Call it last in each step, when the hellos have made their promises."""
        now, rounds = self._context.now, self._rounds
        intervals, is_quiet = set(), True
        for neighbor in self._neighbors.by_port.values():
            intervals.add(neighbor.pace.told)
            if not neighbor.pace.told_quiet:
                is_quiet = False
            elif neighbor.channel.flights:
                self._resend_at = min(self._resend_at, now + BATCH)
        if intervals != rounds.keys():
            rounds = self._rounds = {i: rounds.get(i, now + 0.9 * i) for i in sorted(intervals)}
        self._greet_at = min(rounds.values(), default=math.inf)
        self._is_resting = is_quiet and not learner_has_work()
        usual = TIDY_INTERVAL if self._is_resting else PROBE_INTERVAL
        interval = max(learner_interval, usual * self._is_resting)
        slack = self._slack = min(usual, interval, *intervals) / 2
        self._learn_at = max(self._learned_at + interval, now - slack)
        others = min(self._learn_at, self._tidy_at) + slack
        self.deadline = max(min(self._greet_at, self._resend_at, others), now)

    def _begin_rounds(self) -> list[Neighbor]:
        context, rounds = self._context, self._rounds
        now, early = context.now, min(rounds, default=0.0) / 2
        due = [interval for interval, at in rounds.items() if now >= at - early]
        neighbors = [each for each in self._neighbors.by_port.values() if each.pace.told in due]
        lateness = context.lateness.at(now)
        for interval in due:
            gaps = (each.pace.stretched(interval, lateness) for each in neighbors)
            rounds[interval] = now + min(gaps, default=interval) * context.rng.uniform(0.9, 1.0)
        self._greet_at = math.inf  # until the plan
        self._neighbors.attention.review(neighbors)
        return neighbors

    def _measure(self) -> None:
        now = self._read_at = self._context.now
        readings = self._meter.read() if self._neighbors.by_port else {}
        sharing = Counter(port.interface for port in self._neighbors.by_port)
        for port, neighbor in self._neighbors.by_port.items():
            if reading := readings.get(port.interface):
                gauge, interface = neighbor.gauge, neighbor.interface
                gauge.is_alone = sharing[port.interface] == 1 and interface.exclusive
                gauge.is_on_lan = sharing[port.interface] > 1 and not interface.is_tunnel
                gauge.read(
                    max(now, reading.taken_at), reading, self._sender.sent_on[port.interface]
                )
                if neighbor.overload.take(now, port):
                    self._context.link_changed(port)

    def _resend(self, neighbor: Neighbor) -> None:
        now, round_trip = self._context.now, neighbor.gauge.observer.round_trip.latest
        waits = 2 * (BATCH + self._context.lateness.at(now))  # one at each end
        neighbor.channel.resend_overdue(now, 1.5 * round_trip + min(waits, 1.0))
