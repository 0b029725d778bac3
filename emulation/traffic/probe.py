"""Measuring outages with a stream of small numbered packets."""

import contextlib
import itertools
import socket
import struct
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import msgspec

from emulation.errors import InputError
from emulation.traffic.flows import MAX_FLOWS_PER_PAIR, Endpoints, check_pair, endpoint_names
from emulation.traffic.worker import DEFAULT_DURATION, Engine, Generator

if TYPE_CHECKING:
    from emulation.lab import Lab

DEFAULT_INTERVAL = 0.001
PATIENCE = 1.0  # a packet that takes longer than this is lost
MAX_OUTAGES = 10_000  # for each flow; the oldest are forgotten
_PAYLOAD = struct.Struct("=IQ")  # flow, sequence number
_SINK = "sink"


class Outage(msgspec.Struct, frozen=True):
    """A run of lost packets: from sending the first of them to sending the next that arrived."""

    start: float
    duration: float
    lost: int
    ended: bool = True


def describe_outage(seconds: float, interval: float = DEFAULT_INTERVAL) -> str:
    """A probe cannot see what happens between two of its packets, so it never shows 0 ms."""
    # One lost packet measures as one interval, give or take the sender's timing.
    if seconds < interval / 2:
        return f"under {interval * 1000:g} ms"
    return f"{seconds * 1000:,.0f} ms"


class Probe(Generator):
    """Each of `flows` flows sends a packet every `interval`. One flow takes one path.

    The flows go to the destination's own address, or in turn to `addresses` that it also has.
    """

    def __init__(
        self,
        lab: "Lab",
        source: str,
        destination: str,
        *,
        interval: float = DEFAULT_INTERVAL,
        flows: int = 1,
        addresses: Sequence[str] = (),
        seed: int = 0,
        version: int = 4,
        duration: float = DEFAULT_DURATION,
    ) -> None:
        check_pair(endpoint_names(lab), source, destination)
        if not 1e-4 <= interval <= PATIENCE:
            raise InputError(f"a probe's interval is between 0.1 ms and 1 s, got {interval} s")
        if not 1 <= flows <= MAX_FLOWS_PER_PAIR:
            raise InputError(f"a probe has 1 to {MAX_FLOWS_PER_PAIR} flows, got {flows}")
        endpoints = Endpoints(lab, version, seed)
        targets = itertools.cycle(addresses or [lab.address(destination, version)])
        super().__init__(_ProbeEngine(interval, list(itertools.islice(targets, flows))), duration)
        try:
            sink = endpoints.probe(destination, any_address=bool(addresses))
            port = sink.getsockname()[1]
            self._hand_over([(_SINK, sink)])
            self._hand_over((flow, endpoints.probe(source)) for flow in range(flows))
            self._call("aim", port)
            self._start()
        except BaseException:
            self.close()
            raise

    def outages(self, start: float = 0.0) -> list[Outage]:
        """The outages of every flow that lasted beyond `start`, in order of their beginning.

        One that still goes on shows after PATIENCE, with `ended` false.
        """
        found: list[Outage] = self._call("outages", start)
        return sorted(found, key=lambda outage: outage.start)

    def longest_outage(self, start: float = 0.0) -> float:
        return max((outage.duration for outage in self.outages(start)), default=0.0)

    def slowest_trip(self) -> float:
        """Seconds that the slowest delivered packet took. One that a router held is no outage."""
        return float(self._call("slowest_trip"))

    def delivering(self, since: float | None = None) -> bool:
        """Whether every flow has delivered a packet sent after `since`; by default, lately."""
        return bool(self._call("delivering", since))


@dataclass
class _Flow:
    """Packets wait in `pending` until they and all before them have arrived or been given up."""

    address: str
    sequence: int = 0
    pending: deque[tuple[int, float]] = field(default_factory=deque)  # sequence, time sent
    arrived: set[int] = field(default_factory=set)
    newest_delivered: float = -1.0
    slowest_trip: float = 0.0
    losing: Outage | None = None
    outages: deque[Outage] = field(default_factory=lambda: deque(maxlen=MAX_OUTAGES))

    def arrive(self, sequence: int, now: float) -> None:
        if self.pending and 0 <= (index := sequence - self.pending[0][0]) < len(self.pending):
            self.arrived.add(sequence)
            _, sent = self.pending[index]
            self.newest_delivered = max(self.newest_delivered, sent)
            self.slowest_trip = max(self.slowest_trip, now - sent)

    def settle(self, now: float) -> None:
        while self.pending:
            sequence, sent = self.pending[0]
            if sequence not in self.arrived and sent > now - PATIENCE:
                break
            self.losing = _judge(self.losing, sent, sequence in self.arrived, self.outages)
            self.arrived.discard(sequence)
            self.pending.popleft()

    def outages_so_far(self) -> list[Outage]:
        """Counts a packet as lost once a later one has arrived, without waiting for PATIENCE."""
        outages, losing = deque(self.outages), self.losing
        for sequence, sent in self.pending:
            if sent > self.newest_delivered and losing is None:
                break
            losing = _judge(losing, sent, sequence in self.arrived, outages)
        return [*outages, losing] if losing else [*outages]


def _judge(losing: Outage | None, sent: float, arrived: bool, past: deque[Outage]) -> Outage | None:
    """Take the fate of the next packet into account, and return the outage that goes on."""
    if not arrived:
        start, lost = (losing.start, losing.lost) if losing else (sent, 0)
        return Outage(start, sent - start, lost + 1, ended=False)
    if losing:
        past.append(Outage(losing.start, sent - losing.start, losing.lost))
    return None


class _ProbeEngine(Engine):
    def __init__(self, interval: float, addresses: list[str]) -> None:
        super().__init__()
        self._interval = interval
        self._flows = [_Flow(address) for address in addresses]
        self._due = 0.0

    def aim(self, port: int) -> None:
        self._port = port

    def start(self) -> float:
        self._sink: socket.socket = self.sockets[_SINK]
        return super().start()

    def outages(self, start: float) -> list[Outage]:
        everything = (outage for flow in self._flows for outage in flow.outages_so_far())
        return [outage for outage in everything if outage.start + outage.duration >= start]

    def slowest_trip(self) -> float:
        return max(flow.slowest_trip for flow in self._flows)

    def delivering(self, since: float | None) -> bool:
        if since is None:
            since = max(self.now() - self._interval - PATIENCE / 2, 0.0)
        return all(flow.newest_delivered >= since for flow in self._flows)

    def send(self, now: float) -> float:
        if now >= self._due:
            self._due = max(self._due, now - self._interval / 2) + self._interval
            for number, flow in enumerate(self._flows):
                flow.sequence += 1
                flow.pending.append((flow.sequence, now))
                payload = _PAYLOAD.pack(number, flow.sequence)
                with contextlib.suppress(OSError):  # no route
                    self.sockets[number].sendto(payload, (flow.address, self._port))
        return self._due - now

    def receive(self, now: float) -> None:
        with contextlib.suppress(BlockingIOError):
            while True:
                payload = self._sink.recv(_PAYLOAD.size + 1)
                if len(payload) == _PAYLOAD.size:
                    number, sequence = _PAYLOAD.unpack(payload)
                    if number < len(self._flows):
                        self._flows[number].arrive(sequence, now)
        for flow in self._flows:
            flow.settle(now)
