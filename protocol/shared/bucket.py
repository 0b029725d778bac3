"""A token bucket, for every limit on a rate."""


class Bucket:
    """Holds one second's worth, and starts full."""

    __slots__ = ("_filled_at", "_tokens")

    def __init__(self) -> None:
        self._tokens = 0.0
        self._filled_at = float("-inf")

    def take(self, now: float, rate: float, amount: float = 1.0) -> bool:
        self._tokens = min(rate, self._tokens + (now - self._filled_at) * rate)
        self._filled_at = now
        if self._tokens < amount:
            return False
        self._tokens -= amount
        return True
