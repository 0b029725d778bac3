"""Keeping a link that flaps out of use until it has been steady for a while."""

HALF_LIFE = 15.0  # seconds
FREE_FLAPS = 5.0  # a penalty up to this costs no wait
MAX_PENALTY = 11.0  # which makes the longest wait 16 s
FIRST_WAIT = 0.25
MAX_ENTRIES = 4096

Key = tuple[str, int]  # interface, router


class Damping:
    def __init__(self) -> None:
        self._penalties: dict[Key, tuple[float, float]] = {}  # the value, and when it was set

    def flapped(self, key: Key, now: float) -> None:
        penalty, at = self._penalties.pop(key, (0.0, now))
        self._penalties[key] = min(penalty * 0.5 ** ((now - at) / HALF_LIFE) + 1, MAX_PENALTY), now
        if len(self._penalties) > MAX_ENTRIES:
            del self._penalties[next(iter(self._penalties))]

    def carrier_lost(self, interface: str, now: float) -> None:
        """Counts against neighbours that are waiting too, so that they wait on while it flaps."""
        for key in [k for k in self._penalties if k[0] == interface and self.wait(k, now) > 0]:
            self.flapped(key, now)

    def wait(self, key: Key, now: float) -> float:
        penalty, at = self._penalties.get(key, (0.0, now))
        if penalty <= FREE_FLAPS:
            return 0.0
        return max(at + FIRST_WAIT * 2.0 ** (penalty - FREE_FLAPS) - now, 0.0)
