"""A link's delay, and the queue in front of a bottleneck that we cannot see.

The shortest recent round trip is the link's own delay. A one-way trip, taken across two clocks,
means nothing alone, but its excess over the shortest is time spent in a queue, and only in our
direction. LEDBAT measures it so (RFC 6817).
"""

from collections import deque
from collections.abc import Iterable

from protocol.links.clock import between, shifted

WINDOW = 16  # samples, of which the shortest is taken as the link's own
LEAST_QUEUE = 0.008  # seconds: a shorter excess may be no more than a busy CPU
JITTER_FACTOR = 3.0
WITNESSES, ALIKE = 3, 0.001  # so many round trips must agree within 10% and so many seconds
DRIFT = 20e-6  # seconds by which two clocks may part between samples


def _shortest_and_jitter(samples: Iterable[float]) -> tuple[float, float]:
    """Jitter is what the median adds to the shortest."""
    ordered = sorted(samples)
    return ordered[0], ordered[(len(ordered) - 1) // 2] - ordered[0]


class RoundTrip:
    def __init__(self) -> None:
        self.latest = 0.0  # with queues
        self.delay = 0.0  # one way, without them
        self.is_firm = False  # whether `delay` is more than a first guess
        self._replies = 0
        self._samples: deque[float] = deque(maxlen=WINDOW)

    def add(self, seconds: float, queued: bool) -> None:
        self.latest = seconds
        # A standing queue must not pass for distance.
        if not queued or not self._samples or seconds < 2 * self.delay:
            self._samples.append(seconds)
            shortest, jitter = _shortest_and_jitter(self._samples)
            # Jitter only adds. Following it up would change routes, which on a busy machine
            # causes more jitter.
            if not 0 <= shortest - 2 * self.delay <= JITTER_FACTOR * jitter:
                self.delay = shortest / 2
        if not self.is_firm:
            # Waits for the CPU differ from one trip to the next, and the link's own delay does not.
            self._replies += 1
            alike = sum(each < 2 * self.delay * 1.1 + ALIKE for each in self._samples)
            self.is_firm = alike >= WITNESSES or self._replies == self._samples.maxlen


class HiddenQueue:
    def __init__(self) -> None:
        self.standing = 0  # samples in a row that showed a queue
        self._origin: int | None = None  # the first trip, from which the others are counted
        self._calm: deque[float] = deque(maxlen=WINDOW)
        self._recent: deque[float] = deque(maxlen=WINDOW // 3)
        self._base = 0.0
        self._threshold = self._spread = LEAST_QUEUE

    @property
    def is_timed(self) -> bool:
        return self._origin is not None

    @property
    def excess(self) -> float:
        return max(self._recent[-1] - self._base, 0.0) if self._recent else 0.0

    @property
    def seconds(self) -> float:
        """The excess, unless it may be jitter."""
        return self.excess if self.standing else 0.0

    @property
    def is_moving(self) -> bool:
        """A queue that TCP keeps grows and shrinks. A path that has become longer does not."""
        recent = self._recent
        return self.standing > len(recent) and max(recent) - min(recent) > self._spread

    def departure(self, arrival: int) -> int:
        """Our clock when a packet left that arrived at this time of the neighbour's."""
        return shifted(arrival - (self._origin or 0), -self._base - self.seconds)

    def add(self, trip: int, busy: bool) -> None:
        """`trip` is the neighbour's clock at a probe's arrival, less ours at its departure."""
        if self._origin is None:
            self._origin = trip
        seconds = between(self._origin, trip)
        self._recent.append(seconds)
        if busy and self._calm and seconds > self._base:
            self._base += DRIFT
        else:
            self._calm.append(seconds)
            self._base, jitter = _shortest_and_jitter(self._calm)
            self._threshold = max(JITTER_FACTOR * jitter, LEAST_QUEUE)
            self._spread = max(JITTER_FACTOR * jitter, LEAST_QUEUE / 2)
        self.standing = self.standing + 1 if seconds - self._base > self._threshold else 0
