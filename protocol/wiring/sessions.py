"""Keeping each neighbour's copy of our routes and pages complete, and ours of theirs."""

import math
from collections.abc import Iterable, Mapping
from functools import lru_cache

from protocol.neighbors.neighbor import Neighbor
from protocol.neighbors.sender import MAX_NAME, Sender, learner_name
from protocol.node import Port
from protocol.prefixes.table import PrefixTable
from protocol.routes.table import RouteTable
from protocol.shared.context import Context
from protocol.steering.steering import Rider, Steering
from protocol.wire.messages import About, Ack, Page, Route, RouteNote
from protocol.wiring.timers import BATCH

BULK = 400  # bytes: a datagram this long is acknowledged at once, since more are likely waiting

State = Route | RouteNote | Page | About | Rider


class Sessions:
    def __init__(
        self,
        context: Context,
        neighbors: Mapping[Port, Neighbor],
        routes: RouteTable,
        prefixes: PrefixTable,
        sender: Sender,
        steering: Steering,
    ) -> None:
        self._context = context
        self._neighbors = neighbors
        self._routes = routes
        self._prefixes = prefixes
        self._sender = sender
        self._steering = steering
        self.flush_at = self._batch_at = math.inf
        self._held = self._refusals = 0

    def take(self, neighbor: Neighbor, counter: int, states: list[State], size: int) -> None:
        """The state of one datagram of `size` bytes."""
        if (news := neighbor.overtaking.news(counter, states)) is None:
            return
        has_pages = False
        for state in news:
            if isinstance(state, Route):
                self._steering.on_route(neighbor, state)
            elif isinstance(state, Rider):
                self._steering.on_rider(neighbor, state)
            elif isinstance(state, RouteNote):
                self._routes.receive(neighbor, state)
            elif isinstance(state, Page):
                has_pages = True
                self._prefixes.pages.receive(state, neighbor)
            else:
                neighbor.port.missed += 1  # its learner may be a new one
                neighbor.wants_all = bool(neighbor.algorithm)  # it may have room for more now
                neighbor.port.reverse_capacity = state.capacity
                neighbor.algorithm = _printable(state.algorithm) or "?"
        neighbor.channel.queue(Ack(counter), has_pages and size > BULK)

    def tell_all(self, neighbor: Neighbor) -> None:
        neighbor.wants_all = False
        for destination in self._routes.guards:
            neighbor.channel.mark_route(destination, True)
        neighbor.channel.mark_pages(self._prefixes.pages.all_keys())

    def introduce_again(self) -> None:
        """A further `about` also asks each neighbour for all its routes and pages."""
        for neighbor in self._neighbors.values():
            neighbor.channel.about = True

    def has_met(self, interfaces: Iterable[str], neighbors: Iterable[tuple[str, str]]) -> bool:
        """Whether there is a new session on each interface, and with each of these addresses.

        Only a neighbour with a route to us counts. One that has crashed too takes no routes yet,
        and its kernel may still send us what was meant for our predecessor.
        """
        reaching_us = self._routes.guards[self._context.settings.router_id].distances
        met = {(port.interface, port.address) for port in reaching_us}
        if len(met) < len(self._neighbors):
            return False
        return met >= set(neighbors) and {interface for interface, _ in met} == set(interfaces)

    def shares_learner(self, neighbor: Neighbor) -> bool:
        return neighbor.algorithm == _printable(learner_name(self._context))

    def foreign_learners(self) -> list[str]:
        """A line for each neighbour that runs another learner."""
        ours, who = self._context.algorithm, self._context.who
        return [
            f"neighbour {who(port.router)} on {port.interface} runs {neighbor.algorithm}, "
            f"but we run {ours}: this router uses shortest paths until they agree"
            for port, neighbor in self._neighbors.items()
            if neighbor.algorithm and not self.shares_learner(neighbor)
        ]

    def tidy(self) -> None:
        self._ask_again_if_room()
        for neighbor in self._neighbors.values():
            if neighbor.wants_all:
                self.tell_all(neighbor)

    def flush(self) -> None:
        """Send what is urgent, and what has waited for a whole batch."""
        self._flood()
        now = self._context.now
        batch_is_due, wait, news_at = now >= self._batch_at, math.inf, math.inf
        for neighbor in self._neighbors.values():
            channel = neighbor.channel
            is_due = neighbor.is_owed_hello or (channel.waiting and batch_is_due)
            if channel.urgent or is_due or now >= channel.news_at:
                self._sender.flush(neighbor)
            if channel.waiting:  # as long as it would wait for a quick hello, on average
                wait = min(wait, BATCH / 2 if neighbor.pace.told_quiet else BATCH)
            news_at = min(news_at, channel.news_at)
        self._batch_at = min(self._batch_at, now + wait) if wait < math.inf else wait
        self.flush_at = min(self._batch_at, news_at)

    def _ask_again_if_room(self) -> None:
        """What a limit refused was acknowledged all the same, so nobody would repeat it."""
        held = len(self._routes.guards) + self._prefixes.pages.size
        dropped = self._context.counters.dropped
        refusals = dropped.get("router_limit", 0) + dropped.get("prefix_limit", 0)
        if refusals > self._refusals and held < self._held:
            self._refusals = refusals
            self.introduce_again()
        self._held = held

    def _flood(self) -> None:
        pages = self._prefixes.pages
        pages.outbid()
        if pages.to_flood:
            for neighbor in self._neighbors.values():
                if keys := [
                    key for key, sender in pages.to_flood.items() if sender is not neighbor
                ]:
                    neighbor.channel.mark_pages(keys)
            pages.to_flood.clear()


@lru_cache(maxsize=64)
def _printable(name: bytes) -> str:
    return ascii(name[:MAX_NAME].decode(errors="replace"))[1:-1]
