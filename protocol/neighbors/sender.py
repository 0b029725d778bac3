"""Turning what a neighbour is owed into signed datagrams."""

from collections.abc import Callable
from functools import lru_cache

from protocol.ids import FIRST_SHARED
from protocol.links.interface import Interface
from protocol.links.probing import SMALL, Padded
from protocol.links.receipts import NO_ROUTE
from protocol.neighbors.channel import Flight
from protocol.neighbors.neighbor import MAX_GRACE, Neighbor
from protocol.neighbors.pace import BUSY_GRACE, HelloPace
from protocol.node import Port
from protocol.shared.context import Context
from protocol.shared.effects import Datagram
from protocol.wire.auth import TRAILER_SIZE, Keys
from protocol.wire.codec import BLOCK, HEADER, KIND_OF, Header, Message, encode, encode_blocks
from protocol.wire.messages import (
    CALM,
    MAX_DOMINATORS,
    About,
    Hello,
    Page,
    PageKey,
    Route,
    RouteNote,
    Test,
)
from protocol.wire.steering import Holds

# What the least MTU of each family (1280, 576) carries, so the two ends need not agree on theirs.
ROOM_V6 = 1232 - HEADER.size - TRAILER_SIZE
ROOM_V4 = 548 - HEADER.size - TRAILER_SIZE
MAX_NAME = 64  # bytes of a learner's name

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
        self.keys = Keys(context.settings.keys)
        self.pace = HelloPace(context)

    def send_outside(
        self, interface: Interface, address: str, token: int, echo: int, flags: int
    ) -> None:
        """A hello that belongs to no session yet."""
        header = Header(self._context.settings.router_id, token, echo, 0)
        self._context.counters.sent[Hello] += 1
        self._emit(interface, address, header, _alone(self.pace.hello(flags)))

    def send_now(self, neighbor: Neighbor, message: Message, probe: bool = False) -> None:
        for body in self._encode(neighbor, [message]):
            self._emit_in_session(neighbor, body, probe)

    def ask_for_patience(self, neighbor: Neighbor) -> None:
        """Unless our latest hello has done so."""
        if neighbor.our_hold < BUSY_GRACE:
            neighbor.promise(hello := self.pace.hello(CALM))
            self.send_now(neighbor, hello)

    def send_tests(self, neighbor: Neighbor, tests: list[Padded]) -> None:
        """A train asks for patience first, since hellos may have to wait behind it."""
        if not tests:
            return
        in_train = bool(tests[0].test.train)
        hello = self.pace.hello(CALM, MAX_GRACE if in_train else neighbor.gauge.local_queue)
        neighbor.promise(hello)
        if in_train:
            self.send_now(neighbor, hello)
        for padded in tests:
            self._send_padded(neighbor, hello, padded)

    def _send_padded(self, neighbor: Neighbor, hello: Hello, padded: Padded) -> None:
        test, now, gauge = padded.test, self._context.now, neighbor.gauge
        in_train = bool(test.train)
        messages: list[Message] = [hello, NO_ROUTE] if gauge.needs_acks(now) else [hello]
        (head,) = self._encode(neighbor, messages)
        used = packet_size(neighbor, HEADER.size + TRAILER_SIZE * bool(self.keys) + len(head))
        padding = bytes(max(padded.size - used - _TEST_SIZE, 0))
        (tail,) = encode_blocks([test._replace(padding=padding)], padded.size)
        self._context.counters.sent[Test] += 1
        if not in_train:
            gauge.receipts.expect(neighbor.counter + 1, now, large=padded.size > SMALL)
        self._emit_numbered(neighbor, head + tail, probe=in_train)

    def flush(self, neighbor: Neighbor) -> None:
        channel = neighbor.channel
        messages, channel.messages = channel.messages, []
        calm = 0 if channel.urgent else CALM
        channel.urgent = channel.waiting = False
        if reply := neighbor.responder.reply(self._context.now, neighbor.gauge.local_queue):
            messages.insert(0, reply)
        if neighbor.hello_flags is not None:
            queue_delay = neighbor.gauge.local_queue + 2 * neighbor.gauge.hidden.seconds
            hello = self.pace.hello(neighbor.hello_flags | calm, queue_delay)
            messages.insert(0, hello)
            neighbor.promise(hello)
            neighbor.hello_flags = None
        bodies = self._encode(neighbor, messages)
        if not neighbor.port.reports and len(bodies) == 1 and NO_ROUTE in messages:
            neighbor.gauge.receipts.expect(neighbor.counter + 1, self._context.now, large=False)
        while channel.about or channel.routes or channel.pages:
            state, flight = self._take_state(neighbor)
            if not state:
                break
            (body,) = self._encode(neighbor, state)
            if bodies and len(body) + len(bodies[0]) <= _room(neighbor):
                body = bodies.pop(0) + body
            self._emit_in_session(neighbor, body)
            channel.flights[neighbor.counter] = flight
        for body in bodies:
            self._emit_in_session(neighbor, body)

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

    def _emit_in_session(self, neighbor: Neighbor, body: bytes, probe: bool = False) -> None:
        if neighbor.port.reports and not probe:  # our own full queue may drop a probe unretried
            neighbor.gauge.receipts.expect(neighbor.counter + 1, self._context.now, large=False)
        self._emit_numbered(neighbor, body, probe)

    def _emit_numbered(self, neighbor: Neighbor, body: bytes, probe: bool) -> None:
        neighbor.counter += 1
        router = self._context.settings.router_id
        header = Header(router, neighbor.token, neighbor.their_token, neighbor.counter)
        self._emit(neighbor.interface, neighbor.port.address, header, body, probe)

    def _emit(
        self, interface: Interface, address: str, header: Header, body: bytes, probe: bool = False
    ) -> None:
        source = interface.source_for(address)
        data = self.keys.sign(source, encode(header, body))
        self._context.counters.sent_bytes += len(data)
        self._context.effects.datagrams.append(
            Datagram(interface.name, source, address, data, probe, header.counter > 0)
        )


def packet_size(neighbor: Neighbor, payload: int) -> int:
    """With the IP and UDP headers."""
    return payload + (48 if ":" in neighbor.port.address else 28)


@lru_cache(maxsize=64)
def _alone(hello: Hello) -> bytes:
    """The body of most datagrams of an idle router."""
    return encode_blocks([hello], ROOM_V4)[0]


def _block_size(message: Message) -> int:
    return BLOCK.size + len(KIND_OF[type(message)].pack(message))


def _room(neighbor: Neighbor) -> int:
    return ROOM_V6 if ":" in neighbor.port.address else ROOM_V4
