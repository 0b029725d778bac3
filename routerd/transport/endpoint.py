"""The two UDP sockets of one interface and family.

Waking up costs more than handling a hello does. So two sockets share the port, and the kernel
steers datagrams that their sender marked as calm to one that is polled. The other is an
asyncio-dgram stream, which sends and receives what is urgent, such as route changes and circuit
signalling.
"""

import asyncio
import contextlib
import socket
from collections import deque
from collections.abc import Callable
from typing import Any

import asyncio_dgram

from protocol.shared.effects import Datagram
from protocol.wire.codec import BLOCK, HEADER, KIND_OF, PORT
from protocol.wire.messages import CALM, Hello
from routerd.kernel.socket_filters import attach_filter
from routerd.logs import log
from routerd.transport.link_socket import MAX_DATAGRAM, LinkSocket, Sender

READS_PER_TURN = 32  # from one socket, so that a flood leaves time for other work

_SO_ATTACH_REUSEPORT_CBPF = 51
_TYPE_AT, _FLAGS_AT = HEADER.size, HEADER.size + BLOCK.size  # of the first block, if it is a hello
_HELLO = KIND_OF[Hello].code
_STEERING = [  # gives the position of a socket, in the order of binding
    (0x30, 0, 0, _TYPE_AT),  # load a byte
    (0x15, 0, 3, _HELLO),  # equal?
    (0x30, 0, 0, _FLAGS_AT),
    (0x45, 0, 1, CALM),  # set?
    (0x06, 0, 0, 1),
    (0x06, 0, 0, 0),
]

Arrival = tuple[str, bytes, Sender]  # with the name of the interface


def is_calm(data: bytes) -> bool:
    return len(data) > _FLAGS_AT and data[_TYPE_AT] == _HELLO and bool(data[_FLAGS_AT] & CALM)


class Endpoint:
    """Create it on the running loop."""

    def __init__(
        self, name: str, index: int, ipv6: bool, on_urgent: Callable[[list[Arrival]], None]
    ) -> None:
        self.name, self.index = name, index
        self.retrying: deque[tuple[float, Datagram]] = deque()
        with contextlib.ExitStack() as undo:
            self._urgent = undo.enter_context(LinkSocket(index, ipv6))
            self.calm = undo.enter_context(LinkSocket(index, ipv6))
            self._urgent.set_up(name)
            self.calm.set_up(name)
            self._urgent.join_group()
            self._urgent.bind(("", PORT))  # not yet shared, so that a port in use is noticed
            for sock in (self._urgent, self.calm):
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
            self.calm.bind(("", PORT))
            attach_filter(self.calm, _STEERING, _SO_ATTACH_REUSEPORT_CBPF)
            undo.pop_all()
        self._stream: Any = None  # opening it takes a few turns of the loop
        self._receiver = asyncio.create_task(self._receive(on_urgent))
        self._receiver.add_done_callback(lambda _: self._urgent.close())

    def close(self, on_late_release: Callable[[], None]) -> None:
        """The port is free on return, or if the stream was still opening, at the callback."""
        self.retrying.clear()
        self.calm.close()
        self._receiver.cancel()
        if self._stream:
            self._stream.close()
            self._urgent.close()
        else:
            self._receiver.add_done_callback(lambda _: on_late_release())

    def send(self, datagram: Datagram) -> None:
        """It has left on return, or OSError says why not."""
        data = datagram.data
        if not self._stream or is_calm(data):
            self._urgent.sendto(data, datagram)
            return
        # Our socket never makes the stream wait. So we run the coroutine here, and not in a task,
        # and the neighbours have the datagram while we write routes.
        with contextlib.suppress(StopIteration):
            self._stream.send(data, datagram).send(None)
        _ = self._stream.exception  # raises what it would else blame on the next datagram

    def read_calm(self) -> Arrival | None:
        """One datagram, if the socket is ready. Asking again in vain costs more than a poll."""
        try:
            return self.name, *self.calm.recvfrom(MAX_DATAGRAM)
        except BlockingIOError:
            return None

    def drain_errors(self) -> None:
        """ICMP errors come to either socket."""
        self._urgent.drain_errors()
        self.calm.drain_errors()

    async def _receive(self, on_urgent: Callable[[list[Arrival]], None]) -> None:
        """The stream reads one datagram in each turn of the loop, and its queue stays that short.

        A busy daemon takes few turns. It would fall ever further behind, answering stale news one
        datagram at a time, so whatever else has piled up is taken along.
        """
        self._stream = await asyncio_dgram.from_socket(self._urgent)
        while True:
            data, sender = await self._stream.recv()
            arrivals = [(self.name, data, sender)]
            with contextlib.suppress(BlockingIOError):
                while len(arrivals) < READS_PER_TURN:
                    arrivals.append((self.name, *self._urgent.recvfrom(MAX_DATAGRAM)))
            try:
                on_urgent(arrivals)
            except Exception:  # a bug must not leave the interface deaf
                log.exception("cannot handle a datagram", extra={"topic": "receive"})
