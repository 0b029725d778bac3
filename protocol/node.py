"""What a learner, or the circuit layer, may know and do: only what is local to one router."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address
from random import Random
from typing import NamedTuple, Protocol

from protocol.wire.codec import Message

PACKET_BITS = 8000  # a typical data packet, for turning a capacity into a transmission time
BACKUP_ONLY, DRAINED = 1, 16  # the reluctance to use a link; a path has the sum of its links'


@dataclass(slots=True, eq=False)
class Port:
    """The link to one live neighbour, with our own measurements of the outgoing direction.

    Ports hash by identity and serve as keys. Parallel links are separate ports, and a neighbour
    that comes back gets a new one.
    """

    router: int  # the neighbour's id
    interface: str
    address: str = ""  # the neighbour's, on this link
    capacity: float = 1e9  # bit/s
    delay: float = 0.0  # seconds, one way, with empty queues
    queue_delay: float = 0.0  # seconds that a data packet would wait now
    backlog: int = 0  # packets waiting now
    utilisation: float = 0.0  # offered load / capacity since the last reading; over 1 means loss
    capacity_source: str = "config"  # or "shaper", "learned", or a guess: "driver", "default"
    reverse_capacity: float = 0.0  # the neighbour's figure for its direction, or 0
    loss: float = 0.0  # the share of packets that the link loses even when it is not full
    overrun: bool = False  # it is busy with traffic that has not slowed down for dropped packets
    reports: bool = False  # the neighbour reports what it receives, as the first release did not
    cost: float = 1.0  # the operator's: the link counts as this many of its kind
    last_resort: int = 0  # BACKUP_ONLY or DRAINED, if either end says so
    delay_is_firm: bool = True  # or `delay` is a first guess, and may include waits for the CPU
    missed: int = 0  # counts up whenever the neighbour may have missed a message
    overload: float = 0.0  # the utilisation if it has been far too high for seconds, or 0

    @property
    def transit_time(self) -> float:
        """Seconds for a packet to cross the link once it has left the queue."""
        return self.delay + PACKET_BITS / self.capacity


class Flow(NamedTuple):
    """The packets of one connection, in one direction. Addresses are packed."""

    source: bytes
    target: bytes
    protocol: int
    source_port: int = 0  # only for TCP and UDP
    target_port: int = 0


class Node(Protocol):
    """One router, seen from inside. Destinations are ids: routers, or shared prefixes."""

    @property
    def id(self) -> int: ...

    @property
    def now(self) -> float:
        """Seconds on a clock that no other router shares."""

    @property
    def is_starved(self) -> bool:
        """Whether the daemon is short of CPU, so that its timers run late."""

    @property
    def rng(self) -> Random: ...

    @property
    def ports(self) -> Collection[Port]: ...

    @property
    def destinations(self) -> Collection[int]:
        """Those reachable now, not counting the ones that end here."""

    def is_local(self, destination: int) -> bool:
        """Whether packets for it end here: our own id, or a shared prefix that we announce."""

    def distances(self, destination: int) -> Mapping[Port, int]:
        """The ports that lead to it, each with the fewest hops that way (1 if it ends there)."""

    def installed(self, destination: int) -> Mapping[Port, float]:
        """The shares that the loop guard has admitted, summing to 1; empty if unreachable."""

    def users(self, destination: int) -> Collection[Port]:
        """The neighbours that forward its packets to us."""

    def locate(self, address: IPv4Address | IPv6Address) -> int | None:
        """The destination whose prefix matches longest; our own id if we announce it."""

    def send(
        self, port: Port, message: Message, *, urgent: bool = False, probe: bool = False
    ) -> None:
        """Send unreliably: batched within 50 ms, or at once if `urgent`.

        A `probe` leaves at once and unmarked, so that it waits in the data queue.
        """

    def reconsider(self, destination: int) -> None:
        """Have `Learner.weights` asked again, because its answer may have changed."""

    def sample(self, ports: Iterable[Port]) -> Mapping[Port, Mapping[Flow, float]] | None:
        """Roughly the bit/s of each flow since the last call. None if packets cannot be sampled.

        A port is sampled from the first call that names it until one that does not, so it is
        missing from the first answer.
        """

    def pin(self, flow: Flow, destination: int, *ports: Port) -> None:
        """Hold a flow to the first of these ports that the loop guard admits. None releases it."""
