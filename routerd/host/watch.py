"""Looking at something again when it may have changed, without ever keeping the host busy."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable

from routerd.logs import log

REST = 10  # times the processor time that a look took, before the next
LONGEST_REST = 30.0  # seconds
SLOWEST_POLL = 10.0  # seconds


class Watch:
    """`sign` must be cheap, and give another value whenever `look` might find something new."""

    def __init__(
        self, what: str, sign: Callable[[], object], look: Callable[[], Awaitable[None]]
    ) -> None:
        self._what, self._sign, self._look = what, sign, look
        self._seen: object = None
        self._task: asyncio.Task[None] | None = None
        self._rests_until = self._due_at = self._changed_at = -math.inf

    def again_in(self, seconds: float) -> None:
        """For what changes without a sign."""
        self._due_at = min(self._due_at, time.monotonic() + seconds)

    def again_backing_off(self, seconds: float) -> None:
        """The same, but the longer the sign has stayed as it is, the later: up to SLOWEST_POLL."""
        unchanged_for = time.monotonic() - self._changed_at
        self.again_in(min(max(seconds, unchanged_for / 2), SLOWEST_POLL))

    @property
    def due_at(self) -> float:
        """When `poll` is next needed, unless the sign changes. At once while a look is running."""
        if self._task and not self._task.done():
            return -math.inf
        return max(self._rests_until, self._due_at if self._sign() == self._seen else -math.inf)

    def poll(self, now: float) -> None:
        if now >= self._rests_until and (now >= self._due_at or self._sign() != self._seen):
            self._rests_until = math.inf
            self._task = asyncio.create_task(self.look())

    async def look(self) -> None:
        if (sign := self._sign()) != self._seen:
            self._changed_at = time.monotonic()
        self._seen, self._due_at, started = sign, math.inf, time.process_time()
        try:
            await self._look()
        except OSError as error:
            log.warning("cannot read the kernel's %s: %s", self._what, error.strerror)
            self.again_in(LONGEST_REST)
        finally:
            rest = min(REST * (time.process_time() - started), LONGEST_REST)
            self._rests_until = time.monotonic() + rest

    def close(self) -> None:
        if self._task:
            self._task.cancel()
