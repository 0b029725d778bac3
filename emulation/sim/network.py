"""Simulated routers and the wires between them."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from ipaddress import IPv4Address
from typing import Any, NamedTuple

from emulation.topology import Link
from protocol.links.interface import Count, Interface, Reading, Samples
from protocol.node import Flow, Port
from protocol.router import Router
from protocol.shared.effects import Datagram, NextHops, Writes
from protocol.wire.prefixes import Prefix

PACKET_BYTES = 1500
STEP = 0.05  # seconds between updates of the traffic
HEADERS = 62  # bytes in front of a datagram
SMALL_FLOWS = 200  # into which the demands on a wire divide
LAN = "lan"  # the interface that the wires of a shared LAN have in common
DRIVER_SPEED = 1e10  # what a veth says of itself


class Totals(NamedTuple):
    """Bytes of data. All but the backlog count up."""

    backlog: float = 0.0
    offered: float = 0.0
    sent: float = 0.0
    dropped: float = 0.0
    arrived: float = 0.0


_NOTHING = Totals()


@dataclass(eq=False)
class Wire:
    """One direction of a link, with its queue."""

    link: Link
    sender: "Host"
    receiver: "Host"
    interface: str  # both ends use the same name
    rate: float
    delay: float
    on_lan: bool = False
    is_physical: bool = False  # the link's rate is the port's own, and there is no shaper
    up: bool = True
    cuts: int = 0
    loss: float = 0.0  # after the queue, and unknown to the sender; 1 is a blackhole
    offered: float = 0.0  # bit/s
    overflow: float = 0.0  # the share of what is offered that the queue drops
    drop_over: int | None = None  # bytes: larger frames are lost
    burst: int = 3000  # bytes that the shaper passes at once after a pause
    stalled_until: float = 0.0  # datagrams wait until then
    free_at: float = -1e9  # when the shaper has paid for the datagrams so far
    flows: dict[Flow, float] = field(default_factory=dict)  # the bit/s of each transfer
    totals: Totals = _NOTHING
    before: Totals = _NOTHING  # a step earlier

    @property
    def shown_as(self) -> str:
        """The interface, as the routers know it."""
        return LAN if self.on_lan else self.interface

    @property
    def backlog(self) -> float:
        return self.totals.backlog

    @property
    def latency(self) -> float:
        """Seconds that data takes now, in the queue and on its way."""
        return self.delay + 8 * self.totals.backlog / self.rate

    @property
    def passes(self) -> float:
        """The share of the offered data that arrives."""
        return self.up * (1 - self.overflow) * self.survives(PACKET_BYTES)

    def survives(self, size: int) -> float:
        return 0.0 if self.drop_over is not None and size > self.drop_over else 1 - self.loss

    def wait(self, now: float, size: int) -> float:
        """Seconds for which a datagram queues, behind the data and the datagrams before it."""
        self.free_at = max(self.free_at, now - 8 * self.burst / self.rate) + 8 * size / self.rate
        return max(self.free_at - now, self.stalled_until - now, 0.0) + 8 * self.backlog / self.rate

    def counters(self, now: float) -> Totals:
        """They run smoothly, one step behind, or a rate would depend on when it is read."""
        if self.before is self.totals:
            return self.totals
        part = (now / STEP + 1e-6) % 1
        return Totals(*(a + (b - a) * part for a, b in zip(self.before, self.totals, strict=True)))

    def describe(self, link_local: str) -> Interface:
        """As its sender sees it."""
        told = Interface(self.shown_as, self.rate, link_local, carrier_losses=self.cuts)
        if self.is_physical:
            return told._replace(capacity=self.link.rate, shaped=False, source="driver")
        if self.link.hidden:
            return told._replace(
                capacity=DRIVER_SPEED, shaped=False, source="driver", is_virtual=True
            )
        return told


@dataclass(eq=False)
class Host:
    """A machine. Its kernel keeps the routes, and forwards, after the router's process has died."""

    name: str
    id: int
    clock_offset: float
    clock: Callable[[], float]  # the simulation's
    router: Router | None = None
    wires: dict[str, Wire] = field(default_factory=dict)  # outgoing, by interface
    routes: dict[int, NextHops] = field(default_factory=dict)
    prefixes: dict[Prefix, int] = field(default_factory=dict)
    pins: dict[Flow, Port] = field(default_factory=dict)
    unwritten: Writes | None = None  # those that follow the datagrams of its last step
    sampled: Collection[str] = ()  # interfaces
    watched: Mapping[str, Collection[str]] = field(default_factory=dict)  # for traffic
    wake_at: float = float("inf")
    frozen_until: float = 0.0  # its daemon gets no CPU until then
    unread: list[tuple[str, Datagram, float]] = field(default_factory=list)  # interface, arrival
    writes: int = 0

    def __getstate__(self) -> dict[str, object]:
        """The simulation restores the wires. Following them would recurse through the network."""
        return {name: value for name, value in vars(self).items() if name != "wires"}

    @property
    def address(self) -> IPv4Address:
        return IPv4Address(self.id)

    @property
    def link_local(self) -> str:
        return f"fe80::{self.id >> 16:x}:{self.id & 0xFFFF:x}"

    def interfaces(self) -> list[Interface]:
        wires = {wire.shown_as: wire for wire in self.wires.values() if wire.up}
        return [wire.describe(self.link_local) for wire in wires.values()]

    def wires_to(self, interface: str, address: str) -> list[Wire]:
        """Those that carry a datagram: all of a LAN's, if it is for no one address."""
        if interface != LAN:
            return [self.wires[interface]]
        lan = [wire for wire in self.wires.values() if wire.on_lan]
        return [wire for wire in lan if wire.receiver.link_local == address] or lan

    def wire_to(self, port: Port) -> Wire:
        return self.wires.get(port.interface) or self.wires_to(LAN, port.address)[0]

    def forwarding(self, destination: int) -> dict[Wire, float]:
        """As Linux does it: hops without carrier are skipped, and the backup is the last resort."""
        shares, backup, *_ = self.routes.get(destination) or NextHops({})
        live: dict[Wire, float] = {}
        for port, share in shares.items():
            if (wire := self.wire_to(port)).up:
                live[wire] = share
        if len(live) == len(shares):
            return live
        if not live and backup and self.wire_to(backup).up:
            return {self.wire_to(backup): 1.0}
        total = sum(live.values())
        return {wire: share / total for wire, share in live.items()}

    def purge(self, interface: str) -> None:
        """Linux deletes a link's nexthops with its carrier. Only a daemon brings them back."""
        for destination, (shares, backup, *_) in self.routes.items():
            left = {port: share for port, share in shares.items() if port.interface != interface}
            if backup and backup.interface == interface:
                backup = None
            if not left and backup:
                left, backup = {backup: 1.0}, None
            total = sum(left.values())
            self.routes[destination] = NextHops({p: s / total for p, s in left.items()}, backup)

    def write(self, writes: Writes) -> None:
        self.writes += len(writes.routes)
        _apply(writes.pins, self.pins)
        _apply(writes.routes, self.routes)
        _apply(writes.prefixes, self.prefixes)

    def read(self) -> Mapping[str, Reading]:
        """The wires of a LAN add up, as they share an interface."""
        totals: dict[str, Totals] = {}
        for wire in self.wires.values():
            counted = wire.counters(self.clock())
            if wire.link.hidden:
                counted = Totals(sent=counted.offered)
            if others := totals.get(wire.shown_as):
                counted = Totals(*map(sum, zip(others, counted, strict=True)))
            totals[wire.shown_as] = counted
        return {
            name: Reading(
                sent,
                sent / PACKET_BYTES,
                dropped / PACKET_BYTES,
                backlog,
                round(backlog / PACKET_BYTES),
            )
            for name, (backlog, _, sent, dropped, _) in totals.items()
        }

    def received(self, interface: str) -> Count:
        inward = (wire.receiver.wires[wire.interface] for wire in self.wires_to(interface, ""))
        return Count(sum(wire.counters(self.clock()).arrived for wire in inward))

    def watch(self, neighbors: Mapping[str, Collection[str]]) -> bool:
        self.watched = neighbors
        return True

    def sample(self, strides: Mapping[str, int]) -> Mapping[str, Samples]:
        before, self.sampled = self.sampled, strides
        found: dict[str, dict[tuple[tuple[str, ...], Flow], float]] = {}
        for wire in self.wires.values():
            if wire.shown_as in strides and wire.shown_as in before:
                flows, rest = dict(wire.flows), wire.offered - sum(wire.flows.values())
                if flows and rest > 1:
                    small = (Flow(b"", b"", 0, n) for n in range(SMALL_FLOWS))
                    flows.update(dict.fromkeys(small, rest / SMALL_FLOWS))
                neighbor, samples = (wire.receiver.link_local,), found.setdefault(wire.shown_as, {})
                samples.update({(neighbor, flow): rate for flow, rate in flows.items()})
        return found


def _apply(changes: Mapping[Any, Any], table: dict[Any, Any]) -> None:
    for key, value in changes.items():
        if value is None:
            table.pop(key, None)
        else:
            table[key] = value
