"""Delay for kernels without netem, and loss that is seeded or that the kernel cannot draw.

The kernel stamps each arriving frame and copies it into a ring that we share with it. That ring
is the delay line: one thread visits the rings and sends on the frames that are due. A frame costs
one system call, and frames that fall due together share a wake-up.
"""

import heapq
import mmap
import os
import random
import select
import socket
import struct
import threading
import time
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import NamedTuple

from emulation.lab import system

TICK = 0.0005  # the least time between visits, and so the most that is added to a delay
SLOT = 2048  # bytes of a ring for one frame and its header; longer frames are lost
MAX_SLOTS = 1 << 15
_MOST_BITS = 70e6  # a second, in the smallest frames: more than the thread can send on
_SMALL_FRAME_BITS = 8 * 60
_STALL = 0.05  # how long the thread may be kept from running with no frame lost
_REST = 0.0001  # left to other threads between visits, however much there is to do
_BLOCK = 1 << 16

_SOL_PACKET, _RX_RING, _STATISTICS, _VERSION, _IGNORE_OUTGOING = 263, 5, 6, 10, 23
_TPACKET_V2, _ETH_P_ALL, _STATUS_USER = 1, 3, 1
_SLOT_HEADER = struct.Struct("4xIIH2xII")
_ONLY_OUTGOING = (
    (0x30, 0, 0, 0xFFFFF004),  # the packet's type
    (0x15, 0, 1, socket.PACKET_OUTGOING),
    (0x06, 0, 0, SLOT),  # keep
    (0x06, 0, 0, 0),  # ignore
)


class Ports(NamedTuple):
    source: str
    sink: str
    # Take frames as they leave the source's queue. Beyond it, they would still bear the time at
    # which they entered the queue, and the delay would swallow their wait.
    after_queue: bool = False


class Impairment(NamedTuple):
    delay: float
    loss: float
    rate: float

    @property
    def packets_in_flight(self) -> int:
        return min(int(self.rate * (self.delay + _STALL) / _SMALL_FRAME_BITS) + 64, 1 << 31)


class _Line:
    def __init__(self, ports: Ports, impairment: Impairment, seed: int) -> None:
        self.impairment = impairment
        self.slots = _slots(impairment)
        self.opened = 0.0  # frames that came before this time went another way
        self._random = random.Random(f"{seed} {ports[:2]}").random
        self._head = 0
        self._overruns = 0
        self.source = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
        self._sink = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
        self.source.setsockopt(_SOL_PACKET, _VERSION, _TPACKET_V2)
        if ports.after_queue:
            system.attach_filter(self.source, _ONLY_OUTGOING)
        else:
            self.source.setsockopt(_SOL_PACKET, _IGNORE_OUTGOING, 1)
        ring = struct.pack("4I", _BLOCK, self.slots * SLOT // _BLOCK, SLOT, self.slots)
        # This takes many milliseconds, for which Python's own setsockopt would stop all threads.
        descriptor = self.source.fileno()
        system.checked(system.libc.setsockopt(descriptor, _SOL_PACKET, _RX_RING, ring, len(ring)))
        self._ring = mmap.mmap(descriptor, self.slots * SLOT)
        self._status = memoryview(self._ring).cast("I")  # whole words, as the kernel writes them
        self.source.bind((ports.source, _ETH_P_ALL))
        self._sink.bind((ports.sink, 0))
        for sock in (self.source, self._sink):
            sock.setblocking(False)
            sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)  # clears "the port is still down"

    def release(self, now: float) -> float | None:
        """Send what is due. Returns when the next frame will be, if one is waiting."""
        status, head = self._status, self._head
        if not status[head >> 2] & _STATUS_USER:
            return None
        ring, (delay, loss, _) = self._ring, self.impairment
        while status[head >> 2] & _STATUS_USER:
            length, kept, start, seconds, nanoseconds = _SLOT_HEADER.unpack_from(ring, head)
            arrived = seconds + nanoseconds * 1e-9
            if now - delay < arrived < now + 1:  # beyond that, the clock was set back
                return float(arrived + delay)
            if kept == length and arrived >= self.opened and not (loss and self._random() < loss):
                try:  # noqa: SIM105  (suppress is slow, and this runs for every frame)
                    self._sink.send(ring[head + start : head + start + kept])
                except OSError:
                    pass  # the far end is down, or its MTU is too small
            self.opened = 0.0 if arrived >= self.opened else self.opened
            status[head >> 2] = 0
            self._head = head = (head + SLOT) % len(ring)
        return None

    def overruns(self) -> int:
        _, drops = struct.unpack("II", self.source.getsockopt(_SOL_PACKET, _STATISTICS, 8))
        self._overruns += int(drops)  # reading resets the kernel's count
        return self._overruns

    def close(self) -> None:
        self._status.release()
        self._ring.close()
        self.source.close()
        self._sink.close()


class DelayLines:
    def __init__(self, seed: int) -> None:
        self._seed = seed
        self._lines: dict[Ports, _Line] = {}
        self._visits: list[tuple[float, int, _Line]] = []  # a heap: when to look at each line
        self._last_visit = 0.0
        self._occupied: set[int] = set()  # the lines known to hold a frame
        self._lock = threading.Lock()
        self._arrivals = select.epoll()
        self._closed_overruns = 0
        threading.Thread(target=self._run, daemon=True).start()

    def overruns(self) -> int:
        """Frames lost because a ring was full: the machine did not keep up."""
        return self._closed_overruns + sum(line.overruns() for line in self._lines.values())

    @contextmanager
    def changing(self, wanted: Mapping[Ports, Impairment | None]) -> Iterator[None]:
        """The slow work is done before and after the block, and the switch right at its end."""
        needed = {
            ports: impairment
            for ports, impairment in wanted.items()
            if impairment
            and (ports not in self._lines or self._lines[ports].slots < _slots(impairment))
        }
        with ThreadPoolExecutor(16) as pool:
            lines = pool.map(lambda ports: _Line(ports, needed[ports], self._seed), needed)
            fresh = dict(zip(needed, lines, strict=True))
            yield
            retired = []
            with self._lock:
                for ports, impairment in wanted.items():
                    if ports in self._lines and (impairment is None or ports in fresh):
                        retired.append(self._lines.pop(ports))
                        self._arrivals.unregister(retired[-1].source)
                    if ports in fresh:
                        self._lines[ports] = fresh[ports]
                        fresh[ports].opened = time.time()
                        self._arrivals.register(fresh[ports].source, select.EPOLLIN)
                    elif impairment:
                        self._lines[ports].impairment = impairment
                self._plan_visits()
            self._closed_overruns += sum(line.overruns() for line in retired)
            list(pool.map(_Line.close, retired))

    def _run(self) -> None:
        with suppress(PermissionError):  # a wire should not wait for the routers' daemons
            os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
        while True:
            with self._lock:
                wake = self._visit_lines(time.time())
            if not self._occupied:
                self._arrivals.poll(maxevents=1)
            time.sleep(min(_STALL, max(_REST, wake - time.time())))

    def _visit_lines(self, now: float) -> float:
        """Returns when to come again."""
        visits = self._visits
        if now < self._last_visit:  # the clock was set back
            self._plan_visits()
        self._last_visit = now
        while visits and visits[0][0] <= now:
            _, number, line = visits[0]
            if (due := line.release(now)) is None:
                due = now + line.impairment.delay  # no new frame can be due sooner
                self._occupied.discard(number)
            else:
                self._occupied.add(number)
            heapq.heapreplace(visits, (max(due, now + _REST), number, line))
        return max(visits[0][0] if visits else now, now + TICK)

    def _plan_visits(self) -> None:
        self._visits[:] = [(0.0, number, line) for number, line in enumerate(self._lines.values())]
        self._occupied.clear()


def _slots(impairment: Impairment) -> int:
    """A power of two, so that the ring is whole blocks and few changes need a new one."""
    carried = impairment._replace(rate=min(impairment.rate, _MOST_BITS))
    return min(MAX_SLOTS, 1 << carried.packets_in_flight.bit_length())
