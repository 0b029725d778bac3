"""The store of events. Routine ones have a queue of their own, and cannot push the others out."""

import asyncio
import logging
import time
from collections import deque
from enum import StrEnum
from itertools import chain, takewhile
from typing import Any

import msgspec

from routerd.logs import log

MAX_EVENTS = 1000  # routine ones, and as many others


class Level(StrEnum):
    INFO = "info"  # routine, and not logged
    NOTICE = "notice"
    WARNING = "warning"


class Event(msgspec.Struct):
    id: int  # grows, even from one run of the daemon to the next
    time: float  # since the epoch
    kind: str
    level: Level
    text: str
    details: dict[str, Any]


class Events:
    def __init__(self) -> None:
        self._routine: deque[Event] = deque(maxlen=MAX_EVENTS)
        self._important: deque[Event] = deque(maxlen=MAX_EVENTS)
        self._last_id = time.time_ns() // 1000
        self._added = asyncio.Event()

    def add(self, kind: str, level: Level, text: str, at: float = 0.0, **details: Any) -> None:
        """`at` is when it happened, if that was earlier."""
        self._last_id += 1
        event = Event(self._last_id, at or time.time(), kind, level, text, details)
        (self._routine if level is Level.INFO else self._important).append(event)
        if level is Level.WARNING:
            log.log(logging.WARNING, "%s", text, extra={"topic": text})
        elif level is Level.NOTICE:
            log.log(logging.INFO, "%s", text, extra={"topic": kind})
        self._added.set()

    def after(self, last_id: int) -> list[Event]:
        """In the order in which they happened."""
        queues = self._routine, self._important
        new = (takewhile(lambda event: event.id > last_id, reversed(queue)) for queue in queues)
        return sorted(chain(*new), key=lambda event: (event.time, event.id))

    async def wait(self, last_id: int) -> None:
        while self._last_id <= last_id:
            self._added.clear()
            await self._added.wait()
