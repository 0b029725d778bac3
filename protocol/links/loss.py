"""The share of packets that a link loses, from the fate of our own datagrams.

Loss is counted from its onset, so that it shows at once. A link that lost a share p of its packets
is clean again after 9 / p in a row arrive.
"""

from collections import deque

from protocol.links.receipts import Tally

PROOF = 3  # reports that must show a thing. One hiccup of a link can spoil two.
MEMORY = 20.0  # seconds for which losses that prove nothing yet are remembered
LUCK = 9.0  # the odds against so long a run on a link that still loses are 8,000 to 1


class Loss:
    """`prior` arrivals are assumed besides, or the first figures would be wild."""

    def __init__(self, prior: int) -> None:
        self._prior = prior
        self._count = self._lost = 0
        # For each report that showed a loss: when, and both totals by then.
        self._reports: deque[tuple[float, int, int]] = deque(maxlen=32)

    @property
    def is_suspected(self) -> bool:
        return bool(self._reports)

    @property
    def rate(self) -> float:
        if len(self._reports) < PROOF:
            return 0.0
        _, count, lost = self._reports[0]
        return (self._lost - lost) / (self._count - count + self._prior)

    @property
    def lasting_rate(self) -> float:
        """0 unless the losses have gone on for seconds. Early figures are rough."""
        reports = self._reports
        is_lasting = len(reports) >= 2 * PROOF and reports[-1][0] - reports[0][0] >= PROOF
        return self.rate if is_lasting else 0.0

    def add(self, now: float, tally: Tally) -> None:
        self._count += tally.arrived + tally.lost
        self._lost += tally.lost
        reports = self._reports
        while 0 < len(reports) < PROOF and reports[0][0] < now - MEMORY:
            reports.popleft()
        if tally.lost:
            reports.append((now, self._count, self._lost))
        elif len(reports) >= PROOF:
            (_, first, lost), (_, last, _) = reports[0], reports[-1]
            if (self._count - last) * (self._lost - lost) > LUCK * (last - first + self._prior):
                reports.clear()

    def forget(self) -> None:
        self._reports.clear()
