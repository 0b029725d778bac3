"""Turns a router's effects into events. It has a timer only after something has changed."""

import asyncio
import time
from collections.abc import Iterator
from contextlib import contextmanager

from protocol.node import Flow, Port
from protocol.router import Router
from protocol.shared.effects import Effects
from routerd.history.absences import Absences
from routerd.history.events import Events
from routerd.history.links import Links
from routerd.history.routes import Routes
from routerd.names import Names

SETTLE = 0.5  # seconds for a change of routes to run its course, and for names to arrive
SUMMARY = 30.0  # seconds over which small changes of shares are summed up


class Recorder:
    def __init__(self, router: Router) -> None:
        self._router = router
        self.events, self.absences, self.names = Events(), Absences(), Names(router)
        self.links = Links(router, self.names, self.events, self.absences)
        self._routes = Routes(router, self.names, self.events, self.absences, self.links)
        self._written: set[int] = set()
        self._pinned: dict[Flow, Port | None] = {}
        self._written_at = 0.0  # the first of them
        self._prefixes_seen = router.prefixes.changes
        self._settling: asyncio.TimerHandle | None = None
        self._summary: asyncio.TimerHandle | None = None

    def take(self, effects: Effects) -> None:
        changes = self._router.prefixes.changes
        if not (effects.routes or effects.links or effects.pins or changes != self._prefixes_seen):
            return
        self._prefixes_seen = changes
        for change in effects.links:
            self.links.take(change)
        if not self._written:
            self._written_at = time.time()
        self._written.update(effects.routes)
        self._pinned.update(effects.pins)
        if not self._settling:
            loop = asyncio.get_running_loop()
            self._settling = loop.call_later(SETTLE, self._settle)

    @contextmanager
    def reloading(self) -> Iterator[None]:
        """A neighbour that is lost meanwhile was configured away."""
        self.links.is_reloading = True
        try:
            yield
        finally:
            self.links.is_reloading = False

    def _settle(self) -> None:
        written, self._written, self._settling = self._written, set(), None
        pinned, self._pinned = self._pinned, {}
        if self._is_over:
            return
        self.links.settle()
        self._routes.settle(written, self._written_at)
        self._routes.on_pins(filter(None, pinned.values()), self._written_at)
        if self._routes.adjusted and not self._summary:
            self._summary = asyncio.get_running_loop().call_later(SUMMARY, self._sum_up)

    def _sum_up(self) -> None:
        self._summary = None
        if not self._is_over:
            self._routes.sum_up(SUMMARY)

    @property
    def _is_over(self) -> bool:
        """A router that stops has lost nothing."""
        return self._router.paused or self._router.routes.leaving
