"""Where a destination's packets wait while its route is repaired, so that they are not lost.

A destination with no safe backup gets a gateway that never answers, on another link. When its own
link fails, the kernel turns to that gateway by itself and queues the packets. Once the route is
repaired, they are sent to the neighbour on that link, and follow the routes from there. Nothing is
forwarded before that, so the loop guard's order is not touched.

The kernel sends all that waits for a gateway in one burst, which a link's queue would not hold. So
a long wait is cut into slices, each with a gateway of its own, and they leave as far apart as they
came.
"""

import asyncio
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass

from routerd.kernel import neighbor_queue
from routerd.kernel.neighbor_queue import GATEWAYS
from routerd.kernel.netlink import Netlink, NetlinkError
from routerd.kernel.nexthops import Hop

SLICE = 0.03  # seconds


def queue_beside(neighbor: Hop) -> Hop:
    return Hop(neighbor.ifindex, GATEWAYS[0])


@dataclass(slots=True)
class _Backlog:
    """What waits on one link."""

    slices: list[Hop]  # oldest first; new packets join the last
    timer: asyncio.TimerHandle
    neighbor: Hop | None = None  # who gets it, once any of its destinations is repaired


class RepairQueues:
    """`divert` makes the routes that lead into a queue send their packets to one of its slices."""

    def __init__(self, divert: Callable[[Hop, Hop], bool]) -> None:
        self._divert = divert
        self._kernel = Netlink()
        self._waiting: dict[int, Hop] = {}  # each destination, and the neighbour that it waits for
        self._backlogs: dict[Hop, _Backlog] = {}  # by queue
        self._left: set[Hop] = set()  # the queues that destinations have left since `release`

    def __contains__(self, destination: int) -> bool:
        return destination in self._waiting

    def __len__(self) -> int:
        return len(self._waiting)

    def enter(self, destination: int, neighbor: Hop) -> None:
        queue = queue_beside(self._waiting.setdefault(destination, neighbor))
        if queue not in self._backlogs:
            self._backlogs[queue] = _Backlog([queue], self._later(queue))

    def leave(self, destination: int, is_repaired: bool) -> None:
        if neighbor := self._waiting.pop(destination, None):
            self._left.add(queue := queue_beside(neighbor))
            if is_repaired:
                self._backlogs[queue].neighbor = neighbor

    def release(self) -> None:
        """Begin to empty each queue that no route leads into. Sooner, packets would come back."""
        while self._left:
            if not self._is_filling(queue := self._left.pop()):
                self._release_slice(queue)

    def close(self, ifindexes: Iterable[int]) -> None:
        """Also remove the queues on these links that packets entered while no daemon ran."""
        for backlog in self._backlogs.values():
            backlog.timer.cancel()
        used = {queue.ifindex for queue in self._backlogs}
        with suppress(NetlinkError):  # the kernel then discards the packets after 3 s
            neighbor_queue.discard_all(self._kernel, used.union(ifindexes))
        self._kernel.close()

    def _later(self, queue: Hop) -> asyncio.TimerHandle:
        return asyncio.get_running_loop().call_later(SLICE, self._on_timer, queue)

    def _on_timer(self, queue: Hop) -> None:
        self._left.discard(queue)
        if self._is_filling(queue):
            self._open_slice(queue)
        else:
            self._release_slice(queue)

    def _is_filling(self, queue: Hop) -> bool:
        return any(neighbor.ifindex == queue.ifindex for neighbor in self._waiting.values())

    def _open_slice(self, queue: Hop) -> None:
        backlog = self._backlogs[queue]
        backlog.timer = self._later(queue)
        if neighbor_queue.is_used(self._kernel, backlog.slices[-1]):
            every = (Hop(queue.ifindex, gateway) for gateway in GATEWAYS)
            free = next((each for each in every if each not in backlog.slices), None)
            if free and self._divert(queue, free):
                backlog.slices.append(free)

    def _release_slice(self, queue: Hop) -> None:
        backlog = self._backlogs[queue]
        backlog.timer.cancel()
        oldest = backlog.slices.pop(0)
        neighbor_queue.release(self._kernel, oldest, backlog.neighbor)
        if backlog.slices:
            backlog.timer = self._later(queue)
        else:
            del self._backlogs[queue]
            if oldest != queue:
                self._divert(queue, queue)
