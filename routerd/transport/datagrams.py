"""Datagrams in and out, through sockets for each interface, so that trouble on one stays there."""

import asyncio
import errno
import select
from collections.abc import Callable, Mapping

from protocol.shared.effects import Datagram
from protocol.wire.codec import PORT
from routerd.transport.endpoint import READS_PER_TURN, Arrival, Endpoint

RETRY_INTERVAL = 0.002
RETRY_FOR = 0.04  # seconds for which a datagram is offered again to a full queue
MAX_RETRYING = 16
_READY_AT_ONCE = 32  # sockets; by default each poll would allocate room for a thousand


class Transport:
    """`on_drop` gets a reason and a line to log."""

    def __init__(
        self,
        on_arrivals: Callable[[list[Arrival]], None],
        on_drop: Callable[[str, str], None],
    ) -> None:
        self._loop = asyncio.get_running_loop()
        self._on_arrivals = on_arrivals
        self._on_drop = on_drop
        self._endpoints: dict[tuple[str, bool], Endpoint] = {}
        self._wanted: Mapping[tuple[str, bool], int] = {}
        self._calm = select.epoll()
        self._by_descriptor: dict[int, Endpoint] = {}  # of the calm socket
        self._is_backlogged = False
        self.warnings: list[str] = []

    def wake_for_calm(self, wake: bool) -> None:
        """Unless the owner calls `read_calm` often enough."""
        self._loop.remove_reader(self._calm.fileno())
        if wake:
            self._loop.add_reader(self._calm.fileno(), self.read_calm)

    def read_calm(self) -> None:
        """The ready sockets take turns."""
        arrivals = []
        for _ in range(READS_PER_TURN):
            if not (ready := self._calm.poll(0, _READY_AT_ONCE)):
                break
            for descriptor, _ in ready:
                if arrival := self._by_descriptor[descriptor].read_calm():
                    arrivals.append(arrival)
        if arrivals:
            self._on_arrivals(arrivals)
        if ready and not self._is_backlogged:
            self._is_backlogged = True
            self._loop.call_soon(self._read_backlog)

    def listen(self, wanted: Mapping[tuple[str, bool], int]) -> None:
        """Keys are an interface's name and whether IPv6 is meant; values are its index."""
        self._wanted, self.warnings = wanted, []
        for key, endpoint in list(self._endpoints.items()):
            if wanted.get(key) != endpoint.index:
                self._calm.unregister(endpoint.calm)
                del self._by_descriptor[endpoint.calm.fileno()]
                self._endpoints.pop(key).close(lambda: self.listen(self._wanted))
        for (name, ipv6), index in wanted.items():
            if (name, ipv6) in self._endpoints:
                continue
            try:
                endpoint = Endpoint(name, index, ipv6, self._on_urgent)
            except OSError as error:
                place = f"{name}, IPv{6 if ipv6 else 4} UDP port {PORT}"
                self.warnings.append(f"cannot listen on {place}: {error.strerror}")
            else:
                self._endpoints[name, ipv6] = self._by_descriptor[endpoint.calm.fileno()] = endpoint
                self._calm.register(endpoint.calm, select.EPOLLIN)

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
        self.wake_for_calm(False)
        self._calm.close()

    def _offer(self, endpoint: Endpoint, datagram: Datagram) -> bool:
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

    def _retry(self, endpoint: Endpoint) -> None:
        retrying = endpoint.retrying
        while retrying:
            until, datagram = retrying[0]
            if not self._offer(endpoint, datagram):
                if self._loop.time() < until:
                    self._loop.call_later(RETRY_INTERVAL, self._retry, endpoint)
                    return
                self._on_drop("queue_full", "")
            retrying.popleft()

    def _read_backlog(self) -> None:
        self._is_backlogged = False
        if not self._calm.closed:
            self.read_calm()

    def _on_urgent(self, arrivals: list[Arrival]) -> None:
        self.read_calm()  # they were sent earlier
        self._on_arrivals(arrivals)
