"""Datagrams in and out, through sockets for each interface, so that trouble on one stays there."""

import asyncio
import errno
import select
import socket
from collections.abc import Callable, Mapping

from protocol.effects import Datagram
from protocol.wire.codec import PORT
from routerd.endpoint import READS_PER_TURN, Arrival, Endpoint

RETRY_INTERVAL = 0.002
RETRY_FOR = 0.04  # seconds for which a datagram is offered again to a full queue
MAX_RETRYING = 16


class Transport:
    """`on_arrivals` gets an interface and what came in; `on_drop` a reason and a line to log."""

    def __init__(
        self,
        on_arrivals: Callable[[str, list[Arrival]], None],
        on_drop: Callable[[str, str], None],
    ) -> None:
        self._loop = asyncio.get_running_loop()
        self._on_arrivals = on_arrivals
        self._on_drop = on_drop
        self._endpoints: dict[tuple[str, bool], Endpoint] = {}
        self._calm = select.epoll()
        self._by_calm: dict[int, Endpoint] = {}
        self._is_backlogged = False
        self.warnings: list[str] = []

    def wake_for_calm(self, wake: bool) -> None:
        """Unless the owner calls `read_calm` often enough."""
        self._loop.remove_reader(self._calm.fileno())
        if wake:
            self._loop.add_reader(self._calm.fileno(), self.read_calm)

    def read_calm(self) -> None:
        for descriptor, _ in self._calm.poll(0):
            endpoint = self._by_calm[descriptor]
            if self._read(endpoint, endpoint.calm) and not self._is_backlogged:
                self._is_backlogged = True
                self._loop.call_soon(self._read_backlog)

    def listen(self, wanted: Mapping[tuple[str, bool], int]) -> None:
        """Keys are an interface's name and whether IPv6 is meant; values are its index."""
        self.warnings = []
        for key, endpoint in list(self._endpoints.items()):
            if wanted.get(key) != endpoint.index:
                self._loop.remove_reader(endpoint.socket.fileno())
                self._calm.unregister(endpoint.calm)
                del self._by_calm[endpoint.calm.fileno()]
                self._endpoints.pop(key).close()
        for (name, ipv6), index in wanted.items():
            if (name, ipv6) in self._endpoints:
                continue
            try:
                endpoint = self._endpoints[name, ipv6] = Endpoint(name, index, ipv6)
            except OSError as error:
                place = f"{name}, IPv{6 if ipv6 else 4} UDP port {PORT}"
                self.warnings.append(f"cannot listen on {place}: {error.strerror}")
            else:
                self._loop.add_reader(endpoint.socket.fileno(), self._read_urgent, endpoint)
                self._calm.register(endpoint.calm, select.EPOLLIN)
                self._by_calm[endpoint.calm.fileno()] = endpoint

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

    def _read_urgent(self, endpoint: Endpoint) -> None:
        self.read_calm()  # they were sent earlier
        self._read(endpoint, endpoint.socket)

    def _read(self, endpoint: Endpoint, sock: socket.socket) -> bool:
        """Whether more may be waiting."""
        arrivals = endpoint.read(sock)
        if arrivals:
            self._on_arrivals(endpoint.name, arrivals)
        return len(arrivals) == READS_PER_TURN
