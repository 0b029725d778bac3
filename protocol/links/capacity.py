"""A link's capacity, and how well we know it.

Behind a modem or a tunnel, it is what arrives while the link is full, or what packet trains show.
When more arrives than we thought possible, all we know is that there is room, so the figure stays
ahead of the traffic until the link is full again.
"""

from enum import Enum

from protocol.links.interface import Interface

AGREE = 0.15  # by which two figures for the same capacity may differ
HEADROOM = 0.75  # the utilisation at which a link that has outgrown its figure is held
LIFE = 120.0  # seconds without evidence, after which a link that was once slow gets another chance


class Basis(Enum):
    CONFIGURED = "the config or a shaper gives it"
    LINE_RATE = "a physical port, which can only be slower"
    UNKNOWN = "a guess, which may be too high or too low"
    MEASURED = "traffic has filled the link"
    PROBED = "packet trains show it"
    OUTGROWN = "it is more than was measured"


LEARNED = Basis.MEASURED, Basis.PROBED, Basis.OUTGROWN


class Capacity:
    def __init__(self, interface: Interface) -> None:
        self.rate = self._stated = interface.capacity
        if not interface.is_guess:
            self._first = Basis.CONFIGURED
        elif interface.source == "driver" and not interface.is_virtual:
            self._first = Basis.LINE_RATE
        else:
            self._first = Basis.UNKNOWN
        self.basis = self._first
        self._expires_at = 0.0

    def on_full(self, now: float, delivered: float) -> None:
        if self.basis in LEARNED and agree(delivered, self.rate):
            delivered = (2 * self.rate + delivered) / 3
        self._set(Basis.MEASURED, delivered, now + LIFE)

    def on_room(self, now: float, delivered: float) -> None:
        """This much has arrived, with neither a queue nor loss."""
        limit = HEADROOM if self.basis is Basis.OUTGROWN else 1.02
        if self.basis in LEARNED and delivered > limit * self.rate:
            self._set(Basis.OUTGROWN, delivered / HEADROOM, now + LIFE)

    def on_trains(self, now: float, rate: float | None, lasts: float) -> None:
        """None if they met no bottleneck. The next ones follow within `lasts` seconds."""
        if rate is None:
            if self.basis is Basis.PROBED:  # else a shaper may have passed them as one burst
                self.forget()
        elif self.basis in (Basis.MEASURED, Basis.PROBED) and agree(rate, self.rate):
            self._expires_at = now + lasts + LIFE
        else:
            self._set(Basis.PROBED, rate, now + lasts + LIFE)

    def age(self, now: float) -> None:
        if self.basis in LEARNED and now > self._expires_at:
            self._set(Basis.OUTGROWN, 2 * self.rate, now + LIFE / 10)

    def forget(self) -> None:
        self.basis, self.rate = self._first, self._stated

    def _set(self, basis: Basis, rate: float, expires_at: float) -> None:
        is_line_rate = self._first is Basis.LINE_RATE and rate > (1 - AGREE / 3) * self._stated
        is_unbounded = basis is Basis.OUTGROWN and rate >= self._stated
        if self._first is Basis.CONFIGURED or is_line_rate or is_unbounded:
            self.forget()
        else:
            self.basis, self.rate, self._expires_at = basis, max(rate, 1e3), expires_at


def agree(one: float, other: float) -> bool:
    return abs(one - other) <= AGREE * max(one, other)
