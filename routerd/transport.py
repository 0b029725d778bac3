"""UDP sockets: one for each interface and family, so that trouble on one link stays there.

They are plain non-blocking sockets. asyncio-dgram would queue without bound, hide the hop limit
that proves a sender is on the link, and report a failed send on some later call.
"""

import asyncio
import contextlib
import errno
import os
import socket
import struct
from collections import deque
from collections.abc import Callable, Mapping

from protocol.effects import Datagram
from protocol.wire.codec import GROUP_V4, GROUP_V6, PORT

CS6 = 0xC0
HOP_LIMIT = 255  # only a neighbour can deliver a datagram that still has it
READS_PER_TURN = 32  # from one socket, so that a flood leaves time for the others
RETRY_INTERVAL = 0.002
RETRY_FOR = 0.04  # seconds for which a datagram is offered again to a full queue
MAX_RETRYING = 16

_IP_PKTINFO, _IP_RECVERR, _IP_RECVTTL, _IPV6_RECVERR = 8, 11, 12, 25
_ON_LINK = struct.pack("i", HOP_LIMIT)
_ANCILLARY_SIZE = socket.CMSG_SPACE(4)

Ancillary = list[tuple[int, int, bytes]]


class _Endpoint:
    def __init__(self, name: str, index: int, ipv6: bool) -> None:
        self.name, self.index, self.ipv6 = name, index, ipv6
        self.retrying: deque[tuple[float, Datagram]] = deque()
        self._ancillary: dict[tuple[str, bool], Ancillary] = {}
        self.socket = socket.socket(socket.AF_INET6 if ipv6 else socket.AF_INET, socket.SOCK_DGRAM)
        try:
            self._set_up()
        except OSError:
            self.socket.close()
            raise

    def send(self, datagram: Datagram) -> None:
        key = datagram.source, datagram.probe
        if key not in self._ancillary:
            self._ancillary = {k: v for k, v in self._ancillary.items() if k[0] == key[0]}
            self._ancillary[key] = self._describe(*key)
        # MSG_CONFIRM spares the kernel's own reachability probes, which a full queue may drop.
        flags = socket.MSG_CONFIRM if datagram.confirmed else 0
        self.socket.sendmsg([datagram.data], self._ancillary[key], flags, (datagram.address, PORT))

    def drain_errors(self) -> None:
        with contextlib.suppress(OSError):
            for _ in range(READS_PER_TURN):
                self.socket.recv(1, socket.MSG_ERRQUEUE)

    def _describe(self, source: str, probe: bool) -> Ancillary:
        """The source is pinned, because the signature covers it."""
        packed = socket.inet_pton(self.socket.family, source)
        if self.ipv6:
            level, marking = socket.IPPROTO_IPV6, socket.IPV6_TCLASS
            origin = level, socket.IPV6_PKTINFO, struct.pack("16si", packed, self.index)
        else:
            level, marking = socket.IPPROTO_IP, socket.IP_TOS
            origin = level, _IP_PKTINFO, struct.pack("i4s4x", self.index, packed)
        return [origin, (level, marking, struct.pack("i", 0 if probe else CS6))]

    def _set_up(self) -> None:
        sock = self.socket
        sock.setblocking(False)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, os.fsencode(self.name))
        options: dict[int, int | bytes]
        if self.ipv6:
            level, group = socket.IPPROTO_IPV6, socket.inet_pton(socket.AF_INET6, GROUP_V6)
            options = {
                socket.IPV6_V6ONLY: 1,
                socket.IPV6_UNICAST_HOPS: HOP_LIMIT,
                socket.IPV6_MULTICAST_HOPS: HOP_LIMIT,
                socket.IPV6_MULTICAST_LOOP: 0,
                socket.IPV6_RECVHOPLIMIT: 1,
                _IPV6_RECVERR: 1,  # without it, a drop by our own queue looks like success
                socket.IPV6_JOIN_GROUP: struct.pack("16si", group, self.index),
            }
        else:
            level, group = socket.IPPROTO_IP, socket.inet_aton(GROUP_V4)
            # A neighbour on an unnumbered link is on that link, whatever route we have to it.
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_DONTROUTE, 1)
            options = {
                socket.IP_TTL: HOP_LIMIT,
                socket.IP_MULTICAST_TTL: HOP_LIMIT,
                socket.IP_MULTICAST_LOOP: 0,
                _IP_RECVTTL: 1,
                _IP_RECVERR: 1,
                socket.IP_ADD_MEMBERSHIP: struct.pack("4s4xi", group, self.index),
            }
        for option, value in options.items():
            sock.setsockopt(level, option, value)
        sock.bind(("", PORT))


class Transport:
    """`on_datagrams` gets an interface and (sender, data) pairs; `on_drop` a reason and a line."""

    def __init__(
        self,
        on_datagrams: Callable[[str, list[tuple[str, bytes]]], None],
        on_drop: Callable[[str, str], None],
    ) -> None:
        self._loop = asyncio.get_running_loop()
        self._on_datagrams = on_datagrams
        self._on_drop = on_drop
        self._endpoints: dict[tuple[str, bool], _Endpoint] = {}
        self.warnings: list[str] = []

    def listen(self, wanted: Mapping[tuple[str, bool], int]) -> None:
        """Keys are an interface's name and whether IPv6 is meant; values are its index."""
        self.warnings = []
        for key, endpoint in list(self._endpoints.items()):
            if wanted.get(key) != endpoint.index:
                self._loop.remove_reader(endpoint.socket.fileno())
                endpoint.retrying.clear()
                self._endpoints.pop(key).socket.close()
        for (name, ipv6), index in wanted.items():
            if (name, ipv6) in self._endpoints:
                continue
            try:
                endpoint = self._endpoints[name, ipv6] = _Endpoint(name, index, ipv6)
            except OSError as error:
                place = f"{name}, IPv{6 if ipv6 else 4} UDP port {PORT}"
                self.warnings.append(f"cannot listen on {place}: {error.strerror}")
            else:
                self._loop.add_reader(endpoint.socket.fileno(), self._read, endpoint)

    def send(self, datagram: Datagram) -> None:
        endpoint = self._endpoints.get((datagram.interface, ":" in datagram.address))
        if endpoint is None:
            return
        if not endpoint.retrying and self._offer(endpoint, datagram):
            return
        if datagram.probe or len(endpoint.retrying) >= MAX_RETRYING:
            self._on_drop("queue_full", "")
            return
        if not endpoint.retrying:
            self._loop.call_later(RETRY_INTERVAL, self._retry, endpoint)
        endpoint.retrying.append((self._loop.time() + RETRY_FOR, datagram))

    def close(self) -> None:
        self.listen({})

    def _offer(self, endpoint: _Endpoint, datagram: Datagram) -> bool:
        """False if the link's queue is full just now."""
        for last_try in (False, True):
            try:
                endpoint.send(datagram)
                break
            except OSError as error:
                if error.errno == errno.ENOBUFS:
                    return False
                # The first failure may be an ICMP error about some other neighbour.
                endpoint.drain_errors()
                if last_try:
                    place = f"{datagram.address} on {endpoint.name}"
                    self._on_drop("send_error", f"cannot send to {place}: {error.strerror}")
        return True

    def _retry(self, endpoint: _Endpoint) -> None:
        retrying = endpoint.retrying
        while retrying:
            until, datagram = retrying[0]
            if not self._offer(endpoint, datagram):
                if self._loop.time() < until:
                    self._loop.call_later(RETRY_INTERVAL, self._retry, endpoint)
                    return
                self._on_drop("queue_full", "")
            retrying.popleft()

    def _read(self, endpoint: _Endpoint) -> None:
        datagrams = []
        for turn in range(READS_PER_TURN):
            try:
                data, ancillary, _, sender = endpoint.socket.recvmsg(2048, _ANCILLARY_SIZE)
            except OSError as error:
                if turn == 0 or error.errno != errno.EAGAIN:
                    endpoint.drain_errors()
                break
            address = sender[0].partition("%")[0]
            is_link_local = not endpoint.ipv6 or address.startswith("fe80:")
            if ancillary and ancillary[0][2] == _ON_LINK and is_link_local:
                datagrams.append((address, data))
            else:
                text = f"dropped a datagram from {address} on {endpoint.name}: it is not on-link"
                self._on_drop("off_link", text)
        if datagrams:
            self._on_datagrams(endpoint.name, datagrams)
