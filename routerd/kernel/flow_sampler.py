"""Which flows fill a link, from the headers of a few of the packets that leave by it.

The kernel picks packets in proportion to their size, and copies their headers into a ring that we
read without a system call. A link is tapped only while a learner asks, since a tap costs the
kernel a little for every packet.
"""

import asyncio
import contextlib
import mmap
import socket
import struct
from collections import defaultdict
from collections.abc import Mapping

from protocol.links.interface import Samples
from protocol.node import Flow
from protocol.wire.codec import PORT
from routerd.kernel.neighbor_cache import LinkAddresses
from routerd.kernel.packet_sockets import close_in_thread
from routerd.kernel.socket_filters import ALL_PROTOCOLS, FACTS, attach_filter

FRAMES, FRAME_SIZE = 256, 256  # samples between two reads; further ones are dropped

_SOL_PACKET, _RX_RING, _VERSION, _TPACKET_V2 = 263, 5, 10, 1
_FRAME = struct.Struct("=IIIHH")  # status, length, bytes copied, offsets of the MAC and IP headers
_PORTS = struct.Struct("!HH")
_EXTENSION_HEADERS = 0, 43, 44, 60  # a rule matches the protocol behind them, which we do not see
_SNAP = 96
_FREE = bytes(4)


class _Tap:
    """Opening and closing wait for an RCU grace period, so both belong in a thread."""

    def __init__(self, ifindex: int, stride: int) -> None:
        with contextlib.ExitStack() as undo:
            sock = self._socket = undo.enter_context(
                socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
            )
            sock.setsockopt(_SOL_PACKET, _VERSION, _TPACKET_V2)
            size = FRAMES * FRAME_SIZE
            sock.setsockopt(_SOL_PACKET, _RX_RING, struct.pack("4I", size, 1, FRAME_SIZE, FRAMES))
            self._ring = undo.enter_context(mmap.mmap(sock.fileno(), size))
            self._stride = self._next = 0
            self.set_stride(stride)
            sock.bind((socket.if_indextoname(ifindex), ALL_PROTOCOLS))
            undo.pop_all()

    def close(self) -> None:
        self._ring.close()
        self._socket.close()

    def set_stride(self, stride: int) -> None:
        stride = min(max(stride, 1000), 1 << 30)  # acknowledgements are never worth taking all of
        if not self._stride / 2 < stride < 2 * self._stride:
            self._stride = stride
            program = [
                (0x20, 0, 0, FACTS + 4),  # its direction
                (0x15, 0, 5, socket.PACKET_OUTGOING),
                (0x81, 0, 0, 0),  # its length, as the second operand
                (0x20, 0, 0, FACTS + 56),  # a random number
                (0x94, 0, 0, stride),  # modulo
                (0x3D, 1, 0, 0),  # at least the length?
                (0x06, 0, 0, _SNAP),
                (0x06, 0, 0, 0),
            ]
            attach_filter(self._socket, program)

    def read(self) -> dict[tuple[bytes, Flow], float]:
        """Bytes, by the receiver's MAC address and the flow."""
        ring, found = self._ring, defaultdict[tuple[bytes, Flow], float](float)
        for _ in range(FRAMES):
            at = self._next * FRAME_SIZE
            status, length, copied, mac, ip = _FRAME.unpack_from(ring, at)
            if not status & 1:
                break
            if flow := _flow(ring[at + ip : at + mac + copied]):
                address = ring[at + mac : at + mac + 6] if ip - mac == 14 else b""
                found[address, flow] += max(length, self._stride)
            ring[at : at + 4], self._next = _FREE, (self._next + 1) % FRAMES
        return found


def _flow(packet: bytes) -> Flow | None:
    """None for our own datagrams, and for what is not IP. Nor can a rule tell fragments apart."""
    if len(packet) >= 20 and packet[0] >> 4 == 4:
        source, target, protocol, end = packet[12:16], packet[16:20], packet[9], packet[0] % 16 * 4
        if packet[6] & 0x3F or packet[7]:
            return None
    elif len(packet) >= 40 and packet[0] >> 4 == 6:
        source, target, protocol, end = packet[8:24], packet[24:40], packet[6], 40
        if protocol in _EXTENSION_HEADERS:
            return None
    else:
        return None
    if protocol not in (socket.IPPROTO_TCP, socket.IPPROTO_UDP):
        return Flow(source, target, protocol) if protocol else None
    if len(packet) < end + 4:
        return None
    ports = _PORTS.unpack_from(packet, end)
    return None if ports == (PORT, PORT) or 0 in ports else Flow(source, target, protocol, *ports)


class FlowSampler:
    """Create it on the running loop."""

    def __init__(self, link_addresses: LinkAddresses) -> None:
        self._loop = asyncio.get_running_loop()
        self._taps: dict[int, asyncio.Future[_Tap]] = {}
        self._link_addresses = link_addresses
        self.warnings: list[str] = []
        try:
            socket.socket(socket.AF_PACKET, socket.SOCK_RAW).close()
            self._problem = ""
        except OSError as error:
            self._problem = error.strerror or str(error)

    def read(self, strides: Mapping[int, int]) -> dict[int, Samples] | None:
        """By interface index. Taps on other interfaces are closed."""
        if self._problem:
            self.warnings = [_CANNOT_SAMPLE.format(self._problem)]
            return None
        for ifindex in self._taps.keys() - strides.keys():
            self._taps.pop(ifindex).add_done_callback(self._close)
        found = {}
        for ifindex, stride in strides.items():
            if (tap := self._taps.get(ifindex)) is None:
                self._taps[ifindex] = self._loop.run_in_executor(None, _Tap, ifindex, stride)
            elif tap.done() and (error := tap.exception()):
                self.warnings = [_CANNOT_SAMPLE.format(error)]
                del self._taps[ifindex]
            elif tap.done():
                self.warnings = []
                found[ifindex] = self._by_neighbor(ifindex, tap.result().read())
                tap.result().set_stride(stride)
        return found

    def close(self) -> None:
        self.read({})

    def _close(self, tap: asyncio.Future[_Tap]) -> None:
        if not tap.cancelled() and not tap.exception():
            close_in_thread(self._loop, tap.result().close)

    def _by_neighbor(self, ifindex: int, sizes: Mapping[tuple[bytes, Flow], float]) -> Samples:
        owners = self._link_addresses.owners
        return {(owners(ifindex, mac), flow): size for (mac, flow), size in sizes.items()}


_CANNOT_SAMPLE = (
    "cannot sample packets ({}), so large flows get no paths of their own, and traffic moves off a"
    " link only if it keeps dropping packets: run as root or with CAP_NET_RAW"
)
