"""A UDP socket on one interface, whose `recvfrom` and `sendto` also handle ancillary data.

asyncio calls only those two, and passes an address through without looking at it. So here the
address is a `Sender` or a `Datagram`, which say what the ancillary data does.
"""

import contextlib
import errno
import os
import socket
import struct
from typing import Any, NamedTuple

from protocol.shared.effects import Datagram
from protocol.wire.codec import GROUP_V4, GROUP_V6, PORT
from protocol.wire.messages import LARGEST

CS6 = 0xC0
HOP_LIMIT = 255  # only a neighbour can deliver a datagram that still has it
MAX_DATAGRAM = LARGEST

_ERRORS_AT_ONCE = 32
_MAX_DESCRIPTIONS = 4  # two sources, each marked or not
_IP_PKTINFO, _IP_RECVERR, _IP_RECVTTL, _IP_MULTICAST_ALL = 8, 11, 12, 49
_IPV6_RECVERR, _IPV6_MULTICAST_ALL = 25, 29
_SO_TIMESTAMPNS, _SO_RXQ_OVFL = 35, 40
_TIMESPEC = struct.Struct("ll")
_ON_LINK = struct.pack("i", HOP_LIMIT)
_ANCILLARY_SIZE = socket.CMSG_SPACE(_TIMESPEC.size) + 2 * socket.CMSG_SPACE(4)

Ancillary = list[tuple[int, int, bytes]]


class Sender(NamedTuple):
    address: str
    on_link: bool
    arrived_at: float  # by the wall clock
    after_overflow: bool = False  # the socket had no room for some before it


class LinkSocket(socket.socket):
    def __init__(self, index: int, ipv6: bool) -> None:
        super().__init__(socket.AF_INET6 if ipv6 else socket.AF_INET, socket.SOCK_DGRAM)
        self._index, self._ipv6 = index, ipv6
        self._ancillary: dict[tuple[str, bool], Ancillary] = {}
        self._drops: Ancillary = []

    def recvfrom(self, size: int, flags: int = 0, /) -> tuple[bytes, Sender]:
        """Raises only BlockingIOError. It reads no more than `MAX_DATAGRAM`, whatever the size."""
        try:
            data, ancillary, _, sender = self.recvmsg(MAX_DATAGRAM, _ANCILLARY_SIZE, flags)
        except OSError:
            self.drain_errors()
            raise BlockingIOError from None
        (_, _, stamp), *drops, (_, _, hop_limit) = ancillary
        overflowed, self._drops = drops != self._drops, drops
        seconds, nanoseconds = _TIMESPEC.unpack(stamp)
        address = sender[0].partition("%")[0]
        return data, Sender(address, hop_limit == _ON_LINK, seconds + nanoseconds / 1e9, overflowed)

    def sendto(self, data: Any, datagram: Datagram, /) -> int:  # type: ignore[override]
        """A full buffer is reported like a full queue, or asyncio would queue without bound."""
        key = datagram.source, datagram.probe
        if key not in self._ancillary:
            if len(self._ancillary) >= _MAX_DESCRIPTIONS:
                self._ancillary.clear()
            self._ancillary[key] = self._describe(*key)
        # MSG_CONFIRM spares the kernel's own reachability probes, which a full queue may drop.
        flags = socket.MSG_CONFIRM if datagram.confirmed else 0
        try:
            return self.sendmsg([data], self._ancillary[key], flags, (datagram.address, PORT))
        except BlockingIOError:
            raise OSError(errno.ENOBUFS, os.strerror(errno.ENOBUFS)) from None

    def drain_errors(self) -> None:
        """ICMP errors make the socket look readable until they are taken."""
        with contextlib.suppress(OSError):
            for _ in range(_ERRORS_AT_ONCE):
                self.recv(1, socket.MSG_ERRQUEUE)

    def set_up(self, interface: str) -> None:
        self.setblocking(False)
        self.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, os.fsencode(interface))
        self.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        self.setsockopt(socket.SOL_SOCKET, _SO_RXQ_OVFL, 1)
        if self._ipv6:
            options = {
                socket.IPV6_V6ONLY: 1,
                socket.IPV6_UNICAST_HOPS: HOP_LIMIT,
                socket.IPV6_MULTICAST_HOPS: HOP_LIMIT,
                socket.IPV6_MULTICAST_LOOP: 0,
                _IPV6_MULTICAST_ALL: 0,
                socket.IPV6_RECVHOPLIMIT: 1,
                _IPV6_RECVERR: 1,  # without it, a drop by our own queue looks like success
            }
        else:
            # A neighbour on an unnumbered link is on that link, whatever route we have to it.
            self.setsockopt(socket.SOL_SOCKET, socket.SO_DONTROUTE, 1)
            self.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)  # where multicast is barred
            options = {
                socket.IP_TTL: HOP_LIMIT,
                socket.IP_MULTICAST_TTL: HOP_LIMIT,
                socket.IP_MULTICAST_LOOP: 0,
                _IP_MULTICAST_ALL: 0,
                _IP_RECVTTL: 1,
                _IP_RECVERR: 1,
            }
        for option, value in options.items():
            self.setsockopt(socket.IPPROTO_IPV6 if self._ipv6 else socket.IPPROTO_IP, option, value)

    def join_group(self) -> None:
        if self._ipv6:
            request = struct.pack("16si", socket.inet_pton(socket.AF_INET6, GROUP_V6), self._index)
            self.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, request)
        else:
            request = struct.pack("4s4xi", socket.inet_aton(GROUP_V4), self._index)
            self.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, request)

    def _describe(self, source: str, probe: bool) -> Ancillary:
        """The source is pinned, because the signature covers it."""
        packed = socket.inet_pton(self.family, source)
        if self._ipv6:
            level, marking = socket.IPPROTO_IPV6, socket.IPV6_TCLASS
            origin = level, socket.IPV6_PKTINFO, struct.pack("16si", packed, self._index)
        else:
            level, marking = socket.IPPROTO_IP, socket.IP_TOS
            origin = level, _IP_PKTINFO, struct.pack("i4s4x", self._index, packed)
        return [origin, (level, marking, struct.pack("i", 0 if probe else CS6))]
