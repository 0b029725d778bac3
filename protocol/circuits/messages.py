"""The circuit layer's messages, which docs/contributing/circuit-signalling.md describes.

Times are seconds, bandwidths are bit/s, and routers are ids. A key is the ingress's id followed by
a 32-bit serial number. A reason is a value of `model.Reason`. In a `PathResv`, an address is two
64-bit halves with IPv4 in the last four bytes, a protocol or port of 0 means any, a delay of 10¹²
means no bound, and dead ends are pairs of routers. In an `Inquiry`, `room` is the least that a link
so far can reserve, and `fullest` is the router that has it.
"""

from ipaddress import IPv4Address, IPv6Address
from typing import NamedTuple

from protocol.circuits.model import MAX_HOPS, Address, Flow, check_bandwidth, ingress_of
from protocol.wire.codec import message

MAX_DEAD_ENDS = 32


@message(64, "pathresv", "QIIBBHQQQQQfBBB", tail="I")
class PathResv(NamedTuple):
    """Asks for a reservation, hop by hop towards the egress."""

    key: int
    circuit: int
    destination: int
    version: int  # of IP
    protocol: int
    port: int
    source_high: int
    source_low: int
    target_high: int
    target_low: int
    bandwidth: int
    delay_left: float
    restoring: int  # 1: the circuit was up before, so no router may hold room back from it
    visited_count: int
    route_count: int
    routers: tuple[int, ...]  # those visited, the rest of an explicit route, then dead ends

    @property
    def visited(self) -> tuple[int, ...]:
        return self.routers[: self.visited_count]

    @property
    def route(self) -> tuple[int, ...]:
        return self.routers[self.visited_count : self.visited_count + self.route_count]

    @property
    def dead_ends(self) -> list[tuple[int, int]]:
        ends = self.routers[self.visited_count + self.route_count :]
        return list(zip(ends[::2], ends[1::2], strict=True))

    def flow(self) -> Flow:
        """Raises ValueError if any part of the message makes no sense."""
        listed = self.visited_count + self.route_count
        if not (
            self.version in (4, 6)
            and 0 < self.visited_count <= listed <= min(len(self.routers), MAX_HOPS + 1)
            and len(self.dead_ends) <= MAX_DEAD_ENDS
            and self.routers[0] == ingress_of(self.key)
        ):
            raise ValueError("the lists of routers are inconsistent")
        check_bandwidth(self.bandwidth)
        source = self._address(self.source_high, self.source_low)
        target = self._address(self.target_high, self.target_low)
        flow = Flow(source, target, self.protocol, self.port)
        flow.check()
        return flow

    def _address(self, high: int, low: int) -> Address:
        return IPv4Address(high << 64 | low) if self.version == 4 else IPv6Address(high << 64 | low)


def flow_fields(flow: Flow) -> tuple[int, int, int, int, int, int, int]:
    """The fields of a `PathResv` from `version` to `target_low`."""
    source, target = divmod(int(flow.source), 1 << 64), divmod(int(flow.target), 1 << 64)
    return (flow.source.version, flow.protocol, flow.port, *source, *target)


@message(65, "resvacc", "Qfff", tail="I", signed=("reward", "value"))
class ResvAcc(NamedTuple):
    """Returns along the path, and reserves."""

    key: int
    reward: float
    value: float  # the sender's Q-value
    delay: float  # from the sender to the egress
    path: tuple[int, ...]


@message(66, "resvreject", "QffBIII", signed=("reward", "value"))
class ResvReject(NamedTuple):
    """Returns along the path, and says which link the next attempt should leave out."""

    key: int
    reward: float
    value: float
    reason: int
    router: int  # that refused
    dead_end_from: int  # both 0 if there is no such link
    dead_end_to: int


@message(67, "pathtear", "Q")
class PathTear(NamedTuple):
    """Removes a reservation, towards the egress."""

    key: int


@message(68, "resverr", "QBI")
class ResvErr(NamedTuple):
    """Removes a broken reservation, towards the ingress."""

    key: int
    reason: int
    router: int


@message(69, "resvrefresh", "", tail="Q")
class Refresh(NamedTuple):
    """The reservations that the sender holds towards the receiver."""

    keys: tuple[int, ...]


@message(70, "pathexplore", "IIB", tail="I")
class Explore(NamedTuple):
    """Spreads from an ingress to find candidate paths."""

    serial: int
    destination: int
    hops_left: int
    path: tuple[int, ...]  # from the ingress to the sender


@message(71, "pathfound", "II", tail="I")
class Found(NamedTuple):
    """Takes a path that an `Explore` completed back to the ingress."""

    serial: int
    destination: int
    path: tuple[int, ...]


@message(72, "pathprobe", "IBfff", tail="I")
class Probe(NamedTuple):
    """Measures a candidate path."""

    serial: int
    queued: int  # 1: it is timed, and waits in the data queues; 0: it may wait for a batch
    current: float  # the sums so far of the links' current lengths,
    future: float  # future lengths,
    propagation: float  # and delays with empty queues
    path: tuple[int, ...]


@message(73, "pathreport", "IBfff", tail="I")
class Report(NamedTuple):
    """Takes the sums of a `Probe` back to the ingress."""

    serial: int
    queued: int
    current: float
    future: float
    propagation: float
    path: tuple[int, ...]


@message(74, "pathquote", "IQfQIfI", tail="I")
class Inquiry(NamedTuple):
    """Asks each link of a candidate path what a call would cost. The rest is a `Quote` so far."""

    serial: int
    bandwidth: int
    price: float
    room: int
    fullest: int
    delay: float
    circuits: int
    path: tuple[int, ...]


@message(75, "pathoffer", "IQfQIfI", tail="I")
class Offer(NamedTuple):
    """Takes an `Inquiry` back to the ingress. A delay of 2³⁹ s means a broken path."""

    serial: int
    bandwidth: int
    price: float
    room: int
    fullest: int
    delay: float
    circuits: int
    path: tuple[int, ...]
