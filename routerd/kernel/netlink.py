"""A synchronous rtnetlink socket, for messages that pyroute2 has encoded.

The kernel handles a routing request inside the `send` call, and writes the next part of a dump
inside the `recv` that takes the last one. An answer that is not there when we ask will therefore
never come, so the socket never waits: it reports the answer as missing.

pyroute2's own sockets cannot serve here: the loop guard needs a route to be in the kernel when the
call returns, and the synchronous one does not run inside an event loop. Its parser takes 0.1 ms or
more for each message, so `attributes` reads those that come by the thousand or many times a second.
"""

import errno
import os
import socket
import struct
import sys
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from routerd.kernel.messages import Message

PROTOCOL = 179  # marks our routes, nexthops and rules
PIN_PROTOCOL = 180  # marks our routes and rules that lead to no neighbour
MAIN_TABLE = 254

NEW_LINK, DEL_LINK, GET_LINK = 16, 17, 18
NEW_ADDRESS, DEL_ADDRESS, GET_ADDRESS = 20, 21, 22
NEW_ROUTE, DEL_ROUTE, GET_ROUTE = 24, 25, 26
NEW_NEIGHBOR, DEL_NEIGHBOR, GET_NEIGHBOR = 28, 29, 30
NEW_RULE, DEL_RULE, GET_RULE = 32, 33, 34
NEW_QDISC, DEL_QDISC, GET_QDISC = 36, 37, 38
NEW_CLASS, DEL_CLASS, GET_CLASS = 40, 41, 42
NEW_FILTER, DEL_FILTER, GET_FILTER = 44, 45, 46
GET_STATS = 94
NEW_NEXTHOP, DEL_NEXTHOP, GET_NEXTHOP = 104, 105, 106

REPLACE, EXCLUSIVE, CREATE, APPEND = 0x100, 0x200, 0x400, 0x800
ECHO = 0x8  # without it, a query about a qdisc or class gets no answer

HEADER = struct.Struct("=IHHII")  # length, type, flags, sequence number, sender's port id
SOL_NETLINK = 270
RECEIVE_SIZE = 32768  # the kernel fills no datagram beyond this

# All sockets of this process share the upper bits of their port ids, so that one filter hides
# our own writes from the monitor. The kernel never assigns ids in this range by itself.
PORT_MASK = 0xFFFFFF00
OWN_PORTS = (0x40000000 | int.from_bytes(os.urandom(4)) >> 2) & PORT_MASK

_STAMP = struct.Struct("=HHI")  # the header's type, flags and sequence number
_ATTRIBUTE = struct.Struct("=HH")
_REQUEST, _ACK, _DUMP = 0x1, 0x4, 0x300
_ERROR, _DONE = 2, 3
_DUMP_INTERRUPTED = 0x10
_CAP_ACK, _EXT_ACK, _STRICT_CHECK = 10, 11, 12
_BATCH = 64  # the refusals of a whole batch must fit the default receive buffer


class Request(NamedTuple):
    kind: int
    flags: int
    message: Message


class NetlinkError(OSError):
    """The kernel refused a request or did not answer. `strerror` includes its explanation."""


def attributes(data: bytes, offset: int = 0) -> dict[int, bytes]:
    """The attributes from `offset` on, by type."""
    found = {}
    end = len(data) - 4
    while offset <= end:
        length, kind = _ATTRIBUTE.unpack_from(data, offset)
        if length < 4:
            break
        found[kind & 0x3FFF] = data[offset + 4 : offset + length]
        offset += (length + 3) & ~3
    return found


def each_attribute(data: bytes) -> Iterator[bytes]:
    """The values of a list, in which all attributes have one type or their place as type."""
    offset = 0
    while offset + 4 <= len(data) and (length := _ATTRIBUTE.unpack_from(data, offset)[0]) >= 4:
        yield data[offset + 4 : offset + length]
        offset += (length + 3) & ~3


def number(value: bytes | None) -> int:
    """An unsigned attribute of any width; 0 if it is absent."""
    return int.from_bytes(value or b"", sys.byteorder)


def split(datagram: bytes) -> Iterator[tuple[int, int, int, bytes]]:
    """The type, flags, sequence number and body of each message."""
    offset = 0
    while offset + HEADER.size <= len(datagram):
        length, kind, flags, sequence, _ = HEADER.unpack_from(datagram, offset)
        if length < HEADER.size:
            return
        yield kind, flags, sequence, datagram[offset + HEADER.size : offset + length]
        offset += (length + 3) & ~3


class Netlink:
    """One socket. Finish or abandon a dump before the next call, or use a second socket."""

    def __init__(self, subsystem: int = socket.NETLINK_ROUTE) -> None:
        self._subsystem = subsystem
        self._socket = _open(subsystem)
        self._sequence = 0
        self._spoilt = False
        self.interrupted = False  # the last dump may have missed entries that changed under it

    def request(self, kind: int, flags: int, message: Message) -> None:
        """Make one change, or raise NetlinkError."""
        if error := self.batch([Request(kind, flags, message)])[0]:
            raise error

    def batch(self, requests: Sequence[Request]) -> list[NetlinkError | None]:
        """Make many changes in order, going on after refusals. Gives each one's outcome."""
        outcomes: list[NetlinkError | None] = []
        for start in range(0, len(requests), _BATCH):
            chunk = requests[start : start + _BATCH]
            refusals: dict[int, NetlinkError | None] = {}
            unknown = None
            try:
                # Only the last asks for an acknowledgement. The others answer only if refused.
                for place, kind, _, body in self._exchange(chunk, _ACK):
                    if kind == _ERROR:
                        refusals[place] = _refusal(kind, body)
                        if place == len(chunk) - 1:
                            break
            except NetlinkError as error:
                unknown = error
            outcomes += [refusals.get(place, unknown) for place in range(len(chunk))]
        return outcomes

    def get(self, kind: int, query: Message, flags: int = 0) -> bytes:
        """The body of the one answer to a query, or raise NetlinkError."""
        _, answer, _, body = next(self._exchange([Request(kind, flags, query)], 0))
        if answer > _DONE:
            return body
        raise _refusal(answer, body) or _no_answer()

    def dump(self, kind: int, query: Message) -> Iterator[bytes]:
        """The body of each entry, read as it is consumed. Header fields act as filters."""
        self.interrupted = False
        for _, answer, flags, entry in self._exchange([Request(kind, _DUMP, query)], 0):
            self._spoilt = answer > _DONE  # closing is the only way to cancel an abandoned dump
            if flags & _DUMP_INTERRUPTED:
                self.interrupted = True
            if answer > _DONE:
                yield entry
            elif error := _refusal(answer, entry):
                raise error
            else:
                return

    def close(self) -> None:
        self._socket.close()

    def _exchange(
        self, requests: Sequence[Request], last_flags: int
    ) -> Iterator[tuple[int, int, int, bytes]]:
        """Send in one datagram. For each answer: its request's place, its type, flags and body.

        It never ends, but raises NetlinkError when asked for an answer that is not there.
        """
        first = self._sequence % (1 << 31) + 1
        self._sequence = last = first + len(requests) - 1
        datagram, offset = bytearray().join([request.message for request in requests]), 4
        for sequence, (kind, flags, message) in enumerate(requests, first):
            flags |= _REQUEST | (last_flags if sequence == last else 0)
            _STAMP.pack_into(datagram, offset, kind, flags, sequence)
            offset += len(message)
        try:
            if self._spoilt:
                self._socket, spoilt, self._spoilt = _open(self._subsystem), self._socket, False
                spoilt.close()
            sock = self._socket
            sock.send(datagram)
            while True:
                for kind, flags, sequence, body in split(sock.recv(RECEIVE_SIZE)):
                    if first <= sequence <= last and kind >= _ERROR:  # else late, or padding
                        yield sequence - first, kind, flags, body
        except BlockingIOError:
            raise _no_answer() from None
        except OSError as error:
            self._spoilt = True  # after an overflow, the kernel drops answers without telling us
            raise NetlinkError(error.errno, error.strerror) from None


def _open(subsystem: int) -> socket.socket:
    sock = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, subsystem)
    sock.setblocking(False)
    for option in (_CAP_ACK, _EXT_ACK, _STRICT_CHECK):
        sock.setsockopt(SOL_NETLINK, option, 1)
    for port in range(OWN_PORTS, OWN_PORTS + 256):
        try:
            sock.bind((port, 0))
        except OSError as error:
            if error.errno != errno.EADDRINUSE:
                raise
        else:
            break
    return sock


def _no_answer() -> NetlinkError:
    return NetlinkError(errno.ENOMSG, "the kernel gave no answer")


def _refusal(kind: int, body: bytes) -> NetlinkError | None:
    code = -int.from_bytes(body[:4], sys.byteorder, signed=True)
    if code <= 0:
        return None
    explanation_offset = 4 if kind == _DONE else 4 + HEADER.size
    reason = attributes(body, explanation_offset).get(1, b"").rstrip(b"\0").decode(errors="replace")
    return NetlinkError(code, os.strerror(code) + (f" ({reason})" if reason else ""))
