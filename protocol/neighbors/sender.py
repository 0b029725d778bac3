"""Turning what a neighbour is owed into signed datagrams."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from functools import lru_cache

from protocol.ids import FIRST_SHARED
from protocol.links import clock
from protocol.links.interface import Interface, Meter
from protocol.links.probing import SMALL, Padded
from protocol.neighbors.channel import Flight
from protocol.neighbors.liveness import MAX_GRACE, hold_time
from protocol.neighbors.neighbor import Neighbor
from protocol.neighbors.pace import Need
from protocol.node import Port
from protocol.shared.context import Context
from protocol.shared.effects import Datagram
from protocol.wire.auth import TRAILER_SIZE, Keys
from protocol.wire.codec import BLOCK, HEADER, KIND_OF, Header, Message, encode, encode_blocks
from protocol.wire.messages import (
    CALM,
    IDLE,
    MAX_DOMINATORS,
    QUIET,
    About,
    Hello,
    Page,
    PageKey,
    Probe,
    Route,
    RouteNote,
    Test,
)
from protocol.wire.steering import Holds

# What the least MTU of each family (1280, 576) carries, so that sessions survive a mismatch.
ROOM_V6 = 1232 - HEADER.size - TRAILER_SIZE
ROOM_V4 = 548 - HEADER.size - TRAILER_SIZE
MAX_NAME = 64  # bytes of a learner's name

_HEADERS = 14 + 40 + 8  # Ethernet, IPv6 and UDP
_ROUTE_SIZE = KIND_OF[Route].fixed.size
_HOLDS_SIZE = BLOCK.size + KIND_OF[Holds].fixed.size
_LONGEST_NOTE = BLOCK.size + KIND_OF[RouteNote].fixed.size + 4 * MAX_DOMINATORS
_PAGE_SIZE = BLOCK.size + KIND_OF[Page].fixed.size
_TEST_SIZE = BLOCK.size + KIND_OF[Test].fixed.size


def learner_name(context: Context) -> bytes:
    return context.algorithm.encode()[:MAX_NAME]


class Sender:
    def __init__(
        self,
        context: Context,
        describe: Callable[[int, Port], tuple[Route, RouteNote | None]],
        page: Callable[[PageKey], Page | None],
        rider: Callable[[Message, Port], Message | None],
    ) -> None:
        self._context = context
        self._describe = describe
        self._page = page
        self._rider = rider  # what must arrive together with a piece of state
        self.sent_on: Counter[str] = Counter()  # bytes of whole frames, by interface
        self.keys = Keys(context.settings.keys)

    def send_outside(
        self, interface: Interface, address: str, token: int, echo: int, flags: int
    ) -> None:
        """A hello that belongs to no session yet."""
        context = self._context
        header = Header(context.settings.router_id, token, echo, 0)
        context.counters.sent[Hello] += 1
        settings = context.settings
        hold = hold_time(settings.hello, settings.multiplier, context.lateness.at(context.now))
        body = _alone(_hello(flags, settings.hello, hold))
        context.effects.datagrams.append(self._datagram(interface, address, header, body))

    def send_now(self, neighbor: Neighbor, message: Message, probe: bool = False) -> None:
        for body in self._encode(neighbor, [message]):
            self._send(neighbor, body, probe)

    def probe(self, neighbor: Neighbor, meter: Meter | None) -> Iterator[Datagram]:
        """A hello that bears the time. With a meter, it also has our report."""
        now, channel, is_marked = self._context.now, neighbor.channel, neighbor.interface.shaped
        messages: list[Message] = [self._hello_for(neighbor, CALM), Probe(clock.stamp(now))]
        if meter:
            messages += neighbor.report(now, neighbor.count(meter))
        if is_marked and _may_wait(neighbor):
            messages, channel.messages = messages + channel.messages, []
            channel.waiting = bool(channel.routes)
        neighbor.is_owed_hello = channel.waiting
        for body in self._encode(neighbor, messages):
            yield self._numbered(neighbor, body, probe=not is_marked)
            neighbor.gauge.observer.receipts.expect(neighbor.counter, now)

    def tests(self, neighbor: Neighbor, tests: list[Padded]) -> Iterator[Datagram]:
        """A train asks for the longest hold time, since hellos may have to wait behind it."""
        context, in_train = self._context, len(tests) > 1
        (head,) = self._encode(neighbor, [self._hello_for(neighbor, CALM, MAX_GRACE * in_train)])
        used = packet_size(neighbor, HEADER.size + TRAILER_SIZE * bool(self.keys) + len(head))
        datagrams, times = [], []
        for test, size in tests:
            padding = bytes(max(size - used - _TEST_SIZE, 0))
            (tail,) = encode_blocks([test._replace(padding=padding)], size)
            datagrams.append(self._numbered(neighbor, head + tail, probe=in_train))
        context.counters.sent[Test] += len(tests)
        for datagram in datagrams:
            yield datagram
            times.append(context.now)
        if in_train:
            half = len(times) // 2
            neighbor.gauge.trains.sending = (times[-1] - times[-1 - half]) / half
        else:
            is_large = tests[0].size > SMALL
            neighbor.gauge.observer.receipts.expect(neighbor.counter, context.now, is_large)

    def flush(self, neighbor: Neighbor) -> None:
        channel = neighbor.channel
        messages, channel.messages = channel.messages, []
        if neighbor.is_owed_hello:
            messages.insert(0, self._hello_for(neighbor, CALM * _may_wait(neighbor)))
        neighbor.is_owed_hello = channel.urgent = channel.waiting = False
        channel.news_at = math.inf
        bodies = self._encode(neighbor, messages)
        while channel.about or channel.routes or channel.pages:
            state, flight = self._take_state(neighbor)
            if not state:
                break
            (body,) = self._encode(neighbor, state)
            if bodies and len(body) + len(bodies[0]) <= _room(neighbor):
                body = bodies.pop(0) + body
            self._send(neighbor, body)
            channel.flights[neighbor.counter] = flight
        for body in bodies:
            self._send(neighbor, body)

    def _hello_for(self, neighbor: Neighbor, flags: int, delay: float = 0.0) -> Hello:
        """A link that holds the neighbour's datagrams up most likely does so with ours."""
        now, liveness, pace = self._context.now, neighbor.liveness, neighbor.pace
        timing, lateness = pace.timing, self._context.lateness.at(now)
        pace.told_quiet = is_quiet = neighbor.is_quiet
        pace.told = pace.interval(is_quiet)
        if is_quiet:
            hold = timing.idle_hello + timing.hello * timing.multiplier
        else:
            delay += lateness + max(neighbor.gauge.queue_delay, liveness.stall.at(now))
            hold = hold_time(timing.hello, timing.multiplier, delay)
        neighbor.promised = max(neighbor.promised, hold)
        flags |= liveness.hello_flags | IDLE * (pace.need is Need.IDLE) | QUIET * is_quiet
        return _hello(flags, pace.stretched(pace.told, lateness), hold)

    def _take_state(self, neighbor: Neighbor) -> tuple[list[Message], Flight]:
        """As much as fits one datagram."""
        channel, room = neighbor.channel, _room(neighbor) - 2 * BLOCK.size
        state: list[Message] = []
        about, channel.about = channel.about, False
        if about:
            state.append(About(neighbor.port.capacity, learner_name(self._context)))
            room -= BLOCK.size + KIND_OF[About].fixed.size + MAX_NAME
        riders: list[Message] = []
        room -= self._add_rider(riders, state[0], neighbor) if about else 0
        routes: list[int] = []
        notes: list[Message] = []
        for destination in channel.due_routes(room // _ROUTE_SIZE):
            if room < _ROUTE_SIZE + _LONGEST_NOTE + _HOLDS_SIZE:
                break
            del channel.routes[destination]
            route, route_note = self._describe(destination, neighbor.port)
            if not route.grant and destination in channel.unknown:
                route = route._replace(grant=channel.unknown[destination])
            routes.append(destination)
            state.append(route)
            if destination >= FIRST_SHARED:
                room -= self._add_rider(riders, route, neighbor)
            room -= _ROUTE_SIZE
            if route_note:
                notes.append(route_note)
                room -= _block_size(route_note)
        state += notes
        pages = []
        while key := channel.next_page():
            if page := self._page(key):
                note: list[Message] = []
                room -= _PAGE_SIZE + len(page.prefixes) + self._add_rider(note, page, neighbor)
                if room < 0:
                    break
                state += [page, *note]
                pages.append(key)
            del channel.pages[key]
        return state + riders, Flight(self._context.now, routes, pages, about)

    def _add_rider(self, riders: list[Message], state: Message, neighbor: Neighbor) -> int:
        """Returns the room that it may take."""
        if (rider := self._rider(state, neighbor.port)) is None:
            return 0
        riders.append(rider)
        return _block_size(rider)

    def _encode(self, neighbor: Neighbor, messages: list[Message]) -> list[bytes]:
        sent = self._context.counters.sent
        for message in messages:
            sent[type(message)] += 1
        if len(messages) == 1 and type(messages[0]) is Hello:
            return [_alone(messages[0])]
        return encode_blocks(messages, _room(neighbor))

    def _send(self, neighbor: Neighbor, body: bytes, probe: bool = False) -> None:
        self._context.effects.datagrams.append(self._numbered(neighbor, body, probe))
        if not probe:  # our own full queue drops those without a second try
            neighbor.gauge.observer.receipts.expect(neighbor.counter, self._context.now)

    def _numbered(self, neighbor: Neighbor, body: bytes, probe: bool) -> Datagram:
        neighbor.counter += 1
        router = self._context.settings.router_id
        header = Header(router, neighbor.token, neighbor.their_token, neighbor.counter)
        return self._datagram(neighbor.interface, neighbor.port.address, header, body, probe)

    def _datagram(
        self, interface: Interface, address: str, header: Header, body: bytes, probe: bool = False
    ) -> Datagram:
        source = interface.source_for(address)
        data = self.keys.sign(source, encode(header, body))
        self._context.counters.sent_bytes += len(data)
        self.sent_on[interface.name] += len(data) + _HEADERS
        return Datagram(interface.name, source, address, data, probe, header.counter > 0)


def packet_size(neighbor: Neighbor, payload: int) -> int:
    """With the IP and UDP headers."""
    return payload + (48 if ":" in neighbor.port.address else 28)


def _may_wait(neighbor: Neighbor) -> bool:
    """Whether the neighbour may leave all that we owe it unread until its next round of hellos.

    That may be a second away once we have said that we are idle.
    """
    channel = neighbor.channel
    has_news = channel.waiting or bool(channel.routes)
    return not channel.urgent and not (has_news and neighbor.pace.need is Need.IDLE)


def _hello(flags: int, interval: float, hold: float) -> Hello:
    return Hello(flags, round(interval * 1000), min(round(hold * 1000), 0xFFFF))


@lru_cache(maxsize=64)
def _alone(hello: Hello) -> bytes:
    """The body of most datagrams of an idle router."""
    return encode_blocks([hello], ROOM_V4)[0]


def _block_size(message: Message) -> int:
    return BLOCK.size + len(KIND_OF[type(message)].pack(message))


def _room(neighbor: Neighbor) -> int:
    return ROOM_V6 if ":" in neighbor.port.address else ROOM_V4
