"""What a router is told about its own interfaces."""

from collections.abc import Collection, Mapping
from typing import NamedTuple, Protocol

from protocol.node import Flow
from protocol.wire.codec import GROUP_V4, GROUP_V6


class Timing(NamedTuple):
    hello: float  # seconds
    multiplier: int
    idle_hello: float  # seconds, on a link without traffic

    @property
    def is_fixed(self) -> bool:
        return self.idle_hello <= self.hello


class Interface(NamedTuple):
    """One that is up. Its addresses are those that we send from, and "" where there is none."""

    name: str
    capacity: float  # bit/s
    link_local: str
    ipv4: str = ""
    shaped: bool = True  # whether the queue that we can read is the link's bottleneck
    carrier_losses: int = 0  # so far, from any start
    families: tuple[int, ...] = (4, 6)  # the IP versions that it can carry
    is_tunnel: bool = False  # it has no link-layer addresses
    ipv6: str = ""  # a tunnel's global address, since it may have no link-local one
    targets: tuple[str, ...] | None = None  # for discovery, in place of the multicast group
    source: str = "shaper"  # of the capacity: "config", "shaper", "driver" or "default"
    mtu: int = 1500
    exclusive: bool = True  # it has no subnet on which we might send to other hosts
    cost: float = 1.0
    last_resort: int = 0  # as in a Port
    is_virtual: bool = False  # the speed that its driver reports is made up
    timing: Timing | None = None  # if it has timers of its own

    @property
    def is_guess(self) -> bool:
        """Whether its capacity is to be learned."""
        return self.source in ("driver", "default")

    @property
    def discovery(self) -> tuple[str, ...]:
        """The addresses at which neighbours are sought."""
        if self.targets is not None:
            return self.targets
        return (GROUP_V6 if self.link_local else GROUP_V4,)

    def source_for(self, address: str) -> str:
        if ":" not in address:
            return self.ipv4
        if self.ipv6 and not address.startswith(("fe80:", "ff02:")):
            return self.ipv6
        return self.link_local or self.ipv6

    def families_to(self, address: str) -> tuple[int, ...]:
        """Those that can be forwarded to a neighbour. Only a tunnel needs no gateway for IPv6."""
        if ":" in address or self.is_tunnel:
            return self.families
        return tuple(version for version in self.families if version == 4)


class Reading(NamedTuple):
    """An interface's egress queue. The first three count up from any start."""

    sent_bytes: float
    sent_packets: float
    drops: float
    backlog_bytes: float
    backlog_packets: int
    held: float = 0.0  # seconds of emulated delay, during which packets count as backlog
    # On the router's clock, if later than its `now`. The kernel can keep a reader waiting for tens
    # of milliseconds, which would distort a rate by more than a learner's steps do.
    taken_at: float = 0.0


class Count(NamedTuple):
    bytes: float  # that an interface has received, from any start
    taken_at: float = 0.0  # as in a Reading


Samples = Mapping[tuple[tuple[str, ...], Flow], float]
"""Bytes by neighbour and flow. The neighbour is all its addresses, or none if unknown."""


class Meter(Protocol):
    """Asked only when the router needs to know, since each answer costs a system call."""

    def read(self) -> Mapping[str, Reading]: ...

    def received(self, interface: str) -> Count: ...

    def sample(self, strides: Mapping[str, int]) -> Mapping[str, Samples] | None:
        """By interface, as `Node.sample` does. One byte in each stride picks its packet."""

    def watch(self, neighbors: Mapping[str, Collection[str]]) -> bool:
        """Have `Router.on_traffic` called for data to these addresses, by interface, and no others.

        Returns whether that is possible.
        """
