"""Does kernel work in order and in slices, so that a thousand circuits never delay a hello."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Callable, Iterator

log = logging.getLogger("routerd")

SLICE = 0.005  # seconds of work before the event loop gets a turn

Job = Callable[[], Iterator[None] | None]  # a long job gives an iterator, which pauses it


class Worker:
    def __init__(self) -> None:
        self._jobs: deque[Job] = deque()
        self._steps: Iterator[None] | None = None  # of the job under way
        self._continuation: asyncio.Handle | None = None

    def add(self, job: Job) -> None:
        self._jobs.append(job)

    def run(self) -> None:
        """Work for one slice now, unless the next slice is already due."""
        if self._continuation is None:
            self._work()

    async def caught_up(self) -> None:
        """Wait for the jobs added so far."""
        if self._jobs:
            reached = asyncio.Event()
            self.add(reached.set)
            self.run()
            await reached.wait()

    def stop(self, finish: bool) -> None:
        if self._continuation:
            self._continuation.cancel()
        while finish and self._step():
            pass
        self._jobs.clear()
        self._steps = None

    def _work(self) -> None:
        self._continuation = None
        end = time.monotonic() + SLICE
        while self._step():
            if time.monotonic() > end:
                self._continuation = asyncio.get_running_loop().call_soon(self._work)
                return

    def _step(self) -> bool:
        """False if there was nothing to do."""
        try:
            if self._steps is not None:
                if next(self._steps, self) is self:
                    self._steps = None
            elif self._jobs:
                self._steps = self._jobs.popleft()()
            else:
                return False
        except OSError as error:
            self._steps = None
            log.warning("cannot read the kernel's rules or qdiscs: %s", error.strerror)
        return True
