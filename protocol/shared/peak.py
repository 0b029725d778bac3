"""The greatest of recent values."""


class Peak:
    """It lasts for `life` seconds after the latest value of at least half its size."""

    __slots__ = ("_life", "_until", "_value")

    def __init__(self, life: float) -> None:
        self._life = life
        self._value = self._until = 0.0

    def at(self, now: float) -> float:
        return self._value if now < self._until else 0.0

    def note(self, now: float, value: float) -> None:
        if value > (peak := self.at(now)) / 2:
            self._value, self._until = max(peak, value), now + self._life
