"""Being told of the next data packet that leaves for a neighbour.

A packet socket is open on an interface only while a link there is idle. Its filter passes nothing
but the first bytes of outgoing IP packets that are not our own datagrams.
"""

import asyncio
import contextlib
import errno
import socket
from collections.abc import Callable, Collection, Mapping

from protocol.wire.codec import PORT
from routerd.kernel.neighbor_cache import REFRESH, LinkAddresses
from routerd.kernel.packet_sockets import close_in_thread
from routerd.kernel.socket_filters import ALL_PROTOCOLS, FACTS, attach_filter

READS_PER_TURN = 16
MAX_NEIGHBORS = 100  # that a filter tells apart; with more, any packet counts for them all

_NETWORK = 0xFFF00000  # where a filter finds the IP header
_PASS, _DROP = (0x06, 0, 0, 6), (0x06, 0, 0, 0)  # six bytes are the receiver's MAC address
_DATA_ONLY = [
    (0x20, 0, 0, FACTS + 4),  # its direction
    (0x15, 0, 11, socket.PACKET_OUTGOING),
    (0x20, 0, 0, FACTS),  # its EtherType
    (0x15, 0, 4, 0x86DD),
    (0x30, 0, 0, _NETWORK + 6),  # IPv6's next header
    (0x15, 0, 8, socket.IPPROTO_UDP),
    (0x20, 0, 0, _NETWORK + 40),  # both ports
    (0x15, 5, 6, PORT << 16 | PORT),
    (0x15, 0, 4, 0x0800),
    (0x30, 0, 0, _NETWORK + 9),  # IPv4's protocol
    (0x15, 0, 3, socket.IPPROTO_UDP),
    (0x20, 0, 0, _NETWORK + 20),  # our own have no options
    (0x15, 0, 1, PORT << 16 | PORT),
    _DROP,
]


def _program(receivers: Collection[bytes]) -> list[tuple[int, int, int, int]]:
    """The last four bytes of an address are test enough, since the reader compares it whole."""
    if not receivers:
        return [*_DATA_ONLY, _PASS]
    tests = [
        (0x15, len(receivers) - place, 0, int.from_bytes(mac[2:]))
        for place, mac in enumerate(receivers)
    ]
    return [*_DATA_ONLY, (0x20, 0, 0, 2), *tests, _DROP, _PASS]


class TrafficWatch:
    """Create it on the running loop. `on_traffic` gets an interface, and an address if known."""

    def __init__(self, link_addresses: LinkAddresses) -> None:
        self.on_traffic: Callable[[int, str | None], None] = lambda ifindex, address: None
        self.warnings: list[str] = []
        self._loop = asyncio.get_running_loop()
        self._link_addresses = link_addresses
        self._sockets: dict[int, socket.socket] = {}
        self._receivers: dict[int, dict[bytes, str]] = {}  # empty where any packet counts
        self._neighbors: Mapping[int, Collection[str]] = {}
        self._refresh_at = 0.0

    def watch(self, neighbors: Mapping[int, Collection[str]]) -> bool:
        """Their addresses, by interface. Returns whether all are watched."""
        for ifindex in self._sockets.keys() - neighbors.keys():
            self._close(ifindex)
        self.warnings, self._neighbors = [], neighbors
        for ifindex, addresses in neighbors.items():
            try:
                self._watch(ifindex, addresses)
            except OSError as error:
                if error.errno not in (errno.ENODEV, errno.ENXIO):  # its session is about to end
                    self.warnings = [_CANNOT_WATCH.format(error.strerror or error)]
        return not self.warnings

    def refresh(self) -> None:
        """Call it often. A neighbour keeps its session when its MAC address changes."""
        if self._loop.time() >= self._refresh_at and not self.warnings:
            self._refresh_at = self._loop.time() + REFRESH
            self.watch(self._neighbors)

    def close(self) -> None:
        self.watch({})

    def _watch(self, ifindex: int, addresses: Collection[str]) -> None:
        receivers = {self._link_addresses.of(ifindex, address): address for address in addresses}
        are_macs = all(len(each) == 6 for each in receivers)  # not unknown, nor GRE's or IPoIB's
        if not are_macs or len(receivers) < len(addresses) or len(receivers) > MAX_NEIGHBORS:
            receivers = {}
        if ifindex in self._sockets:
            if receivers != self._receivers[ifindex]:
                attach_filter(self._sockets[ifindex], _program(receivers))
        else:
            with contextlib.ExitStack() as undo:
                sock = undo.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_RAW))
                sock.setblocking(False)
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 16)
                attach_filter(sock, _program(receivers))
                sock.bind((socket.if_indextoname(ifindex), ALL_PROTOCOLS))
                undo.pop_all()
            self._sockets[ifindex] = sock
            self._loop.add_reader(sock, self._read, ifindex, sock)
        self._receivers[ifindex] = receivers

    def _read(self, ifindex: int, sock: socket.socket) -> None:
        with contextlib.suppress(OSError):  # nothing is left, or the interface has gone down
            for _ in range(READS_PER_TURN):
                mac = sock.recv(6)
                if not (receivers := self._receivers.get(ifindex)):
                    self.on_traffic(ifindex, None)
                elif mac in receivers:
                    self.on_traffic(ifindex, receivers[mac])

    def _close(self, ifindex: int) -> None:
        sock = self._sockets.pop(ifindex)
        del self._receivers[ifindex]
        self._loop.remove_reader(sock)
        close_in_thread(self._loop, sock.close)


_CANNOT_WATCH = (
    "cannot watch for traffic ({}), so idle links get as many hellos as busy ones: run as root or"
    " with CAP_NET_RAW"
)
