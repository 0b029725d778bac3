"""How often we send hellos, and how long we ask the neighbours to wait for one.

A router that is busy with many routes, or short of CPU, cannot send its hellos on time. It asks for
more patience, and then sends fewer. That leaves the CPU to the routes, and spares it the polls
that each late hello would bring.
"""

import math

from protocol.neighbors.neighbor import MAX_GRACE
from protocol.shared.context import Context
from protocol.wire.messages import Hello

BUSY_GRACE = 0.5  # seconds; when a machine runs out of CPU, its waits grow faster than we can say
BUSY_HELLO = 0.2  # three of these fit the default hold with that grace
BUSY_FOR = 1.0  # seconds: the kernel's writes and the neighbours' answers follow a long step


class HelloPace:
    def __init__(self, context: Context) -> None:
        self._context = context
        self.lateness = 0.0  # of our own timers, lately
        self._busy_until = -math.inf
        self._slow_since = math.inf
        self._notices = 0  # rounds of hellos in a row that have asked for patience

    @property
    def is_slow(self) -> bool:
        """It stays so until the next round of hellos, which no other hello may promise sooner."""
        return self._notices > 0 or self._is_busy

    @property
    def interval(self) -> float:
        hello = self._context.settings.hello
        return max(hello, BUSY_HELLO) if self.is_slow else hello

    def expect_work(self) -> None:
        self._busy_until = self._context.now + BUSY_FOR
        self._slow_since = min(self._slow_since, self._context.now)

    def next_interval(self) -> float:
        """Call it as a round of hellos is sent.

        The first few that ask for patience keep the usual pace, since any of them may be lost.
        """
        now, settings = self._context.now, self._context.settings
        self._notices = self._notices + 1 if self._is_busy else 0
        self._slow_since = min(self._slow_since, now) if self.is_slow else math.inf
        return self.interval if self._notices >= settings.multiplier else settings.hello

    def excuses(self, heard_at: float) -> bool:
        """Whether what keeps us busy may have overtaken a neighbour before it could say so.

        A silence that began earlier may be the cause of our work. It is excused only if we are
        short of CPU, since a neighbour that is wrongly given up brings yet more work.
        """
        is_doubtful = self._context.is_starved or self._slow_since < heard_at
        return is_doubtful and self._context.now < heard_at + BUSY_GRACE

    def hello(self, flags: int, queue_delay: float = 0.0) -> Hello:
        settings = self._context.settings
        grace = max(2 * self.lateness, BUSY_GRACE * self.is_slow)
        hold = settings.hello * settings.multiplier + min(queue_delay + grace, MAX_GRACE)
        return Hello(flags, round(self.interval * 1000), min(round(hold * 1000), 0xFFFF))

    @property
    def _is_busy(self) -> bool:
        return self._context.is_starved or self._context.now < self._busy_until
