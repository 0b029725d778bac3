"""A router's periodic work, gathered into as few wake-ups as possible."""

from collections import Counter
from collections.abc import Iterator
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
        self.hurry()

    def hurry(self) -> None:
        now = self.deadline = self._learned_at = self._context.now
        self._hello_at = self._learn_at = self._probe_at = self._tidy_at = self._read_at = now

    def note_lateness(self, lateness: float) -> None:
        if lateness > LATE:
            self._context.counters.late_timers += 1
            self._context.lateness.note(self._context.now, lateness)
            self._neighbors.excuse(lateness)

    def greet(self) -> Iterator[Datagram]:
        """A round of hellos, if one is due. Only those that measure the link are yielded."""
        context = self._context
        if (now := context.now) < self._hello_at:
            return
        self._hello_at = now + context.settings.hello * context.rng.uniform(0.9, 1.0)
        if reporting := now >= self._probe_at:
            self._probe_at = now + PROBE_INTERVAL - context.settings.hello / 2
        may_train = True  # on one link at a time, or trains would swamp both routers
        for neighbor in self._neighbors.by_port.values():
            self._resend(neighbor)
            neighbor.is_owed_hello = True
            if reporting or neighbor.gauge.wants_probes:
                yield from self._sender.probe(neighbor, self._meter if reporting else None)
            if tests := neighbor.gauge.tests_due(now, may_train):
                may_train &= len(tests) == 1
                yield from self._sender.tests(neighbor, tests)

    def run(self, learner_interval: float) -> Due:
        """Read the links, and say what else is due."""
        now = self._context.now
        # Slower work runs a little early or late, on a hello's wake-up and in its datagram.
        slack = min(self._context.settings.hello, learner_interval, PROBE_INTERVAL) / 2
        self._learn_at = min(self._learn_at, self._learned_at + learner_interval)  # it may shrink
        due = Due(now >= self._learn_at - slack, now >= self._tidy_at - slack)
        if due.learner:
            self._learned_at = max(self._learn_at, now - slack)
            self._learn_at = self._learned_at + learner_interval
        if due.tidying:
            self._tidy_at = now + TIDY_INTERVAL
        if due.learner or now - self._read_at >= PROBE_INTERVAL + slack:
            self._measure()
        self.deadline = min(self._hello_at, self._learn_at + slack, self._tidy_at + slack)
        return due

    def _measure(self) -> None:
        now = self._read_at = self._context.now
        readings = self._meter.read() if self._neighbors.by_port else {}
        sharing = Counter(port.interface for port in self._neighbors.by_port)
        for port, neighbor in self._neighbors.by_port.items():
            if reading := readings.get(port.interface):
                gauge = neighbor.gauge
                gauge.is_alone = sharing[port.interface] == 1 and neighbor.interface.exclusive
                gauge.read(
                    max(now, reading.taken_at), reading, self._sender.sent_on[port.interface]
                )
                if neighbor.overload.take(now, port):
                    self._context.link_changed(port)

    def _resend(self, neighbor: Neighbor) -> None:
        if neighbor.channel.flights:
            now, round_trip = self._context.now, neighbor.gauge.observer.round_trip.latest
            waits = 2 * (BATCH + self._context.lateness.at(now))  # one at each end
            neighbor.channel.resend_overdue(now, 1.5 * round_trip + min(waits, 1.0))
