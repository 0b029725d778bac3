"""Going through a long list on the event loop, a slice in each turn."""

import asyncio
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import TypeVar

T = TypeVar("T")

SLICE = 500  # items, each of which takes a few microseconds at most

Steps = Iterator[None]  # pauses wherever the loop should have a turn


def slices(items: Iterable[T], size: int = SLICE) -> Iterator[list[T]]:
    rest = iter(items)
    while some := list(islice(rest, size)):
        yield some


def in_slices(items: Iterable[T], use: Callable[[list[T]], object]) -> Steps:
    """A short list takes no pause."""
    for some in slices(items):
        use(some)
        if len(some) == SLICE:
            yield


class SlicedJob:
    """If it is started while it runs, it runs once more afterwards."""

    def __init__(self, make_steps: Callable[[], Steps]) -> None:
        self._make_steps = make_steps
        self._next: asyncio.Handle | None = None
        self._again = False

    def start(self) -> None:
        """Runs up to the first pause at once."""
        self._again = self._next is not None
        if not self._next:
            self._resume(self._make_steps())

    def close(self) -> None:
        if self._next:
            self._next.cancel()

    def _resume(self, steps: Steps) -> None:
        self._next = None
        for _ in steps:
            self._next = asyncio.get_running_loop().call_soon(self._resume, steps)
            return
        if self._again:
            self.start()
