"""Carrying the router's decisions to the kernel's forwarding table."""

from bisect import bisect_left
from collections.abc import Mapping

from protocol.effects import Effects
from protocol.node import Port
from protocol.prefixes.encoding import unpack
from routerd.config import Kernel
from routerd.interfaces import Interfaces
from routerd.kernel.fib import Fib, Hop
from routerd.kernel.links import Link

LATENCY_BOUNDS = (0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1)


class Forwarding:
    def __init__(
        self, kernel: Kernel, links: Mapping[int, Link], interfaces: Interfaces, buckets: int
    ) -> None:
        self._interfaces = interfaces
        self.latency_counts = [0] * (len(LATENCY_BOUNDS) + 1)
        self.latency_sum = 0.0
        self.fib = Fib(kernel.table, kernel.metric, links, buckets, self._on_write)

    def apply(self, effects: Effects) -> None:
        """A prefix moves only once its new destination is ready, and before its old one goes."""
        for destination, hops in effects.routes.items():
            if hops is not None:
                shares = {self._hop(port): share for port, share in hops.shares.items()}
                backup = self._hop(hops.backup) if hops.backup else None
                self.fib.set_next_hops(destination, shares, backup)
        for prefix, owner in effects.prefixes.items():
            self.fib.set_prefix(unpack(prefix), owner)
        for destination, hops in effects.routes.items():
            if hops is None:
                self.fib.remove_destination(destination)

    def _hop(self, port: Port) -> Hop:
        return Hop(self._interfaces.indexes[port.interface], port.address)

    def _on_write(self, seconds: float) -> None:
        self.latency_counts[bisect_left(LATENCY_BOUNDS, seconds)] += 1
        self.latency_sum += seconds
