"""How often we send hellos to one neighbour.

    ATTENTIVE ──no traffic for 5 s──> WATCHING ──a round without any──> IDLE

While both ends say that they are IDLE, the link is quiet, and hellos are rare. The hold time of a
quiet link is by default no longer than one that a late daemon may ask for. So the loop guard, also
that of earlier releases, already waits long enough for it.
"""

from enum import Enum

from protocol.links.interface import Timing
from protocol.shared.bucket import Bucket

SLOWEST = 0.25  # seconds between the hellos of a daemon that is short of CPU


class Need(Enum):
    ATTENTIVE = "the link carries traffic, or is being measured"
    WATCHING = "the kernel would now tell us of traffic"
    IDLE = "it has told us of none, or of so little that a poll for each packet will do"


class Pace:
    __slots__ = ("busy_until", "need", "packets", "report_at", "timing", "told", "told_quiet")

    def __init__(self, timing: Timing) -> None:
        self.timing = timing
        self.need = Need.ATTENTIVE
        self.busy_until = 0.0
        self.packets = Bucket()
        self.report_at = 0.0
        self.told, self.told_quiet = timing.hello, False  # as our latest hello had it

    def interval(self, is_quiet: bool) -> float:
        return self.timing.idle_hello if is_quiet else self.timing.hello

    def stretched(self, interval: float, lateness: float) -> float:
        """A late daemon asks for a longer hold time, which fewer hellos can cover."""
        return interval if self.timing.is_fixed else max(interval, min(lateness / 2, SLOWEST))
