"""Simulated routers and the wires between them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from ipaddress import IPv4Address

from emulation.topology import Link
from protocol.effects import NextHops
from protocol.neighbors.interface import Interface, Reading
from protocol.prefixes.encoding import Prefix
from protocol.router import Router

PACKET_BYTES = 1500


@dataclass(eq=False)
class Wire:
    """One direction of a link, with its queue."""

    link: Link
    sender: "Host"
    receiver: "Host"
    interface: str  # both ends use the same name
    rate: float
    delay: float
    up: bool = True
    cuts: int = 0
    loss: float = 0.0  # after the queue, and unknown to the sender; 1 is a blackhole
    offered: float = 0.0  # bit/s
    overflow: float = 0.0  # the share of what is offered that the queue drops
    backlog: float = 0.0  # bytes
    sent: float = 0.0  # bytes so far, as are the next two
    dropped: float = 0.0
    arrived: float = 0.0

    @property
    def passes(self) -> float:
        return self.up * (1 - self.overflow) * (1 - self.loss)


@dataclass(eq=False)
class Host:
    """A machine. Its kernel keeps the routes, and forwards, after the router's process has died."""

    name: str
    id: int
    clock_offset: float
    router: Router | None = None
    wires: dict[str, Wire] = field(default_factory=dict)  # outgoing, by interface
    routes: dict[int, NextHops] = field(default_factory=dict)
    prefixes: dict[Prefix, int] = field(default_factory=dict)
    wake_at: float = float("inf")
    writes: int = 0

    @property
    def address(self) -> IPv4Address:
        return IPv4Address(self.id)

    @property
    def link_local(self) -> str:
        return f"fe80::{self.id >> 16:x}:{self.id & 0xFFFF:x}"

    def interfaces(self) -> list[Interface]:
        return [
            Interface(name, wire.rate, self.link_local, carrier_losses=wire.cuts)
            for name, wire in self.wires.items()
            if wire.up
        ]

    def forwarding(self, destination: int) -> dict[Wire, float]:
        """As Linux does it: hops without carrier are skipped, and the backup is the last resort."""
        shares, backup = self.routes.get(destination) or ({}, None)
        live: dict[Wire, float] = {}
        for port, share in shares.items():
            if (wire := self.wires[port.interface]).up:
                live[wire] = share
        if len(live) == len(shares):
            return live
        if not live and backup and self.wires[backup.interface].up:
            return {self.wires[backup.interface]: 1.0}
        total = sum(live.values())
        return {wire: share / total for wire, share in live.items()}

    def purge(self, interface: str) -> None:
        """Linux deletes a link's nexthops with its carrier. Only a daemon brings them back."""
        for destination, (shares, backup) in self.routes.items():
            left = {port: share for port, share in shares.items() if port.interface != interface}
            if backup and backup.interface == interface:
                backup = None
            if not left and backup:
                left, backup = {backup: 1.0}, None
            total = sum(left.values())
            self.routes[destination] = NextHops({p: s / total for p, s in left.items()}, backup)

    def read(self) -> Mapping[str, Reading]:
        return {
            name: Reading(
                wire.sent,
                wire.sent / PACKET_BYTES,
                wire.dropped / PACKET_BYTES,
                wire.backlog,
                round(wire.backlog / PACKET_BYTES),
            )
            for name, wire in self.wires.items()
        }

    def received_bytes(self, interface: str) -> float:
        return self.wires[interface].receiver.wires[interface].arrived
