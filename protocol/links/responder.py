"""Our side of the neighbour's measurements: answers to its probes and its packet trains."""

from itertools import pairwise

from protocol.links import clock
from protocol.links.probing import STAGES
from protocol.wire import messages as wire

LEAST_GAP = 120e-6  # seconds. A sender is not much quicker, so trains show up to 100 Mbit/s.


class Responder:
    def __init__(self) -> None:
        self.is_asked_for_counts = False
        self._unanswered: tuple[float, wire.Probe] | None = None  # the quickest, and its arrival
        self._train = self._bits = 0
        self._arrivals: list[float] = []

    def on_probe(self, arrived: float, probe: wire.Probe) -> None:
        """Chance delays one probe, and a queue delays them all. So the quickest counts."""
        other = self._unanswered
        if other is None or clock.between(_trip(*other), _trip(arrived, probe)) <= 0:
            self._unanswered = arrived, probe

    def answer(self, now: float, queue_delay: float) -> tuple[wire.ProbeReply, int] | None:
        """The reply, which discounts the time for which we held it, and the probe's trip."""
        if self._unanswered is None:
            return None
        (arrived, probe), self._unanswered = self._unanswered, None
        reply = wire.ProbeReply(clock.shifted(probe.stamp, now - arrived), queue_delay)
        return reply, _trip(arrived, probe)

    def on_test(self, arrived: float, test: wire.Test, size: int) -> wire.TrainResult | None:
        if not test.train:
            return None
        if test.train != self._train or not test.place:
            # Counters and shapers include the Ethernet header.
            self._train, self._arrivals, self._bits = test.train, [], 8 * (size + 14)
        if test.place == len(self._arrivals):
            self._arrivals.append(arrived)
        if test.place != test.length - 1:
            return None
        arrivals, self._arrivals = self._arrivals, []
        is_whole = len(arrivals) == test.length >= min(STAGES)[0] + 2  # and in order
        return wire.TrainResult(test.train, _rate(arrivals, self._bits) if is_whole else 0.0)


def _trip(arrived: float, probe: wire.Probe) -> int:
    return clock.shifted(-probe.stamp, arrived)


def _rate(arrivals: list[float], bits: int) -> float:
    """The bottleneck's bit/s: UNSHAPED, or 0 if that is unclear.

    A bottleneck spaces the train's tail evenly, and the two small datagrams behind it closely.
    Jitter and busy CPUs do neither.
    """
    *large, first_small, last_small = arrivals
    gaps = [later - earlier for earlier, later in pairwise(large[len(large) // 2 - 1 :])]
    gap, half = sum(gaps) / len(gaps), len(gaps) // 2
    if gap < LEAST_GAP:
        return wire.UNSHAPED
    others = sum(gaps[:half]) / half, sorted(gaps)[half]
    is_even = all(abs(other - gap) <= gap / 8 for other in others)
    return bits / gap if is_even and last_small - first_small < gap / 2 else 0.0
