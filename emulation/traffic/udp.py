"""Constant-rate UDP flows that follow a demand matrix, counted where they arrive.

A packet carries the slot of time in which it was sent and is credited to that slot, so the loss
of any window is exact however long the queues are.
"""

import heapq
import math
import random
import select
import socket
import struct
import time
from array import array
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import msgspec

from emulation.errors import InputError
from emulation.topology.model import Demands
from emulation.traffic.flows import Endpoints, Pair, check_demands, endpoint_names, split
from emulation.traffic.worker import DEFAULT_DURATION, Engine, Generator

if TYPE_CHECKING:
    from emulation.lab import Lab

FRAME_BYTES = 1500  # with the Ethernet header, as shapers count
SLOT = 0.1
IN_FLIGHT = 0.5  # how long `measure` waits for the last packets, at least

_TICK = 0.002  # under one frame's time at 5 Mbit/s
_RECEIVE_EVERY = 0.02
_MAX_CATCH_UP = 0.025  # after a longer pause, a burst would overflow queues and pass for loss
_MAX_STALLED = 0.01
_TTL = 64
_HEADER_BYTES = {4: 14 + 20 + 8, 6: 14 + 40 + 8}
_PAYLOAD = struct.Struct("=IId")  # slot, stream, time sent
_LEAST_FRAME = _HEADER_BYTES[6] + _PAYLOAD.size
_TIMESPEC = struct.Struct("ll")
_SO_TIMESTAMPNS, _SO_RXQ_OVFL, _IP_RECVTTL = 35, 40, 12
_SENT, _DELIVERED, _HOPS, _DELAY, _STALLED, _MAX_DELAY = range(_FIELDS := 6)


class Totals(msgspec.Struct, frozen=True):
    """What became of the packets sent between two times."""

    start: float
    end: float
    sent: int = 0
    delivered: int = 0
    hops: int = 0  # summed over the delivered packets, like `delay`
    delay: float = 0.0
    stalled: float = 0.0  # seconds in which the generator did not keep up
    max_delay: float = 0.0
    frame_bytes: int = FRAME_BYTES

    @property
    def loss(self) -> float:
        return 1 - self.delivered / self.sent if self.sent else 0.0

    @property
    def offered(self) -> float:
        return self._rate(self.sent)

    @property
    def throughput(self) -> float:
        return self._rate(self.delivered)

    @property
    def mean_hops(self) -> float:
        return self.hops / self.delivered if self.delivered else 0.0

    @property
    def mean_delay(self) -> float:
        return self.delay / self.delivered if self.delivered else 0.0

    @property
    def behind(self) -> bool:
        """The generator lacked CPU for over 1% of the time, and offered less than was asked."""
        return self.stalled > _MAX_STALLED * (self.end - self.start)

    def _rate(self, packets: int) -> float:
        return packets * self.frame_bytes * 8 / (self.end - self.start) if packets else 0.0


class UdpLoad(Generator):
    """About `flows` flows of equal size that together offer `demands`, in bit/s of whole frames.

    `port` fixes the destination port, for traffic that must match a rule or a circuit.
    """

    def __init__(
        self,
        lab: "Lab",
        demands: Demands,
        *,
        flows: int = 4000,
        seed: int = 0,
        version: int = 4,
        port: int | None = None,
        duration: float = DEFAULT_DURATION,
        frame_bytes: int = FRAME_BYTES,
    ) -> None:
        if not _LEAST_FRAME <= frame_bytes <= FRAME_BYTES:
            raise InputError(
                f"a frame has {_LEAST_FRAME} to {FRAME_BYTES} bytes, got {frame_bytes}"
            )
        self._frame_bytes = frame_bytes
        self._routers = endpoint_names(lab)
        self._endpoints = Endpoints(lab, version, seed)
        self._flows = flows
        self._port = port
        self._sinks: dict[str, tuple[str, int]] = {}
        self._sources: set[tuple[str, int]] = set()
        super().__init__(_UdpEngine(version, seed, frame_bytes), duration)
        try:
            self.set_demands(demands)
            self._start()
        except BaseException:
            self.close()
            raise

    def prepare(self, demands: Demands) -> None:
        """Open the sockets that a later matrix needs, so that `set_demands` is then quick."""
        check_demands(self._routers, demands)
        with self._lock:
            self._hand_over(self._missing_sockets(split(demands, self._flows)))

    def set_demands(self, demands: Demands) -> None:
        """Offer another matrix from now on. A flow that goes on keeps its ports."""
        self.prepare(demands)
        counts = split(demands, self._flows)
        with self._lock:
            plan = {pair: (demands[pair], n, self._sinks[pair[1]]) for pair, n in counts.items()}
            self._call("follow", plan)

    def measure(self, seconds: float) -> Totals:
        """Wait for the next `seconds` to pass and their packets to arrive."""
        start = math.ceil(self.now() / SLOT) * SLOT
        time.sleep(max(start + seconds - self.now(), 0.0))
        return self.settled(start, start + seconds)

    def settled(self, start: float, end: float) -> Totals:
        """Like `between`, but first wait for the packets that may still be on their way."""
        in_flight = max(IN_FLIGHT, 1.25 * self.between(start, end).max_delay)
        time.sleep(max(end + in_flight - self.now(), 0.0))
        return self.between(start, end)

    def between(self, start: float, end: float) -> Totals:
        """The count so far, with times rounded to slots. Packets in flight look lost."""
        first, last = _slot_at(start), _slot_at(end)
        return self._total(self._call("slots", first, last), first, max(first, last))

    def series(
        self, start: float = 0.0, end: float | None = None, step: float = 1.0
    ) -> list[Totals]:
        """Totals for each whole `step`, by default up to the packets that are still in flight."""
        first, width = _slot_at(start), max(_slot_at(step), 1)
        last = _slot_at(self.now() - IN_FLIGHT if end is None else end)
        slots = self._call("slots", first, last)
        return [
            self._total(
                slots[(at - first) * _FIELDS : (at - first + width) * _FIELDS], at, at + width
            )
            for at in range(first, last - width + 1, width)
        ]

    def pairs(self) -> dict[Pair, tuple[int, int]]:
        """Packets sent and delivered for each pair, since the start."""
        return dict(self._call("pairs"))

    def _total(self, slots: "array[float]", first: int, last: int) -> Totals:
        sent, delivered, hops, delay, stalled = (sum(slots[i::_FIELDS]) for i in range(_MAX_DELAY))
        longest = max(slots[_MAX_DELAY::_FIELDS], default=0.0)
        start, end = round(first * SLOT, 6), round(last * SLOT, 6)
        counts = int(sent), int(delivered), int(hops)
        return Totals(start, end, *counts, delay, stalled, longest, self._frame_bytes)

    def _missing_sockets(
        self, counts: dict[Pair, int]
    ) -> Iterator[tuple[str | tuple[str, int], socket.socket]]:
        # A router's n-th source socket carries its n-th flow to every destination.
        for (source, destination), count in counts.items():
            if destination not in self._sinks:
                sink = self._endpoints.udp(destination, self._port)
                _ask_for_arrival_details(sink)
                self._sinks[destination] = sink.getsockname()[:2]
                yield destination, sink
            for key in ((source, flow) for flow in range(count)):
                if key not in self._sources:
                    opened = self._endpoints.udp(source)
                    _set_ttl(opened)
                    self._sources.add(key)
                    yield key, opened


def _slot_at(seconds: float) -> int:
    return max(round(seconds / SLOT), 0)


def _ask_for_arrival_details(sink: socket.socket) -> None:
    sink.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
    sink.setsockopt(socket.SOL_SOCKET, _SO_RXQ_OVFL, 1)
    if sink.family == socket.AF_INET:
        sink.setsockopt(socket.IPPROTO_IP, _IP_RECVTTL, 1)
    else:
        sink.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVHOPLIMIT, 1)


def _set_ttl(source: socket.socket) -> None:
    if source.family == socket.AF_INET:
        source.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, _TTL)
    else:
        source.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_UNICAST_HOPS, _TTL)


@dataclass(slots=True)
class _Stream:
    """One pair's packets: evenly spaced, and given to its flows in turn."""

    sources: list[socket.socket]
    target: tuple[str, int] = ("", 0)
    interval: float = 0.0
    sent: int = 0
    delivered: int = 0


class _UdpEngine(Engine):
    def __init__(self, version: int, seed: int, frame_bytes: int) -> None:
        super().__init__()
        self._frame_bytes = frame_bytes
        self._random = random.Random(seed)
        self._packet = bytearray(frame_bytes - _HEADER_BYTES[version])
        self._numbers: dict[Pair, int] = {}
        self._streams: list[_Stream] = []
        self._due: list[tuple[float, int]] = []  # a heap of (time on the schedule, stream)
        self._schedule = 0.0  # the clock of `_due`, which stands still during a stall
        self._last_sent = self._last_received = 0.0
        self._slots = array("d")
        self._overflows: dict[int, bytes] = {}

    def follow(self, plan: dict[Pair, tuple[float, int, tuple[str, int]]]) -> None:
        self._due = []
        for pair, (rate, flows, target) in plan.items():
            number = self._numbers.setdefault(pair, len(self._streams))
            if number == len(self._streams):
                self._streams.append(_Stream([]))
            stream = self._streams[number]
            stream.sources = [self.sockets[pair[0], flow] for flow in range(flows)]
            stream.target = target
            stream.interval = self._frame_bytes * 8 / rate
            self._due.append((self._schedule + self._random.random() * stream.interval, number))
        heapq.heapify(self._due)
        self._sinks = {s.fileno(): s for key, s in self.sockets.items() if isinstance(key, str)}
        self._poll = select.poll()
        for descriptor in self._sinks:
            self._poll.register(descriptor, select.POLLIN)

    def slots(self, first: int, last: int) -> "array[float]":
        self._drain()
        return self._slots[first * _FIELDS : last * _FIELDS]

    def pairs(self) -> list[tuple[Pair, tuple[int, int]]]:
        self._drain()
        counts = ((stream.sent, stream.delivered) for stream in self._streams)
        return list(zip(self._numbers, counts, strict=True))

    def send(self, now: float) -> float:
        slot = int(now / SLOT)
        self._slots.extend([0.0] * ((slot + 1) * _FIELDS - len(self._slots)))
        elapsed, self._last_sent = now - self._last_sent, now
        self._slots[slot * _FIELDS + _STALLED] += max(elapsed - _MAX_CATCH_UP, 0.0)
        self._schedule += min(elapsed, _MAX_CATCH_UP)
        due, packet, sent = self._due, self._packet, 0
        give_up = time.time() + SLOT
        while due and due[0][0] <= self._schedule:
            when, number = due[0]
            stream = self._streams[number]
            heapq.heapreplace(due, (when + stream.interval, number))
            _PAYLOAD.pack_into(packet, 0, slot, number, stamp := time.time())
            try:  # noqa: SIM105 (`suppress` costs as much as the rest of this loop)
                stream.sources[stream.sent % len(stream.sources)].sendto(packet, stream.target)
            except OSError:
                pass  # no route: the packet is lost like any other
            stream.sent += 1
            sent += 1
            if stamp > give_up:  # an impossible rate must not keep us from answering
                break
        self._slots[slot * _FIELDS + _SENT] += sent
        return _TICK

    def receive(self, now: float) -> None:
        if now - self._last_received >= _RECEIVE_EVERY:
            self._last_received = now
            self._drain()

    def _drain(self) -> None:
        for descriptor, _ in self._poll.poll(0):
            sink = self._sinks[descriptor]
            while True:
                try:
                    payload, details, _, _ = sink.recvmsg(_PAYLOAD.size, 96)
                except BlockingIOError:
                    break
                if len(payload) == _PAYLOAD.size:
                    self._count(descriptor, payload, details)

    def _count(self, sink: int, payload: bytes, details: list[tuple[int, int, bytes]]) -> None:
        slot, number, sent_at = _PAYLOAD.unpack(payload)
        slots, at = self._slots, slot * _FIELDS
        if at >= len(slots) or number >= len(self._streams):
            return  # somebody else's packet
        # The kernel gives the time of arrival, then the socket's drops if any, then the TTL.
        seconds, nanoseconds = _TIMESPEC.unpack(details[0][2])
        delay = seconds - sent_at + nanoseconds * 1e-9
        self._streams[number].delivered += 1
        slots[at + _DELIVERED] += 1
        slots[at + _HOPS] += _TTL + 1 - max(details[-1][2])  # one byte of the int is not zero
        slots[at + _DELAY] += delay
        if delay > slots[at + _MAX_DELAY]:
            slots[at + _MAX_DELAY] = delay
        if len(details) == 3 and self._overflows.get(sink) != details[1][2]:
            self._overflows[sink] = details[1][2]
            slots[at + _STALLED] += SLOT  # we dropped packets that the network had delivered
