"""What we put on an interface, from the counters of its queue."""

from collections import deque
from itertools import pairwise

from protocol.links.interface import Reading
from protocol.node import PACKET_BITS

HISTORY = 64  # readings


class Load:
    def __init__(self) -> None:
        self.offered = 0.0  # bit/s since the reading before, dropped packets included
        self.sent = 0.0
        self.dropped = 0.0  # share of what was offered
        self.queued_bits = 0.0
        self.queued_packets = 0
        self._last: Reading | None = None
        self._totals: deque[tuple[float, float]] = deque(maxlen=HISTORY)  # time, bytes sent

    def read(self, now: float, reading: Reading) -> None:
        before, self._last = self._last, reading
        if before is None:
            self._totals.append((now, 0.0))
            return
        then, total = self._totals[-1]
        sent = max(reading.sent_bytes - before.sent_bytes, 0)
        self._totals.append((now, total + sent))
        if (elapsed := now - then) <= 0:
            return
        packets = reading.sent_packets - before.sent_packets
        size = sent / packets if packets > 0 and sent else PACKET_BITS / 8
        dropped = max(reading.drops - before.drops, 0) * size
        offered = max(sent + dropped + reading.backlog_bytes - before.backlog_bytes, 0.0)
        self.offered, self.sent = 8 * offered / elapsed, 8 * sent / elapsed
        self.dropped = min(dropped / offered, 1.0) if offered else 0.0
        in_flight = sent / elapsed * reading.held
        self.queued_bits = max(8 * (reading.backlog_bytes - in_flight), 0.0)
        self.queued_packets = max(reading.backlog_packets - round(in_flight / size), 0)

    def sent_by(self, time: float) -> float | None:
        """Bytes, or None if no reading has been taken since."""
        if not self._totals or time > self._totals[-1][0]:
            return None
        later, more = self._totals[-1]
        for earlier, fewer in reversed(self._totals):
            if earlier < time:
                return fewer + (more - fewer) * (time - earlier) / (later - earlier)
            later, more = earlier, fewer
        return more

    def swing(self, seconds: float) -> float:
        """Bytes by which the busiest reading of the latest `seconds` exceeds the quietest."""
        since = self._totals[-1][0] - seconds
        steps = [
            (more - fewer, later - earlier)
            for (earlier, fewer), (later, more) in pairwise(self._totals)
            if later > max(earlier, since)
        ]
        if not steps:
            return 0.0
        rates = [sent / elapsed for sent, elapsed in steps]
        return (max(rates) - min(rates)) * max(elapsed for _, elapsed in steps)
