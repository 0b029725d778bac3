"""Loss and one-way delay of the whole network, from small packets between random routers.

All routers of a lab share the machine's clock, and the kernel stamps each arrival, so the delay
does not depend on how soon a packet is read. Probes that are relayed from other machines show only
their loss.
"""

import random
import select
import socket
import struct
import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field

from emulation.lab import Lab
from emulation.lab.containers.relay import RelayedSocket
from emulation.topology.graph import components
from emulation.traffic.flows import Endpoints

PORTS_PER_ROUTER = 3  # a pair of routers then has nine flows to spread over its paths
_PAYLOAD = struct.Struct("=Qd")  # batch, time sent
_TIMESPEC = struct.Struct("ll")
_SO_TIMESTAMPNS = 35


@dataclass
class Batch:
    """The probes sent in one stretch of time. Their delays come in later."""

    is_timed: bool = True
    sent: int = 0
    delays: list[float] = field(default_factory=list)

    @property
    def loss(self) -> float | None:
        return 1 - len(self.delays) / self.sent if self.sent else None

    def quantile(self, fraction: float) -> float | None:
        if not (self.delays and self.is_timed):
            return None
        return sorted(self.delays)[int(fraction * len(self.delays))]


class Probes:
    """Only the last `remembered` batches are credited with arrivals."""

    def __init__(self, lab: Lab, remembered: int) -> None:
        self._remembered = remembered
        self._number = 0
        self._random = random.Random(0)
        groups = [group for group in components(lab.topology) if len(group) > 1]
        self._group_of = {router: group for group in groups for router in group}
        self._routers = list(self._group_of)
        endpoints = Endpoints(lab, version=4, seed=1)
        with ExitStack() as stack:
            self._sockets = {
                router: [
                    stack.enter_context(endpoints.probe(router)) for _ in range(PORTS_PER_ROUTER)
                ]
                for router in self._routers
            }
            self.close = stack.pop_all().close
        self._by_descriptor = {s.fileno(): s for each in self._sockets.values() for s in each}
        self._is_timed = not any(isinstance(s, RelayedSocket) for s in self._by_descriptor.values())
        self._batches = {0: Batch(self._is_timed)}
        self._poll = select.poll()
        for opened in self._by_descriptor.values():
            opened.setblocking(False)
            opened.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
            self._poll.register(opened, select.POLLIN)

    def send(self, count: int) -> None:
        for _ in range(count if self._routers else 0):
            pair = self._random.sample(self._group_of[self._random.choice(self._routers)], 2)
            source, sink = (self._random.choice(self._sockets[router]) for router in pair)
            self._batches[self._number].sent += 1
            with suppress(OSError):  # with no route, the probe is lost like any other
                source.sendto(_PAYLOAD.pack(self._number, time.time()), sink.getsockname())

    def receive(self) -> None:
        for descriptor, _ in self._poll.poll(0):
            with suppress(BlockingIOError):
                while True:
                    payload, details, _, _ = self._by_descriptor[descriptor].recvmsg(64, 64)
                    if len(payload) == _PAYLOAD.size and details:
                        self._credit(payload, details[0][2])

    def finish_batch(self) -> Batch:
        finished = self._batches[self._number]
        self._number += 1
        self._batches[self._number] = Batch(self._is_timed)
        self._batches.pop(self._number - self._remembered, None)
        return finished

    def _credit(self, payload: bytes, stamp: bytes) -> None:
        number, sent_at = _PAYLOAD.unpack(payload)
        seconds, nanoseconds = _TIMESPEC.unpack(stamp)
        if (batch := self._batches.get(number)) and len(batch.delays) < batch.sent:
            batch.delays.append(max(seconds - sent_at + nanoseconds * 1e-9, 0.0))
