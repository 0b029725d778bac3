"""What a daemon costs and how steady the links are, as the kernel sees it."""

import re
import socket
import statistics
import struct
import threading
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from emulation.errors import LabError
from emulation.lab import Lab
from emulation.lab.system import Instruction, attach_filter
from emulation.traffic.udp import FRAME_BYTES

_BUFFER_BYTES = 4 << 20
_ETH_P_ALL, _SOL_PACKET, _PACKET_STATISTICS, _PACKET_IGNORE_OUTGOING = 3, 263, 6, 23
_ALL_BUT_THE_LOAD = (  # classic BPF: code, jump if true, jump if false, constant
    (0x80, 0, 0, 0),  # the frame's length
    (0x15, 0, 5, FRAME_BYTES),
    (0x28, 0, 0, 12),  # its EtherType
    (0x15, 0, 3, 0x0800),
    (0x30, 0, 0, 23),  # its IP protocol
    (0x15, 0, 1, socket.IPPROTO_UDP),
    (0x06, 0, 0, 0),  # ignore
    (0x06, 0, 0, 0xFFFF),  # accept
)
_ICMP = (
    (0x28, 0, 0, 12),  # the EtherType
    (0x15, 0, 3, 0x0800),
    (0x30, 0, 0, 23),  # the IP protocol
    (0x15, 0, 1, socket.IPPROTO_ICMP),
    (0x06, 0, 0, 0xFFFF),  # accept
    (0x06, 0, 0, 0),  # ignore
)
_NETLINK_HEADER = struct.Struct("IHHII")
_ROUTE_GROUPS = 1 << 6 | 1 << 10 | 1 << 31  # IPv4 routes, IPv6 routes, nexthops
_ROUTE_CHANGES = {24, 25, 104, 105}  # new and deleted routes and nexthops

# Labs side by side take turns, as threads that compete for the interpreter all become slow.
_READING = threading.Lock()
_LONGEST_READ = 0.03


class ProcessMeter:
    """The daemons' CPU since this object was made, and their memory."""

    def __init__(self, lab: Lab) -> None:
        self._routers = len(lab.routers)
        self._pids = [pid for router in lab.routers for pid in lab.pids(router)]
        self._began, self._cpu = time.monotonic(), self._cpu_seconds()

    def figures(self) -> dict[str, float]:
        cores = (self._cpu_seconds() - self._cpu) / (time.monotonic() - self._began)
        memory = "".join(Path(f"/proc/{pid}/smaps_rollup").read_text() for pid in self._pids)
        return {
            "cpu": cores / self._routers,
            "cpu_all": cores,
            "pss": _sum_of("Pss", memory) / self._routers,
            "rss": _sum_of("Rss", memory) / self._routers,
        }

    def _cpu_seconds(self) -> float:
        # A process's CPU clock, as clock_getcpuclockid(3) gives it, is exact and covers threads.
        return sum(time.clock_gettime(~pid << 3 | 2) for pid in self._pids)


class CostMeter:
    """CPU, memory, control traffic and kernel writes. Call `poll` a few times a second."""

    def __init__(self, lab: Lab) -> None:
        self._lab = lab
        self.control_bytes: Counter[tuple[str, str]] = Counter()  # by router and interface
        self.writes = 0
        with ExitStack() as sockets:
            self._taps = {
                name: sockets.enter_context(_tap(lab, name, _ALL_BUT_THE_LOAD))
                for name in lab.routers
            }
            self._monitors = [sockets.enter_context(_monitor(lab, name)) for name in lab.routers]
            self.poll()  # what came, and what overflowed, before all was set up
            for tap in self._taps.values():
                _dropped(tap)
            self.control_bytes, self.writes = Counter(), 0
            self._daemons, self._began = ProcessMeter(lab), time.monotonic()
            self._sockets = sockets.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._sockets.close()

    def poll(self) -> None:
        with _READING:
            for router, tap in self._taps.items():
                for frame, sender in _waiting(tap):
                    self.control_bytes[router, sender[0]] += len(frame)
            for monitor in self._monitors:
                self.writes += len({ask for data, _ in _waiting(monitor) for ask in _asked(data)})

    def figures(self) -> dict[str, float]:
        self.poll()
        seconds, lab = time.monotonic() - self._began, self._lab
        _check_kept_up(*self._taps.values())
        control = [
            (self.control_bytes[router, name] * 8 / seconds, lab.topology.links[link].rate)
            for router in lab.routers
            for name, _, link in lab.interfaces(router)
        ]
        return self._daemons.figures() | {
            "control": statistics.fmean(used for used, _ in control),
            "control_peak": max(used / rate for used, rate in control),
            "writes": self.writes / seconds / len(lab.routers),
        }


class SentMeter:
    """What routers send to their one switch, but for pings. Call `poll` often while there are any.

    A multicast frame counts once, as it does on a radio channel.
    """

    def __init__(self, lab: Lab) -> None:
        self._lab = lab
        (switch,) = lab.switches
        self._tap, self._ping_bytes = _tap(lab, switch, _ICMP), 0
        self._began, self._before = time.monotonic(), self._counted()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._tap.close()

    def poll(self) -> None:
        self._ping_bytes += sum(len(frame) for frame, _ in _waiting(self._tap))

    def sent_bytes(self) -> int:
        sent = self._counted() - self._before
        self.poll()
        _check_kept_up(self._tap)
        return sent - self._ping_bytes

    def figures(self) -> dict[str, float]:
        seconds = time.monotonic() - self._began
        return {"control_sent": self.sent_bytes() * 8 / seconds / len(self._lab.routers)}

    def _counted(self) -> int:
        links = zip(self._lab.topology.links, self._lab.link_counters(), strict=True)
        return sum(ends[link.a in self._lab.switches].bytes for link, ends in links)


class LinkMeter:
    """The load offered to each direction of each link, between calls of `sample`.

    Drops count as load, or a link that swings between 100 and 200% would look steady.
    """

    def __init__(self, lab: Lab) -> None:
        self._lab = lab
        self._rates = [link.rate for link in lab.topology.links for _ in range(2)]
        self._loads: list[list[float]] = [[] for _ in self._rates]
        self._last = self._read()

    def sample(self) -> None:
        (then, before), (now, after) = self._last, self._read()
        self._last = now, after
        for loads, rate, old, new in zip(self._loads, self._rates, before, after, strict=True):
            loads.append((new - old) * 8 / (now - then) / rate)

    def figures(self) -> dict[str, float]:
        busiest = max(self._loads, key=sum)
        return {
            "busiest": statistics.fmean(busiest),
            "swing": max(busiest) - min(busiest),
            "swing_most": max(max(loads) - min(loads) for loads in self._loads),
        }

    def _read(self) -> tuple[float, list[int]]:
        with _READING:
            for _ in range(3):  # a pause in the middle of a reading would pass for a swing
                began = time.monotonic()
                ends = [end for link in self._lab.link_counters() for end in link]
                if (took := time.monotonic() - began) < _LONGEST_READ:
                    break
        offered = [end.bytes + (end.drops + end.backlog) * FRAME_BYTES for end in ends]
        return began + took / 2, offered


def _tap(lab: Lab, node: str, wanted: Sequence[Instruction]) -> socket.socket:
    """The frames that reach a router or a switch from now on, and pass a filter."""
    tap = lab.socket(node, socket.AF_PACKET, socket.SOCK_RAW, socket.htons(_ETH_P_ALL))
    tap.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
    tap.setsockopt(_SOL_PACKET, _PACKET_IGNORE_OUTGOING, 1)
    attach_filter(tap, wanted)
    for _ in _waiting(tap):  # these came before the filter
        pass
    _dropped(tap)
    return tap


def _check_kept_up(*taps: socket.socket) -> None:
    if any(map(_dropped, taps)):
        raise LabError("control packets came faster than they could be counted")


def _dropped(tap: socket.socket) -> int:
    """Since the last call."""
    return int(struct.unpack("II", tap.getsockopt(_SOL_PACKET, _PACKET_STATISTICS, 8))[1])


def _monitor(lab: Lab, router: str) -> socket.socket:
    monitor = lab.socket(router, socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
    monitor.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
    monitor.bind((0, _ROUTE_GROUPS))
    return monitor


def _waiting(source: socket.socket) -> Iterator[tuple[bytes, tuple[str, ...]]]:
    while True:
        try:
            yield source.recvfrom(1 << 14, socket.MSG_DONTWAIT)
        except BlockingIOError:
            return


def _asked(notification: bytes) -> list[tuple[int, int]]:
    """The request behind a change of routing. One request may cause many notifications."""
    _, kind, _, sequence, sender = _NETLINK_HEADER.unpack_from(notification)
    return [(sender, sequence)] if kind in _ROUTE_CHANGES and sender else []


def _sum_of(field: str, smaps: str) -> int:
    return 1024 * sum(map(int, re.findall(rf"^{field}: +(\d+) kB", smaps, re.MULTILINE)))
