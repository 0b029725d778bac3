"""Cutting a demand matrix into flows, and opening their sockets inside the routers."""

import errno
import math
import random
import socket
from collections.abc import Collection
from typing import TYPE_CHECKING

from emulation.errors import InputError, LabError
from emulation.topology.model import Demands

if TYPE_CHECKING:
    from emulation.lab import Lab

Pair = tuple[str, str]

MAX_FLOWS_PER_PAIR = 256
_PORTS = (10_000, 32_000)  # below the ephemeral range
_BUFFER_BYTES = 4 << 20  # the kernel caps it at net.core.rmem_max and wmem_max


def endpoint_names(lab: "Lab") -> frozenset[str]:
    return frozenset((*lab.routers, *lab.hosts))


def check_pair(routers: Collection[str], source: str, destination: str) -> None:
    for name in (source, destination):
        if name not in routers:
            raise InputError(f"traffic names the unknown router {name!r}")
    if source == destination:
        raise InputError(f"traffic from {source!r} to itself crosses no link")


def check_demands(routers: Collection[str], demands: Demands) -> None:
    for (source, destination), rate in demands.items():
        check_pair(routers, source, destination)
        if not 0 <= rate < math.inf:
            raise InputError(f"traffic from {source!r} to {destination!r} has the rate {rate}")


def split(demands: Demands, flows: int) -> dict[Pair, int]:
    """How many flows each pair gets, so that there are about `flows` of about equal size.

    The kernel picks a next hop per flow, so one large flow would defeat any weights. Every pair
    with a demand gets at least one flow and at most MAX_FLOWS_PER_PAIR.
    """
    if flows < 1:
        raise InputError(f"traffic needs at least one flow, got {flows}")
    total = sum(demands.values())
    return {
        pair: min(max(round(flows * rate / total), 1), MAX_FLOWS_PER_PAIR)
        for pair, rate in demands.items()
        if rate > 0
    }


class Endpoints:
    """Opens sockets on the routers' own addresses. Ports are seeded, as they decide the hash."""

    def __init__(self, lab: "Lab", version: int, seed: int) -> None:
        if version not in (4, 6):
            raise InputError(f"the IP version is 4 or 6, got {version}")
        self._lab = lab
        self._version = version
        self._family = socket.AF_INET if version == 4 else socket.AF_INET6
        self._random = random.Random(seed)

    def udp(self, router: str, port: int | None = None, any_address: bool = False) -> socket.socket:
        opened = self._lab.socket(router, self._family, socket.SOCK_DGRAM)
        return _buffered(self._bound(opened, router, port, any_address))

    def probe(self, router: str, any_address: bool = False) -> socket.socket:
        """As `Lab.probe_socket`: it can also be on another machine."""
        opened = self._lab.probe_socket(router, self._family)
        return _buffered(self._bound(opened, router, None, any_address))

    def tcp(self, router: str) -> socket.socket:
        return self._bound(self._lab.socket(router, self._family, socket.SOCK_STREAM), router)

    def _bound(
        self, opened: socket.socket, router: str, port: int | None = None, any_address: bool = False
    ) -> socket.socket:
        address = "" if any_address else self._lab.address(router, self._version)
        # Another generator with the same seed may hold thousands of the ports that we draw.
        for _ in range(*_PORTS) if port is None else range(1):
            try:
                opened.bind((address, self._random.randrange(*_PORTS) if port is None else port))
            except OSError as error:
                failure = error
                if error.errno != errno.EADDRINUSE:
                    break
            else:
                return opened
        opened.close()
        raise LabError(f"cannot open port {port or 'for traffic'} in {router}: {failure.strerror}")


def _buffered(opened: socket.socket) -> socket.socket:
    opened.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _BUFFER_BYTES)
    opened.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
    return opened
