"""How long a neighbour that has gone silent may still send us packets.

If its daemon has died, its kernel forwards on. That is harmless once no live router sends it
anything, directly or through other silent routers. So the wait depends on the longest time for
which any router may be silent: one with slow timers, or one in a planned restart. Its neighbours
report that time with their route to it, and the report travels with the route.
"""

import math
from dataclasses import dataclass, replace
from itertools import chain

from protocol.neighbors.liveness import MAX_GRACE, USUAL_HOLD

PEAK_LASTS = 60.0  # seconds


def reported(hold: float) -> int:
    return min(math.ceil(hold), 255) if hold > USUAL_HOLD + 0.001 else 0


@dataclass(slots=True)
class PeakHold:
    """The longest hold that a neighbour has asked for lately.

    Each change of a report goes to every router. The grace in a hold comes and goes with CPU load,
    so following it closely would keep a busy network busy.
    """

    seconds: float = 0.0
    since: float = 0.0

    def note(self, hold: float, now: float) -> None:
        is_less_grace = 0 < round(self.seconds - hold, 3) <= MAX_GRACE
        if not is_less_grace or now >= self.since + PEAK_LASTS:
            self.seconds, self.since = hold, now


@dataclass(slots=True)
class _LongHold:
    seconds: int
    since: float
    over_at: float = math.inf


class Silence:
    def __init__(self) -> None:
        self._holds: dict[int, list[_LongHold]] = {}  # by router, until they are over
        # All destinations that one neighbour's silence freezes ask the same question.
        self._ends: dict[tuple[float, float], float] = {}

    def __contains__(self, router: int) -> bool:
        return router in self._holds

    def note(self, router: int, seconds: int, is_reachable: bool, now: float) -> None:
        """The latest report. Of a router that we cannot reach, we go by the last one."""
        before = self._holds.pop(router, [])
        holds = [replace(hold) for hold in before if hold.over_at > now]
        if seconds and all(hold.seconds != seconds for hold in holds):
            holds.append(_LongHold(seconds, now))
        for hold in holds:
            # A router that is back from a restart has yet to miss its dead neighbours.
            wait = max(seconds, USUAL_HOLD) if is_reachable else hold.seconds
            over_at = min(hold.over_at, now + wait + 2 * MAX_GRACE)
            hold.over_at = math.inf if hold.seconds == seconds else over_at
        if holds:
            self._holds[router] = holds
        if holds != before:
            self._ends.clear()

    def forget_past(self, now: float) -> None:
        holds = self._holds.items()
        self._holds = {r: each for r, each in holds if any(hold.over_at > now for hold in each)}
        self._ends.clear()

    def ends(self, missed_at: float, earliest: float) -> float:
        """When a neighbour that we missed at that time can do no more harm."""
        if (missed_at, earliest) not in self._ends:
            self._ends[missed_at, earliest] = self._find_end(missed_at, earliest)
        return self._ends[missed_at, earliest]

    def _find_end(self, missed_at: float, earliest: float) -> float:
        end = earliest
        for hold in sorted(chain(*self._holds.values()), key=lambda hold: hold.since):
            if hold.since <= end:  # a restart that begins while we wait prolongs the wait
                missed_too = max(missed_at, hold.since) + hold.seconds + 2 * MAX_GRACE
                end = max(end, min(missed_too, hold.over_at))
        return end
