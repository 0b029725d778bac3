"""One router, without I/O.

Tell it the time with `advance`, feed it inputs, then call `step`, carry out the effects, and call
`step` again by `deadline`. The daemon and the simulator both do just that.
"""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from random import Random

from protocol.circuits.manager import Circuits
from protocol.learners.base import Learner
from protocol.learners.runner import Learning, create
from protocol.links.interface import Interface, Meter
from protocol.neighbors.neighbor import Neighbor
from protocol.neighbors.sender import Sender, packet_size
from protocol.neighbors.table import NeighborTable
from protocol.node import Port
from protocol.prefixes.table import PrefixTable
from protocol.routes.pins import Pins
from protocol.routes.table import RouteTable
from protocol.settings import Settings
from protocol.shared.context import Context
from protocol.shared.effects import Datagram, Effects
from protocol.steering.origins import TOEHOLD
from protocol.steering.steering import Steering
from protocol.wire import messages as wire
from protocol.wire.auth import Keys
from protocol.wire.codec import KIND_OF, Header, Message, Rejected
from protocol.wire.prefixes import Prefix
from protocol.wire.steering import Reluctance
from protocol.wiring.sessions import Sessions, State
from protocol.wiring.timers import BATCH, Timers
from protocol.wiring.view import View


class Router:
    def __init__(self, settings: Settings, meter: Meter, now: float, rng: Random) -> None:
        self.context = context = Context(settings, rng, now, settings.learner.name)
        self.settings = settings
        self.id = settings.router_id
        self.now = self.deadline = now
        self._by_port: dict[Port, Neighbor] = {}
        self.routes = RouteTable(
            context, self._by_port, self._wish, self._on_reachable, self._keeps_origin
        )
        self.prefixes = PrefixTable(context, self.routes.set_local)
        context.name_of = self.prefixes.pages.name
        self.steering = steering = Steering(context, self._by_port, self.routes, self.prefixes)
        self.sender = Sender(context, self.routes.describe, self.prefixes.pages.get, steering.rider)
        parts = context, self._by_port, self.routes, self.prefixes, self.sender, steering
        self.sessions = Sessions(*parts)
        self.neighbors = NeighborTable(
            context, self.sender, meter, self._on_up, self._on_down, self._on_doubt, self._by_port
        )
        self.pins = Pins(context, self.routes, self.prefixes)
        self.view = view = View(*parts, self.pins, meter)
        self.ports, self.destinations = view.ports, view.destinations
        self.installed, self.locate = view.installed, view.locate
        self.learning = Learning(context, view, create(settings.learner, view, settings.params))
        self.learner = self.learning.learner
        self.circuits = Circuits(view, settings.circuits)
        self._timers = Timers(context, self.neighbors, self.sender, meter)
        self._former_gateways: list[tuple[str, str]] | None = None  # a graceful restart loses them
        self.paused = False  # it has said its last word

    # Inputs

    def advance(self, now: float) -> None:
        self.now = self.context.now = now

    def set_interfaces(self, interfaces: Iterable[Interface], carrier_lost: bool = False) -> None:
        """With `carrier_lost`, nothing can arrive any more on those that are left out."""
        before = self.neighbors.interfaces
        self.neighbors.set_interfaces(interfaces, carrier_lost)
        lost = before.keys() - self.neighbors.interfaces.keys()
        self.neighbors.review_timing()
        self.routes.without_carrier = lost if carrier_lost else frozenset()
        self.steering.last_resort.review_links()

    def drain(self, interfaces: Iterable[str]) -> None:
        """All that are drained from now on. "*" stands for the whole router."""
        self.steering.last_resort.drained = set(interfaces)
        for neighbor in self._by_port.values():
            self.neighbors.attend(neighbor)
        self.steering.last_resort.review_links()

    def announce(self, prefixes: Iterable[Prefix], borrowed: Collection[Prefix] = ()) -> None:
        """All that we announce from now on, and which of them another routing daemon lent us."""
        self.prefixes.announce(prefixes, borrowed)

    def new_learner(self, settings: Settings) -> Learner | None:
        """The one that these settings need, unless we have it. Raises LearnerError."""
        if (settings.learner, settings.params) == (self.settings.learner, self.settings.params):
            return None
        return create(settings.learner, self.view, settings.params)

    def configure(self, settings: Settings, learner: Learner | None = None) -> None:
        """Anything may change but the router id. `learner` is from `new_learner`, if called."""
        old, learner = self.settings, learner or self.new_learner(settings)
        self.settings = self.context.settings = settings
        self.context.algorithm = settings.learner.name
        if learner:
            self.pins.clear()
            self.view.sample(())
            previous, self.learning = self.learning, Learning(self.context, self.view, learner)
            self.learner = learner
            for destination in self.destinations if settings.learner is old.learner else ():
                table = previous.call(previous.table, destination)
                self.learning.call(self.learner.restore, destination, table or {})
        self.sender.keys = Keys(settings.keys)
        self.circuits.configure(settings.circuits)
        self._timers.hurry()
        self.neighbors.review_timing()
        self.sessions.introduce_again()
        self.compare_learners()
        self.routes.reconsider_all()
        self.prefixes.refilter()
        self.steering.tidy(reloaded=True)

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

    def on_traffic(self, interface: str, address: str | None = None) -> None:
        """A data packet has left for a neighbour that the meter watches."""
        self.neighbors.on_traffic(interface, address)

    def recover(self, gateways: Iterable[tuple[str, str]] = (), promise: float = 0.0) -> None:
        """A predecessor died here. Neighbours may still forward to us on the strength of its word.

        So we take no next hops until they have timed it out, or every link has a new session.
        A LAN needs one with each of the `gateways` (interface, address): all who may have been its
        neighbours there. Meanwhile the routes that it left in the kernel serve our own traffic.
        `promise` is its `longest_promise`, if known, since it may have had slower timers.
        """
        self._former_gateways = list(gateways)
        self.routes.bar(max(self.neighbors.patience, promise))

    def leave(self) -> None:
        """Have the neighbours route around us, while we still forward. `stop` follows."""
        self.circuits.shutdown()
        self.routes.leaving = True
        self.steering.families.update()  # our note says so
        self.routes.reconsider_all()

    def stop(self) -> None:
        self.paused = True
        for neighbor in self._by_port.values():
            self.sender.send_now(neighbor, wire.Goodbye(wire.STOPPING))

    def probes(self) -> Iterator[Datagram]:
        """The datagrams that bear the time. Call `advance` after sending each, and then `step`.

        Sent after the step, they would count its work as the link's delay.
        """
        if not self.paused and self.now >= self.deadline:
            self._timers.note_lateness(self.now - self.deadline)
            self.deadline = math.inf  # until the step
            yield from self._timers.greet()

    def step(self) -> Effects:
        if self.paused:
            self.deadline = math.inf
        else:
            self._work()
        effects, self.context.effects = self.context.effects, Effects()
        return effects

    def _work(self) -> None:
        now = self.now
        self.context.effects.datagrams += self.probes()
        if is_due := now >= self._timers.deadline:
            self._run_timers()
        if is_due or now >= self.neighbors.check_at:
            self.neighbors.check()
        if now >= self.neighbors.handshakes.deadline:
            self.neighbors.handshakes.on_timer(self._by_port)
        if now >= self.circuits.deadline:
            self.circuits.on_timer()
        self.prefixes.digest()
        self.pins.ask_guards()
        self.steering.settle()
        has_backlog = self.routes.settle()
        self.steering.last_resort.tell_changes(self.context.effects.routes)
        self.prefixes.settle()
        self.pins.settle()
        self.sessions.flush()
        self._timers.plan(self.learning.interval, self.learning.has_work)
        self.deadline = min(
            self._timers.deadline,
            self.sessions.flush_at,
            self.neighbors.check_at,
            self.neighbors.handshakes.deadline,
            now + BATCH * (not has_backlog) if self.routes.stale else self.routes.deadline,
            self.circuits.deadline,
            now if self.prefixes.is_busy else math.inf,
        )

    # Wiring

    def _dispatch(
        self, neighbor: Neighbor, header: Header, messages: list[Message], size: int, arrived: float
    ) -> None:
        port, received = neighbor.port, self.context.counters.received
        states: list[State] = []
        for_learner: list[Message] = []
        for message in messages:
            received[type(message)] += 1
            if isinstance(message, wire.Hello):
                self.routes.on_hold(neighbor)
            elif (code := KIND_OF[type(message)].code) in wire.LEARNER_CODES:
                for_learner.append(message)
            elif code in wire.CIRCUIT_CODES:
                self.circuits.on_message(port, message)
            elif isinstance(message, State):
                states.append(message)
            elif isinstance(message, wire.Ack):
                neighbor.on_ack(message.counter)
            elif isinstance(message, wire.Probe):
                neighbor.responder.on_probe(arrived, message)
            elif isinstance(message, wire.ProbeReply):
                neighbor.gauge.on_reply(arrived, message)
            elif isinstance(message, wire.Report):
                self._on_report(neighbor, message, arrived)
            elif isinstance(message, wire.Mtu):
                neighbor.gauge.on_mtu(message.bytes)
            elif isinstance(message, Reluctance):
                self.steering.last_resort.hear(port, message)
            elif isinstance(message, wire.Test):
                if result := neighbor.responder.on_test(
                    arrived, message, packet_size(neighbor, size)
                ):
                    neighbor.channel.queue(result, False)
            elif isinstance(message, wire.TrainResult):
                neighbor.gauge.on_train(arrived, message)
            elif isinstance(message, wire.Goodbye):
                self.neighbors.on_goodbye(neighbor, message)
                return
        if states:
            self.sessions.take(neighbor, header.counter, states, size)
            if any(isinstance(state, wire.About) for state in states):
                self.compare_learners()
            if self.routes.barred_until:
                self._unbar_if_all_met()
        if for_learner and self.sessions.shares_learner(neighbor):  # as the states may have said
            for message in for_learner:
                self.learning.call(self.learner.on_message, port, message)

    def _on_report(self, neighbor: Neighbor, report: wire.Report, arrived: float) -> None:
        reluctance = neighbor.their_reluctance
        neighbor.on_report(arrived, report)
        if neighbor.their_reluctance != reluctance:
            self.steering.last_resort.review_links()
        state = neighbor.gauge.estimate, neighbor.their_reluctance
        if state != neighbor.last_told:
            neighbor.last_told = state
            self.context.link_changed(neighbor.port)

    def compare_learners(self) -> None:
        foreign = self.sessions.foreign_learners()
        if bool(foreign) != self.learning.mixed:
            self.learning.mixed = bool(foreign)
            self.routes.reconsider_all()
            if foreign:
                self.context.warn("mixed_learners", foreign[0])

    def _run_timers(self) -> None:
        due = self._timers.run()
        if due.learner:
            self.learning.call(self.learner.on_tick)
        if due.tidying:
            self.prefixes.tidy()
            self.steering.tidy()
            self.sessions.tidy()
            if any(each.last_resort for each in self.neighbors.interfaces.values()):
                self.neighbors.attention.long_holds_spread = not self.steering.families.outdated()
                self.neighbors.review_timing()

    def _wish(self, destination: int) -> Mapping[Port, float]:
        wish = self.learning.wish(destination)
        if pinned := self.routes.guards[destination].pinned:  # they are hops without a share
            usable = [port for port in self.view.distances(destination) if port in pinned]
            wish = dict.fromkeys(usable, TOEHOLD * max(wish.values())) | dict(wish)
        return self.steering.amend(destination, wish)

    def _keeps_origin(self, destination: int) -> bool:
        return self.steering.origins.is_pinned(destination)

    def _on_reachable(self, destination: int, reachable: bool) -> None:
        self.prefixes.set_reachable(destination, reachable)
        if not reachable:
            self.learning.call(self.learner.on_destination_lost, destination)

    def _unbar_if_all_met(self) -> None:
        if self._former_gateways is None:
            return
        interfaces = self.neighbors.interfaces
        gateways = [each for each in self._former_gateways if each[0] in interfaces]
        if self.routes.barred_for() and self.sessions.has_met(interfaces, gateways):
            self.routes.barred_until = 0.0
            self.routes.reconsider_all()

    def _on_up(self, neighbor: Neighbor) -> None:
        # A neighbour unheard since our planned restart may have crashed and risen meanwhile. Our
        # old neighbours warned it of our silence, but this new one could lead it back to us.
        for port in [port for port, each in self._by_port.items() if each.is_only_remembered]:
            self.steering.screen.withheld.pop(port, None)
            self.routes.distrust(port)
        self.sessions.tell_all(neighbor)
        self.steering.last_resort.review_links()

    def _on_doubt(self, neighbor: Neighbor) -> None:
        self.routes.on_doubt(neighbor)
        self.context.link_changed(neighbor.port)

    def _on_down(self, port: Port, forwards_until: float) -> None:
        self.routes.on_port_down(port, forwards_until)
        self.steering.on_port_down(port)
        self.learning.call(self.learner.on_port_down, port)
        self.circuits.on_port_down(port)
        self.compare_learners()
