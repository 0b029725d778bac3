"""One circuit's passage through this router, in the kernel's terms."""

from typing import NamedTuple

from protocol.circuits.model import PROTOCOLS, Address, Flow

RANKS = 5


class Match(NamedTuple):
    """Where flows overlap, the lowest rank wins, in rules and filters and in every router."""

    rank: int
    protocol: int
    port: int


class Forwarding(NamedTuple):
    slot: int
    flow: Flow
    bandwidth: int
    arrival: str | None  # the interface that its packets come by; any, at the ingress
    interface: str
    ifindex: int
    gateway: Address
    capacity: float
    mtu: int

    @property
    def matches(self) -> list[Match]:
        protocol, port = self.flow.protocol, self.flow.port
        if port and not protocol:
            return [Match(1, PROTOCOLS["udp"], port), Match(2, PROTOCOLS["tcp"], port)]
        return [Match(0 if port else 3 if protocol else 4, protocol, port)]
