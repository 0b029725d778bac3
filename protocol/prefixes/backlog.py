"""Work that grows with the number of prefixes, spread over as many steps as it needs.

The protocol has no clock, so work is counted: one unit is one prefix that may change its route.
"""

import math
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable, Iterator
from itertools import islice

from protocol.wire.prefixes import Prefix

SLICE = 96  # units in one step: about 4 ms, with the kernel's writes
LOOKUPS = 16  # prefixes that can be looked up for one unit

Job = Iterator[int]  # yields the units that it has just spent


class Backlog:
    """Jobs take turns, so a short one never waits for a long one to end."""

    def __init__(self) -> None:
        self._jobs: OrderedDict[Hashable, Job] = OrderedDict()
        # The first step has no hello to be late with, and must finish what a restart takes over.
        self._allowance: float = math.inf

    def __bool__(self) -> bool:
        return bool(self._jobs)

    def add(self, key: Hashable, job: Job) -> None:
        """It replaces an unfinished job with the same key."""
        self._jobs[key] = job

    def run(self) -> None:
        while self._jobs and self._allowance > 0:
            key, job = self._jobs.popitem(last=False)
            if (spent := next(job, None)) is not None:
                self._jobs.setdefault(key, job)
                self._allowance -= spent

    def end_step(self) -> None:
        self._allowance = SLICE


def select(prefixes: Iterable[Prefix], test: Callable[[Prefix], bool], found: list[Prefix]) -> Job:
    """Add to `found` those that pass a cheap test."""
    rest = iter(prefixes)
    while some := list(islice(rest, LOOKUPS)):
        found += filter(test, some)
        yield 1
