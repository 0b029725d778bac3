"""The hops that a router holds, and the bandwidth booked for them on each interface."""

import heapq
from collections import Counter
from collections.abc import Callable

from protocol.circuits.model import Effect, Flow, Hop, Install, Remove
from protocol.circuits.settings import MAX_CIRCUITS
from protocol.node import Port


class Ledger:
    """Books by interface, since all the neighbours on a LAN share one."""

    def __init__(self, share: float, emit: Callable[[Effect], None]) -> None:
        self.share = share
        self.hops: dict[int, Hop] = {}  # by key, oldest first
        self.by_flow: dict[Flow, Hop] = {}
        self.reserved: Counter[str] = Counter()  # whole bit/s, so that sums never drift
        self.counts: Counter[str] = Counter()
        self.emit = emit
        self._free_slots: list[int] | None = None  # a heap, made on first use

    def reservable(self, port: Port) -> int:
        return round(self.share * port.capacity)

    def residual(self, port: Port) -> int:
        """Negative if the link has shrunk below what is booked."""
        return self.reservable(port) - self.reserved[port.interface]

    def add(self, hop: Hop) -> None:
        self.hops[hop.key] = self.by_flow[hop.flow] = hop

    def book(self, hop: Hop, slot: int = 0) -> None:
        """Take the hop's bandwidth, and the given free slot or else the lowest."""
        assert hop.downstream is not None
        if self._free_slots is None:
            self._free_slots = list(range(1, MAX_CIRCUITS + 1))
        if slot:
            self._free_slots.remove(slot)
            heapq.heapify(self._free_slots)
        hop.slot = slot or heapq.heappop(self._free_slots)
        self.reserved[hop.downstream.interface] += hop.bandwidth
        self.counts[hop.downstream.interface] += 1
        self.emit(Install(hop))

    def remove(self, hop: Hop) -> None:
        del self.hops[hop.key], self.by_flow[hop.flow]
        if not hop.slot:
            return
        assert hop.downstream is not None and self._free_slots is not None
        interface = hop.downstream.interface
        self.reserved[interface] -= hop.bandwidth
        self.counts[interface] -= 1
        if not self.counts[interface]:
            del self.reserved[interface], self.counts[interface]
        heapq.heappush(self._free_slots, hop.slot)
        self.emit(Remove(hop.slot))
