"""The paths that flows take, from a sample of the IPv4 packets that arrive at each router."""

import contextlib
import socket
import struct
from collections import Counter, defaultdict
from typing import NamedTuple, Self

from emulation.lab import Lab
from emulation.lab.system import attach_filter

POLL = 0.25  # seconds: longer than the queue of a path that a flow has left takes to drain
_SAMPLES_PER_SECOND = 400  # of TCP, on the fastest link when it is full
_LONGEST_ACK = 100
_BUFFER_BYTES = 4 << 20
_ETH_P_IP = 0x0800
_RANDOM = 0xFFFFF000 + 56  # where a filter reads a random number
_HEADERS = struct.Struct("!8xBB2x4s4sHH")  # TTL, protocol, addresses and ports
_FIRST_TTL = 64


class Flow(NamedTuple):
    protocol: int
    source: str  # hosts, by name
    destination: str
    ports: tuple[int, int]


_Place = tuple[str, str]  # a router, and the interface by which a packet reached it
_Hop = tuple[Flow, int]  # with the number of routers that it has crossed


class PathMeter:
    """Follows TCP and UDP between the lab's hosts. Call `poll` every POLL seconds."""

    def __init__(self, lab: Lab) -> None:
        self._hosts = {socket.inet_aton(lab.address(host)): host for host in lab.hosts}
        self._last_router = {host: lan.router for host, lan in lab.lans.items()}
        self._places: dict[_Hop, _Place] = {}
        self._changes: Counter[_Hop] = Counter()
        self._lengths: Counter[_Hop] = Counter()  # samples at the last router
        fastest = max(link.rate for link in lab.topology.links)
        stride = max(round(fastest / 8 / _SAMPLES_PER_SECOND), 1)
        with contextlib.ExitStack() as taps:
            self._taps = {name: taps.enter_context(_tap(lab, name, stride)) for name in lab.routers}
            self._open = taps.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._open.close()

    def poll(self) -> None:
        seen: dict[_Hop, Counter[_Place]] = defaultdict(Counter)
        for router, tap in self._taps.items():
            with contextlib.suppress(BlockingIOError):
                while True:
                    packet, (interface, _, kind, *_) = tap.recvfrom(64, socket.MSG_DONTWAIT)
                    if kind == socket.PACKET_HOST and (hop := self._hop(packet)):
                        seen[hop][router, interface] += 1
                        self._lengths[hop] += router == self._last_router[hop[0].destination]
        for hop, places in seen.items():
            place = max(places, key=places.__getitem__)
            self._changes[hop] += self._places.get(hop, place) != place
            self._places[hop] = place

    def most_changes(self, protocol: int) -> int | None:
        """Of any one flow at any one of its hops. None if no such flow was seen."""
        counts = (count for (flow, _), count in self._changes.items() if flow.protocol == protocol)
        return max(counts, default=None)

    def lengths(self, source: str, destination: str) -> Counter[int]:
        """The samples of TCP between two hosts, by the hops from first router to last."""
        found: Counter[int] = Counter()
        for (flow, hops), count in self._lengths.items():
            if flow[:3] == (socket.IPPROTO_TCP, source, destination):
                found[hops] += count
        return +found

    def _hop(self, packet: bytes) -> _Hop | None:
        if len(packet) < _HEADERS.size:
            return None
        ttl, protocol, source, target, source_port, target_port = _HEADERS.unpack_from(packet)
        if source not in self._hosts or target not in self._hosts:
            return None
        flow = Flow(protocol, self._hosts[source], self._hosts[target], (source_port, target_port))
        return flow, _FIRST_TTL - ttl


def _tap(lab: Lab, router: str, stride: int) -> socket.socket:
    """The headers of all UDP, and of TCP's data once in `stride` bytes."""
    tap = lab.socket(router, socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(_ETH_P_IP))
    tap.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
    program = (  # classic BPF: code, jump if true, jump if false, constant
        (0x30, 0, 0, 9),  # the IP protocol
        (0x15, 7, 0, socket.IPPROTO_UDP),
        (0x15, 0, 7, socket.IPPROTO_TCP),
        (0x80, 0, 0, 0),  # the packet's length
        (0x25, 0, 5, _LONGEST_ACK),
        (0x07, 0, 0, 0),  # as the second operand
        (0x20, 0, 0, _RANDOM),
        (0x94, 0, 0, stride),  # modulo
        (0x3D, 1, 0, 0),  # at least the length?
        (0x06, 0, 0, _HEADERS.size),  # accept
        (0x06, 0, 0, 0),  # ignore
    )
    attach_filter(tap, program)
    return tap
