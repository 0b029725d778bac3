"""One router, without I/O.

Tell it the time with `advance`, feed it inputs, then call `step`, carry out the effects, and call
`step` again by `deadline`. The daemon and the simulator both do just that.
"""

import math
from collections.abc import Collection, Iterable, Mapping
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address
from random import Random

from protocol.circuits.manager import Circuits
from protocol.context import Context
from protocol.effects import Effects
from protocol.ids import dotted
from protocol.learning import Learning
from protocol.neighbors.interface import Interface, Meter
from protocol.neighbors.neighbor import Neighbor
from protocol.neighbors.sender import MAX_NAME, Sender, learner_name
from protocol.neighbors.table import NeighborTable
from protocol.node import Port
from protocol.prefixes.encoding import Prefix
from protocol.prefixes.table import PrefixTable
from protocol.routes.table import RouteTable
from protocol.settings import Settings
from protocol.timers import BATCH, Timers
from protocol.wire import messages as wire
from protocol.wire.auth import Keys
from protocol.wire.codec import KIND_OF, Header, Message, Rejected

LEARNER_SHARE = 0.05  # of a link's capacity, at most, for a learner's messages
BULK = 400  # bytes: a datagram this long is acknowledged at once, since more are likely waiting

_NO_PORTS: Mapping[Port, int] = {}


class Router:
    """Also the `Node` that its learner and its circuits see."""

    def __init__(self, settings: Settings, meter: Meter, now: float, rng: Random) -> None:
        self.context = context = Context(settings, rng, now)
        self.id = settings.router_id
        self.rng = rng
        self.now = self.deadline = now
        self._by_port: dict[Port, Neighbor] = {}
        self.routes = RouteTable(context, self._by_port, self._wish, self._on_reachable)
        self.prefixes = PrefixTable(context, self.routes.set_local)
        self.sender = Sender(context, self.routes.describe, self.prefixes.pages.get)
        self.neighbors = NeighborTable(
            context, self.sender, meter, self._tell_all, self._on_down, self._by_port
        )
        self.learning = Learning(context, self)
        self.learner = self.learning.learner
        self.circuits = Circuits(self, settings.circuits)
        self._timers = Timers(context, self.neighbors, self.sender, meter)
        self._flush_at = math.inf
        self._held = self._refusals = 0
        self.paused = False  # it has said its last word

    # Inputs

    def advance(self, now: float) -> None:
        self.now = self.context.now = now

    def set_interfaces(self, interfaces: Iterable[Interface], carrier_lost: bool = False) -> None:
        """With `carrier_lost`, nothing can arrive any more on those that are left out."""
        self.neighbors.set_interfaces(interfaces, carrier_lost)

    def announce(self, prefixes: Iterable[Prefix]) -> None:
        """All that we announce from now on."""
        self.prefixes.announce(prefixes)

    def configure(self, settings: Settings) -> None:
        """Anything may change but the router id."""
        old, self.context.settings = self.context.settings, settings
        if (settings.learner, settings.params) != (old.learner, old.params):
            previous, self.learning = self.learning, Learning(self.context, self)
            self.learner = self.learning.learner
            for destination in self.destinations if settings.learner is old.learner else ():
                table = previous.call(previous.table, destination)
                self.learning.call(self.learner.restore, destination, table or {})
        self.sender.keys = Keys(settings.keys)
        self.circuits.configure(settings.circuits)
        self._timers.hurry()
        for neighbor in self._by_port.values():
            neighbor.channel.about = True
        self.compare_learners()
        self.routes.reconsider_all()
        self.prefixes.refilter()

    def receive(self, interface: str, address: str, data: bytes, age: float = 0.0) -> None:
        """`age` is the time for which the datagram has lain unread."""
        self.context.counters.received_bytes += len(data)
        try:
            if accepted := self.neighbors.receive(interface, address, data, age):
                self._dispatch(*accepted, len(data), self.now - age)
        except Rejected as error:
            text = f"dropped a datagram from {address} on {interface}: {error}"
            self.context.refuse(error.reason, text)

    def on_packet(self, source: int | None, destination: int, port: Port) -> None:
        """A data packet was seen leaving."""
        if destination in self.routes.reachable and port in self._by_port:
            self.learning.call(self.learner.on_packet, source, destination, port)

    def recover(self) -> None:
        """A predecessor died here. Neighbours may still forward to us on the strength of its word.

        So we take no next hops until they have timed it out, or every link has a new session.
        Meanwhile the routes that it left in the kernel serve our own traffic.
        """
        self.routes.barred_until = self.now + self.neighbors.patience

    def leave(self) -> None:
        """Have the neighbours route around us, while we still forward. `stop` follows."""
        self.circuits.shutdown()
        self.routes.leaving = True
        self.routes.reconsider_all()

    def stop(self) -> None:
        self.paused = True
        for neighbor in self._by_port.values():
            self.sender.send_now(neighbor, wire.Goodbye(wire.STOPPING))

    def step(self) -> Effects:
        if self.paused:
            self.deadline = math.inf
        else:
            self._work()
        effects, self.context.effects = self.context.effects, Effects()
        return effects

    def _work(self) -> None:
        now = self.now
        if now >= self._timers.deadline or now >= self.neighbors.check_at:
            self._run_timers()
        if now >= self.neighbors.handshakes.deadline:
            self.neighbors.handshakes.on_timer({port.interface for port in self._by_port})
        if now >= self.circuits.deadline:
            self.circuits.on_timer()
        self.prefixes.share_contested()
        self.routes.settle()
        self.prefixes.settle()
        self._flood()
        self._flush()
        self.deadline = min(
            self._timers.deadline,
            self._flush_at,
            self.neighbors.check_at,
            self.neighbors.handshakes.deadline,
            now + BATCH if self.routes.stale else self.routes.deadline,
            self.circuits.deadline,
        )

    # The Node interface

    @property
    def ports(self) -> Collection[Port]:
        return self._by_port.keys()

    @property
    def destinations(self) -> Collection[int]:
        return self.routes.reachable.keys()

    def is_local(self, destination: int) -> bool:
        guard = self.routes.guards.get(destination)
        return guard is not None and guard.local

    def distances(self, destination: int) -> Mapping[Port, int]:
        guard = self.routes.guards.get(destination)
        return guard.distances if guard and not guard.local else _NO_PORTS

    def installed(self, destination: int) -> Mapping[Port, float]:
        guard = self.routes.guards.get(destination)
        return guard.installed.shares if guard and guard.installed else _NO_PORTS

    def locate(self, address: IPv4Address | IPv6Address) -> int | None:
        return self.prefixes.locate(address)

    def send(
        self, port: Port, message: Message, *, urgent: bool = False, probe: bool = False
    ) -> None:
        neighbor = self._by_port.get(port)
        if neighbor is None:
            return
        kind = KIND_OF[type(message)]
        size = len(kind.pack(message))  # a message that cannot be encoded fails in its sender
        allowance = port.capacity * LEARNER_SHARE / 8
        if kind.code in wire.LEARNER_CODES and not neighbor.outbound.take(
            self.now, allowance, size
        ):
            self.context.counters.dropped["learner_rate"] += 1
        elif probe:
            self.sender.send_now(neighbor, message, probe=True)
        elif not neighbor.channel.queue(message, urgent):
            self.context.counters.dropped["send_queue"] += 1

    def reconsider(self, destination: int) -> None:
        if destination in self.routes.guards:
            self.routes.stale[destination] = None

    # Wiring

    def _dispatch(
        self, neighbor: Neighbor, header: Header, messages: list[Message], size: int, arrived: float
    ) -> None:
        port, received = neighbor.port, self.context.counters.received
        # State that was overtaken is stale. Without an ack, the sender says it again if need be.
        is_fresh, has_state = header.counter > neighbor.newest_state, False
        for message in messages:
            received[type(message)] += 1
            if isinstance(message, wire.Hello):
                self.neighbors.on_hello(neighbor, message, header.counter == neighbor.highest)
            elif (code := KIND_OF[type(message)].code) in wire.LEARNER_CODES:
                if neighbor.algorithm == self._learner_name:
                    self.learning.call(self.learner.on_message, port, message)
            elif code in wire.CIRCUIT_CODES:
                self.circuits.on_message(port, message)
            elif isinstance(message, wire.Route | wire.Page | wire.About):
                has_state = True
                if is_fresh:
                    self._take_state(neighbor, message)
            elif isinstance(message, wire.Ack):
                neighbor.on_ack(message.counter)
            elif isinstance(message, wire.Probe):
                neighbor.gauge.on_probe(arrived, message)
                neighbor.channel.waiting = True
            elif isinstance(message, wire.ProbeReply):
                neighbor.gauge.on_reply(arrived, message)
            elif isinstance(message, wire.Goodbye):
                self.neighbors.on_goodbye(neighbor, message)
                return
        if has_state and is_fresh:
            neighbor.newest_state = header.counter
            has_pages = any(isinstance(message, wire.Page) for message in messages)
            neighbor.channel.queue(wire.Ack(header.counter), has_pages and size > BULK)

    def _take_state(self, neighbor: Neighbor, state: wire.Route | wire.Page | wire.About) -> None:
        if isinstance(state, wire.Route):
            self.routes.receive(neighbor, state)
        elif isinstance(state, wire.Page):
            self.prefixes.pages.receive(state, neighbor)
        else:
            neighbor.wants_all = bool(neighbor.algorithm)  # it may have room for what it refused
            neighbor.their_capacity = state.capacity
            neighbor.algorithm = _printable(state.algorithm) or "?"
            self.compare_learners()
            self._unbar_if_all_met()

    @property
    def _learner_name(self) -> str:
        return _printable(learner_name(self.context))

    def foreign_learners(self) -> list[str]:
        """A line for each neighbour that runs another learner."""
        return [
            f"neighbour {dotted(port.router)} on {port.interface} runs {neighbor.algorithm}, "
            f"but we run {self.learner.name}: this router uses shortest paths until they agree"
            for port, neighbor in self._by_port.items()
            if neighbor.algorithm not in ("", self._learner_name)
        ]

    def compare_learners(self) -> None:
        foreign = self.foreign_learners()
        if bool(foreign) != self.learning.mixed:
            self.learning.mixed = bool(foreign)
            self.routes.reconsider_all()
            if foreign:
                self.context.warn("mixed_learners", foreign[0])

    def _run_timers(self) -> None:
        due = self._timers.run(self.deadline, self.learner.interval)
        if due.learner:
            self.learning.call(self.learner.on_tick)
        if due.tidying:
            self.prefixes.tidy()
            self._ask_again_if_room()
            for neighbor in self._by_port.values():
                if neighbor.wants_all:
                    self._tell_all(neighbor)

    def _ask_again_if_room(self) -> None:
        """What a limit refused was acknowledged all the same, so nobody would repeat it."""
        held = len(self.routes.guards) + self.prefixes.pages.size
        dropped = self.context.counters.dropped
        refusals = dropped.get("router_limit", 0) + dropped.get("prefix_limit", 0)
        if refusals > self._refusals and held < self._held:
            self._refusals = refusals
            for neighbor in self._by_port.values():
                neighbor.channel.about = True
        self._held = held

    def _flood(self) -> None:
        pages = self.prefixes.pages
        pages.outbid()
        if pages.to_flood:
            for neighbor in self._by_port.values():
                if keys := [
                    key for key, sender in pages.to_flood.items() if sender is not neighbor
                ]:
                    neighbor.channel.mark_pages(keys)
            pages.to_flood.clear()

    def _flush(self) -> None:
        batch_is_due, left = self.now >= self._flush_at, False
        for neighbor in self._by_port.values():
            channel = neighbor.channel
            is_due = neighbor.hello_flags is not None or (channel.waiting and batch_is_due)
            if channel.urgent or is_due:
                self.sender.flush(neighbor)
            left |= channel.waiting
        self._flush_at = min(self._flush_at, self.now + BATCH) if left else math.inf

    def _wish(self, destination: int) -> Mapping[Port, float]:
        return self.learning.wish(destination)

    def _on_reachable(self, destination: int, reachable: bool) -> None:
        self.prefixes.set_reachable(destination, reachable)
        if not reachable:
            self.learning.call(self.learner.on_destination_lost, destination)

    def _tell_all(self, neighbor: Neighbor) -> None:
        neighbor.wants_all = False
        for destination in self.routes.guards:
            neighbor.channel.mark_route(destination, True)
        neighbor.channel.mark_pages(self.prefixes.pages.all_keys())

    def _unbar_if_all_met(self) -> None:
        """Only a neighbour's `about` shows that it too has begun the new session."""
        met = {port.interface for port, neighbor in self._by_port.items() if neighbor.algorithm}
        if self.now < self.routes.barred_until and met == self.neighbors.interfaces.keys():
            self.routes.barred_until = 0.0
            self.routes.reconsider_all()

    def _on_down(self, port: Port, forwards_until: float) -> None:
        self.routes.on_port_down(port, forwards_until)
        self.learning.call(self.learner.on_port_down, port)
        self.circuits.on_port_down(port)
        self.compare_learners()


@lru_cache(maxsize=64)
def _printable(name: bytes) -> str:
    return ascii(name[:MAX_NAME].decode(errors="replace"))[1:-1]
