"""Carrying the router's decisions to the kernel's forwarding table."""

import asyncio
from bisect import bisect_left
from collections.abc import Mapping

from protocol.node import Port
from protocol.routes.repair import likely_exits
from protocol.routes.table import RouteTable
from protocol.shared.effects import NextHops, Writes
from routerd.config.loading import Kernel
from routerd.host.interfaces import Interfaces
from routerd.host.repair_queues import RepairQueues, queue_beside
from routerd.kernel import neighbor_cache
from routerd.kernel.fib import Fib, Hop
from routerd.kernel.flow_rules import FlowRules
from routerd.kernel.groups import PLACEHOLDERS
from routerd.kernel.links import Link

LATENCY_BOUNDS = (0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1)
REVIEW = 0.25  # seconds from a change until every destination that lacks a queue is given one


class Forwarding:
    def __init__(
        self, kernel: Kernel, links: Mapping[int, Link], interfaces: Interfaces, buckets: int
    ) -> None:
        self._interfaces, self._links = interfaces, links
        self._used: dict[int, set[Port]] = {}
        self.latency_counts = [0] * (len(LATENCY_BOUNDS) + 1)
        self.latency_sum = 0.0
        self.fib = Fib(kernel.table, kernel.metric, links, buckets, self._on_write)
        self.flow_rules = FlowRules(kernel.table)
        self.routes: RouteTable | None = None  # once there is a router
        self._unprotected: dict[int, NextHops] = {}  # all their hops share one link
        self._exits: dict[int, tuple[Port, Hop]] = {}  # beside which their packets would wait
        self._repair_queues = RepairQueues(self.fib.divert)
        self._review: asyncio.TimerHandle | None = None

    @property
    def is_holding(self) -> bool:
        """Whether packets wait in the kernel for a repair."""
        return bool(self._repair_queues)

    def close(self, keep: bool) -> None:
        if self._review:
            self._review.cancel()
        self.flow_rules.close()
        self.fib.close(keep)  # first, or a packet could open a queue again
        self._repair_queues.close(() if keep else self._interfaces.indexes.values())

    def former_neighbors(self) -> list[tuple[str, str]]:
        """The interface and address of whoever on Ethernet may have been a predecessor's neighbour.

        The routes name those that it used. The cache also names those that only used it.
        """
        used = set(self.fib.gateways)
        cached = [hop for hop in neighbor_cache.stations(used) if hop.gateway not in PLACEHOLDERS]
        links = ((self._links.get(hop.ifindex), hop.gateway) for hop in (*used, *cached))
        return [(link.name, address) for link, address in links if link and link.build.resolves]

    def apply(self, writes: Writes) -> None:
        """A prefix moves only once its new destination is ready, and before its old one goes."""
        if writes.pins:
            self.flow_rules.change(
                {f: self._hop(port) if port else None for f, port in writes.pins.items()}
            )
        for destination, hops in writes.routes.items():
            if hops is not None:
                self._write(destination, hops)
        if writes.prefixes:
            self.fib.set_prefixes(writes.prefixes.items())
        for destination, hops in writes.routes.items():
            if hops is None:
                for table in (self._used, self._unprotected, self._exits):
                    table.pop(destination, None)
                self._repair_queues.leave(destination, is_repaired=False)
                self.fib.retire(destination)
        self._repair_queues.release()
        if not self._review:
            self._review = asyncio.get_running_loop().call_later(REVIEW, self._renew_exits)

    def _write(self, destination: int, hops: NextHops) -> None:
        used, self._used[destination] = self._used.get(destination, ()), hops.ports
        port, neighbor = self._exits.get(destination, (None, None))
        is_cut = hops.on_hold or not any(map(self._is_live, used))
        if neighbor and port and self._is_live(port) and is_cut:
            self._repair_queues.enter(destination, neighbor)  # the kernel may have turned there
        self._unprotected.pop(destination, None)
        self._exits.pop(destination, None)
        shares = {self._hop(port): share for port, share in hops.shares.items()}
        backup = self._hop(hops.backup) if hops.backup else None
        if (hops.on_hold or not shares) and neighbor and destination in self._repair_queues:
            shares, backup = {queue_beside(neighbor): 1.0}, None
        else:
            self._repair_queues.leave(destination, is_repaired=bool(shares))
            if not backup and len({h.ifindex for h in shares}) == 1 and all(h.ipv6 for h in shares):
                self._unprotected[destination] = hops
                if way_out := self._choose_exit(destination):
                    self._exits[destination], backup = way_out, queue_beside(way_out[1])
        self.fib.set_next_hops(destination, shares, backup)

    def _choose_exit(self, destination: int) -> tuple[Port, Hop] | None:
        guard = self.routes.guards.get(destination) if self.routes else None
        for port in likely_exits(guard) if guard else ():
            link = self._links.get(self._interfaces.indexes.get(port.interface, 0))
            if link and link.build.resolves and (hop := self._hop(port)).ipv6:
                return port, hop
        return None

    def _renew_exits(self) -> None:
        """Neighbours come and go without a change to the routes that do not use them."""
        self._review = None
        for destination, hops in list(self._unprotected.items()):
            port, _ = self._exits.get(destination, (None, None))
            is_stale = not self._is_live(port) if port else self._choose_exit(destination)
            if is_stale and all(map(self._is_live, hops.shares)):
                self._write(destination, hops)

    def _is_live(self, port: Port) -> bool:
        return self.routes is not None and port in self.routes.neighbors

    def _hop(self, port: Port) -> Hop:
        return Hop(self._interfaces.indexes[port.interface], self._interfaces.gateway(port))

    def _on_write(self, seconds: float) -> None:
        self.latency_counts[bisect_left(LATENCY_BOUNDS, seconds)] += 1
        self.latency_sum += seconds
