"""What is waiting to be sent to one neighbour.

Routes and pages are state, not events. The channel remembers only which of them the neighbour may
lack, reads their present value when it sends, and marks them again if no ack comes. So it is
never larger than the tables, and a repeated or late datagram does no harm.
"""

import math
from collections.abc import Iterable
from itertools import islice
from typing import NamedTuple

from protocol.wire.codec import Message
from protocol.wire.messages import PageKey

ROUTE_WINDOW = 16  # unacknowledged datagrams
PAGE_WINDOW = 6  # lower, so that bulk neither delays a reroute nor fills the link's queue
MAX_QUEUED = 4096  # unreliable messages, and grants for destinations that we do not keep
MAX_BACKOFF = 8


class Flight(NamedTuple):
    sent_at: float
    routes: list[int]
    pages: list[PageKey]
    about: bool


class Channel:
    def __init__(self) -> None:
        self.routes: dict[int, None] = {}
        self.pages: dict[PageKey, None] = {}
        self.about = True
        self.unknown: dict[int, int] = {}  # destination -> the serial to grant
        self.messages: list[Message] = []
        self.flights: dict[int, Flight] = {}  # by the datagram's counter
        self.urgent = True
        self.waiting = False  # something would like to leave with the next batch
        self.news_at = math.inf  # when to send routes that nobody waits for, if nothing else goes
        self._backoff = 1

    def mark_news(self, destination: int, by: float) -> None:
        self.routes[destination] = None
        self.news_at = min(self.news_at, by)

    def mark_route(self, destination: int, urgent: bool) -> None:
        self.routes[destination] = None
        self.waiting = True
        self.urgent |= urgent

    def mark_pages(self, keys: Iterable[PageKey]) -> None:
        self.pages.update(dict.fromkeys(keys))
        self.urgent = True

    def grant_unknown(self, destination: int, serial: int) -> None:
        if len(self.unknown) < MAX_QUEUED:
            self.unknown[destination] = serial
            self.mark_route(destination, True)

    def queue(self, message: Message, urgent: bool) -> bool:
        if len(self.messages) >= MAX_QUEUED:
            return False
        self.messages.append(message)
        self.waiting = True
        self.urgent |= urgent
        return True

    def owes(self, destination: int) -> bool:
        return destination in self.routes or any(
            destination in flight.routes for flight in self.flights.values()
        )

    def due_routes(self, count: int) -> list[int]:
        return list(islice(self.routes, count)) if len(self.flights) < ROUTE_WINDOW else []

    def next_page(self) -> PageKey | None:
        return next(iter(self.pages), None) if len(self.flights) < PAGE_WINDOW else None

    def on_ack(self, counter: int) -> None:
        was_full = len(self.flights) >= ROUTE_WINDOW
        if flight := self.flights.pop(counter, None):
            self._backoff = 1
            self.urgent |= was_full or bool(self.pages)
            if self.unknown:
                for destination in flight.routes:
                    if not self.owes(destination):
                        self.unknown.pop(destination, None)

    def resend_overdue(self, now: float, timeout: float) -> None:
        overdue = [c for c, f in self.flights.items() if now - f.sent_at > timeout * self._backoff]
        for counter in overdue:
            flight = self.flights.pop(counter)
            self.routes.update(dict.fromkeys(flight.routes))
            self.pages.update(dict.fromkeys(flight.pages))
            self.about |= flight.about
        if overdue:
            self._backoff = min(2 * self._backoff, MAX_BACKOFF)
            self.urgent = True
