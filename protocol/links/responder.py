"""Our side of the neighbour's measurements: answers to its probes and trains, and reports."""

from protocol.links import clock
from protocol.links.interface import Count
from protocol.links.receipts import REPORTED
from protocol.links.trains import TrainReceiver
from protocol.wire import messages as wire

LONGEST_PAUSE = 0.3  # seconds between reports, if the neighbour's probes do not arrive


class Responder:
    def __init__(self) -> None:
        self.trains = TrainReceiver()
        self.trip: int | None = None  # our clock at the latest probe's arrival, less its stamp
        self.is_asked_for_counts = False
        self._unanswered: tuple[float, wire.Probe] | None = None
        self._has_new_trip = False
        self._reported_at = -float("inf")

    def on_probe(self, now: float, probe: wire.Probe) -> None:
        self._unanswered, self._has_new_trip = (now, probe), True
        self.trip = clock.shifted(-probe.stamp, now)

    def reply(self, now: float, queue_delay: float) -> wire.ProbeReply | None:
        """It rides on the next datagram, and discounts the time that it waited for one."""
        if self._unanswered is None:
            return None
        (arrived, probe), self._unanswered = self._unanswered, None
        return wire.ProbeReply(clock.shifted(probe.stamp, now - arrived), queue_delay)

    def owes_report(self, now: float) -> bool:
        return self._has_new_trip or now >= self._reported_at + LONGEST_PAUSE

    def report(
        self, now: float, flags: int, capacity: float, highest: int, seen: int, count: Count | None
    ) -> wire.Report:
        flags |= wire.HAS_TRIP * self._has_new_trip | wire.HAS_COUNT * (count is not None)
        self._has_new_trip, self._reported_at = False, now
        received, taken_at = count or (0, 0.0)
        counted = clock.stamp(max(taken_at, now)), round(received)
        seen &= (1 << REPORTED) - 1
        return wire.Report(flags, capacity, self.trip or 0, *counted, highest, seen)
