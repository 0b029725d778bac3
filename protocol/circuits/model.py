"""The nouns of the circuit layer.

A `Circuit` is what a user asked for, and lives only at the ingress. Each attempt to place it has
a new key, and leaves a `Hop` under that key in every router that it passes.
"""

import math
from dataclasses import dataclass, field
from enum import IntEnum, StrEnum
from ipaddress import IPv4Address, IPv6Address
from typing import NamedTuple

from protocol.circuits.choosers.base import Choice, Path
from protocol.circuits.choosers.shadow_price import Plan
from protocol.node import Port
from protocol.units import Rate

Address = IPv4Address | IPv6Address

PROTOCOLS = {"tcp": 6, "udp": 17}
PROTOCOL_NAMES = {number: name for name, number in PROTOCOLS.items()}
MIN_BANDWIDTH, MAX_BANDWIDTH = Rate(1e3), Rate(4e11)
MAX_HOPS = 64


class Reason(IntEnum):
    """Why a request was refused or a circuit broke. The numbers travel on the wire."""

    UNKNOWN = 0
    BANDWIDTH = 1
    DELAY = 2
    NO_PATH = 3
    NO_ROUTE = 4
    DUPLICATE = 5
    LIMIT = 6
    KERNEL = 7
    TIMEOUT = 8
    LINK_DOWN = 9
    PREEMPTED = 10
    LOST = 11
    SHUTDOWN = 12
    LOCAL = 13
    PRICE = 14  # only the ingress gives it, so it never travels

    @classmethod
    def _missing_(cls, value: object) -> "Reason":
        return cls.UNKNOWN

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", "-")


_EXPLANATIONS = {
    Reason.UNKNOWN: "a cause that this version does not know",
    Reason.BANDWIDTH: "not enough bandwidth is left to reserve",
    Reason.DELAY: "the delay bound cannot be met",
    Reason.NO_PATH: "no usable link leads towards the destination",
    Reason.NO_ROUTE: "there is no route to the destination",
    Reason.DUPLICATE: "this flow already has a circuit",
    Reason.LIMIT: "the limit on circuits is reached",
    Reason.KERNEL: "the kernel cannot enforce the circuit (see that router's log)",
    Reason.TIMEOUT: "the request got no answer",
    Reason.LINK_DOWN: "a link of the path went down",
    Reason.PREEMPTED: "the reservable bandwidth of a link on the path has fallen",
    Reason.LOST: "the reservation was lost",
    Reason.SHUTDOWN: "the daemon stopped",
    Reason.LOCAL: "the destination is on the ingress itself",
    Reason.PRICE: "the bandwidth left is held for smaller or shorter circuits "
    "(raise circuits.parameters.max_price to take it)",
}


class Failure(NamedTuple):
    reason: Reason
    router: int  # where it happened

    def __str__(self) -> str:
        return f"{_EXPLANATIONS[self.reason]} at router {IPv4Address(self.router)}"


class Flow(NamedTuple):
    """The packets of a circuit. A protocol or port of 0 means any."""

    source: Address
    target: Address
    protocol: int = 0
    port: int = 0

    def check(self) -> None:
        for end in (self.source, self.target):
            if (
                end.is_multicast
                or end.is_loopback
                or end.is_link_local
                or end.is_unspecified
                or end == IPv4Address(0xFFFFFFFF)
                or (isinstance(end, IPv6Address) and (end.ipv4_mapped or end.scope_id))
            ):
                raise ValueError(f"{end} is not an address that routers forward")
        if self.source.version != self.target.version:
            raise ValueError(f"{self.source} and {self.target} are not of the same IP version")
        if self.source == self.target:
            raise ValueError(f"source and destination are both {self.source}")
        if self.protocol and self.protocol not in PROTOCOL_NAMES:
            raise ValueError(f"protocol {self.protocol} is neither UDP nor TCP")
        if not 0 <= self.port <= 0xFFFF:
            raise ValueError(f"port {self.port} is not between 1 and 65535")

    def __str__(self) -> str:
        words = [f"{self.source} > {self.target}", PROTOCOL_NAMES.get(self.protocol, "")]
        return " ".join(filter(None, [*words, f"port {self.port}" if self.port else ""]))


def check_bandwidth(bandwidth: float) -> None:
    if not MIN_BANDWIDTH <= bandwidth <= MAX_BANDWIDTH:
        raise ValueError(f"the bandwidth must be between {MIN_BANDWIDTH} and {MAX_BANDWIDTH}")


def ingress_of(key: int) -> int:
    """A key is the ingress's router id, then a 32-bit serial number."""
    return key >> 32


@dataclass(slots=True, eq=False)
class Hop:
    """One router's part in one attempt."""

    key: int
    circuit: int  # its id at the ingress
    destination: int
    flow: Flow
    bandwidth: int  # bit/s
    upstream: Port | None  # None at the ingress
    downstream: Port | None  # None at the egress
    expires: float
    path: Path = ()  # every router from the ingress on, once the egress has accepted
    delay: float = 0.0  # from here to the egress
    slot: int = 0  # above 0 while bandwidth is booked; numbers the kernel's objects
    booked_at: float = 0.0
    established: bool = False
    misled: bool = False  # at the last refresh, the flow's address belonged to another destination
    choice: Choice | None = None  # until the chooser has learned from the answer
    sent: tuple[object, ...] | None = None  # the PATHRESV or RESVACC to repeat if asked again


class State(StrEnum):
    SIGNALLING = "signalling"
    UP = "up"
    REROUTING = "rerouting"
    DOWN = "down"  # no path now; the ingress keeps trying
    REFUSED = "refused"
    RELEASED = "released"


@dataclass(slots=True)
class Search:
    """One round of attempts."""

    attempts: int = 0
    dead_ends: list[tuple[int, int]] = field(default_factory=list)  # links, as pairs of routers
    tried: list[Path] = field(default_factory=list)  # the candidates so far
    plan: Plan = field(default_factory=Plan)  # from quotes, if any were taken
    failure: Failure | None = None  # the most telling so far
    stuck: bool = False  # a failure now would end the round


@dataclass(slots=True, eq=False)
class Circuit:
    id: int
    flow: Flow
    bandwidth: int
    max_delay: float
    requested: float
    expires: float = math.inf  # the end of its lease
    state: State = State.SIGNALLING
    path: Path = ()
    delay: float = 0.0
    failure: Failure | None = None
    setup_time: float = 0.0
    reroutes: int = 0
    key: int | None = None  # of the attempt under way, or established
    search: Search = field(default_factory=Search)
    due: float = math.inf  # when to try again
    pause: float = 0.0  # between rounds while it is down


class Install(NamedTuple):
    """Effect: make the kernel carry this hop, then call `Circuits.confirm`."""

    hop: Hop


class Remove(NamedTuple):
    """Effect: undo the `Install` that had this slot."""

    slot: int


class Changed(NamedTuple):
    """Effect: a circuit of this ingress has gone from one state to another."""

    circuit: Circuit
    before: State
    after: State


class Full(NamedTuple):
    """Effect: a neighbour's request was turned away by this router's limit."""


Effect = Install | Remove | Changed | Full
