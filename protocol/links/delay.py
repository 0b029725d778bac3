"""A link's delay, and the queue in front of a bottleneck that we cannot see.

The shortest recent round trip is the link's own delay. A one-way trip, taken across two clocks,
means nothing alone, but its excess over the shortest is time spent in a queue, and only in our
direction. LEDBAT measures it so (RFC 6817).
"""

from collections import deque
from collections.abc import Iterable

from protocol.links.clock import between

WINDOW = 16  # trips, of which the shortest is taken as the link's own
JITTER_FACTOR = 3.0  # times the jitter, below which a change of delay is chance
LEAST_QUEUE = 0.008  # seconds: the kernel's own scheduling can add less than this
DRIFT = 20e-6  # seconds by which two clocks may part between probes, at 100 ppm


def _shortest_and_noise(trips: Iterable[float]) -> tuple[float, float]:
    """Jitter is what the median adds to the shortest."""
    ordered = sorted(trips)
    return ordered[0], JITTER_FACTOR * (ordered[(len(ordered) - 1) // 2] - ordered[0])


class RoundTrip:
    def __init__(self) -> None:
        self.latest = 0.0  # with queues
        self.delay = 0.0  # one way, without them
        self.is_firm = False  # whether `delay` is more than a first guess
        self._replies = 0
        self._trips: deque[float] = deque(maxlen=WINDOW)

    @property
    def is_rising(self) -> bool:
        """Whether the last 3 round trips are alike, and over 2 ms longer than the delay says."""
        if self.latest < 2 * self.delay + 0.002 or len(self._trips) < 3:
            return False
        shortest, _, longest = sorted(self._trips[-place] for place in (1, 2, 3))
        return shortest - 2 * self.delay > max(0.002, 4 * (longest - shortest))

    def add(self, seconds: float, queued: bool) -> None:
        self.latest = seconds
        # A standing queue must not pass for distance.
        if not queued or not self._trips or seconds < 2 * self.delay:
            self._trips.append(seconds)
            shortest, noise = _shortest_and_noise(self._trips)
            # Jitter only adds, and following it upward would change routes for nothing.
            if not 0 <= shortest - 2 * self.delay <= noise:
                self.delay = shortest / 2
        if not self.is_firm:
            # The delay is firm once 3 round trips agree within 10% + 1 ms.
            self._replies += 1
            alike = sum(each < 2 * self.delay * 1.1 + 0.001 for each in self._trips)
            self.is_firm = alike >= 3 or self._replies == WINDOW


class OneWay:
    def __init__(self) -> None:
        self.excess = 0.0  # of the latest trip, in seconds
        self.noise = LEAST_QUEUE  # an excess up to this is no sign of a queue
        self._origin: int | None = None  # the first trip, from which the others are counted
        self._trips: deque[float] = deque(maxlen=WINDOW)
        self._shortest = 0.0

    @property
    def queue(self) -> float:
        """The excess, unless it may be jitter."""
        return self.excess if self.excess > self.noise else 0.0

    def add(self, trip: int, queued: bool) -> None:
        """`trip` is the neighbour's clock at a probe's arrival, less ours at its departure."""
        if self._origin is None:
            self._origin = trip
        seconds = between(self._origin, trip)
        if queued and self._trips and seconds > self._shortest:
            self._shortest += DRIFT
        else:
            self._trips.append(seconds)
            self._shortest, noise = _shortest_and_noise(self._trips)
            self.noise = max(noise, LEAST_QUEUE)
        self.excess = max(seconds - self._shortest, 0.0)
