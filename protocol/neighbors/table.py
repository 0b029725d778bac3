"""The live neighbours: who may become one, whose datagrams count, and when one is gone."""

import math
from collections.abc import Callable, Iterable
from functools import partial

from protocol.ids import dotted, duplicate_id_text, is_router
from protocol.links.estimate import Gauge
from protocol.links.interface import Interface, Meter
from protocol.neighbors.attention import Attention
from protocol.neighbors.damping import Damping
from protocol.neighbors.handshake import Handshakes
from protocol.neighbors.liveness import MAX_GRACE, USUAL_HOLD, Liveness, State
from protocol.neighbors.neighbor import Neighbor
from protocol.neighbors.pace import Need, Pace
from protocol.neighbors.sender import Sender
from protocol.neighbors.window import Window
from protocol.node import Port
from protocol.shared.bucket import Bucket
from protocol.shared.context import Context
from protocol.wire.codec import Header, Message, Rejected, decode_blocks, decode_header
from protocol.wire.messages import POLL, STOPPING, TIMED_OUT, Goodbye, Hello

UNREAD = 0.1  # seconds of our own lateness, from which a gap may show in two reports
STRANGER_RATE = 200  # datagrams a second on one interface from outside any session


class NeighborTable:
    def __init__(
        self,
        context: Context,
        sender: Sender,
        meter: Meter,
        on_up: Callable[[Neighbor], None],
        on_down: Callable[[Port, float], None],
        on_doubt: Callable[[Neighbor], None],
        by_port: dict[Port, Neighbor],
    ) -> None:
        self._context = context
        self._sender = sender
        self._meter = meter
        self._on_up = on_up
        self._on_down = on_down  # also gets the time until which it may still forward to us
        self._on_doubt = on_doubt  # it has begun or ended
        self.by_port = by_port
        self.interfaces: dict[str, Interface] = {}
        self.handshakes = Handshakes(context, sender)
        self.attention = Attention(context, by_port, meter)
        self.check_at = math.inf
        self._by_address: dict[tuple[str, str], Neighbor] = {}
        self._timed_out: dict[tuple[str, str], Neighbor] = {}  # they may prove to have been late
        self._strangers: dict[str, Bucket] = {}
        self._damping = Damping()
        self._two_ports: set[Port] = set()

    @property
    def patience(self) -> float:
        """The longest that a neighbour may go on believing in us without hearing from us."""
        kinds = [(None, 0), *((i.timing, i.last_resort) for i in self.interfaces.values())]
        timings = (self.attention.timing(*kind, surely=True) for kind in kinds)
        holds = (
            each.hello * each.multiplier + max(MAX_GRACE, 0 if each.is_fixed else each.idle_hello)
            for each in timings
        )
        return max(USUAL_HOLD, *holds) + MAX_GRACE

    @property
    def longest_promise(self) -> float:
        """Like `patience`, but counting what older timers or a predecessor have asked for."""
        now = self._context.now
        ends = (self._forwards_until(each, "timeout") for each in self.by_port.values())
        return max([self.patience, *(end - now for end in ends)])

    def set_interfaces(self, interfaces: Iterable[Interface], carrier_lost: bool) -> None:
        before, self.interfaces = self.interfaces, {each.name: each for each in interfaces}
        for name in [name for name in before if name not in self.interfaces]:
            self.handshakes.close(name)
            del self._strangers[name]
            self._damping.carrier_lost(name, self._context.now)
        for neighbor in list(self.by_port.values()):
            port, old = neighbor.port, neighbor.interface
            new = self.interfaces.get(old.name)
            if new is None or _terms(new, port.address) != _terms(old, port.address):
                self.drop(neighbor, "link_down", it_knows=carrier_lost)
            elif new != old:
                neighbor.interface = new
                neighbor.gauge.set_interface(new)
                neighbor.channel.about = True
                self.attend(neighbor)
        for name, interface in self.interfaces.items():
            if interface != before.get(name):
                self._strangers.setdefault(name, Bucket())
                self.handshakes.open(interface)

    def receive(
        self, name: str, address: str, data: bytes, age: float
    ) -> tuple[Neighbor, Header, list[Message]] | None:
        """The datagram's messages, if it belongs to a session. Raises Rejected."""
        context = self._context
        if name not in self.interfaces:
            return None  # it was queued before the link went down
        header, end = decode_header(data)
        neighbor = self._by_address.get((name, address))
        if neighbor and _is_from(neighbor, header):
            self._sender.keys.verify(address, data, end)
            if not header.counter:  # a late challenge, or a recording of one
                if self._strangers[name].take(context.now, STRANGER_RATE):
                    neighbor.hello_now()
                return None
            if header.counter < neighbor.window.first:  # overtaken by the first of the session
                context.counters.dropped["no_session"] += 1
                return None
            highest = neighbor.window.highest
            neighbor.window.accept(header.counter)
            rate = context.settings.limits.message_rate
            if not neighbor.inbound.take(context.now, rate):
                self._hear(neighbor, header.counter - highest, None, context.now - age)
                raise Rejected("rate_limit", f"its sender exceeds limits.message_rate ({rate}/s)")
            messages = decode_blocks(data, end)
            self._hear(neighbor, header.counter - highest, _hello_in(messages), context.now - age)
            return neighbor, header, messages
        # Verified first, so that those without the key cannot use up the strangers' allowance.
        self._sender.keys.verify(address, data, end)
        late = self._timed_out.get((name, address))
        if late and _is_from(late, header) and header.counter > late.window.highest:
            self._hear(late, header.counter - late.window.highest, None, context.now - age)
        if neighbor and not header.token and header.router == neighbor.port.router:
            # Its multicast. If it has restarted, it needs a hello of ours to begin anew.
            hello = _hello_in(decode_blocks(data, end))
            if (
                hello
                and hello.flags & POLL
                and self._strangers[name].take(context.now, STRANGER_RATE)
            ):
                neighbor.hello_now()
            return None
        if not self._strangers[name].take(context.now, STRANGER_RATE):
            raise Rejected("rate_limit", "too many datagrams from outside any session")
        messages = decode_blocks(data, end)
        neighbor = self._meet(self.interfaces[name], address, header, messages)
        return (neighbor, header, messages) if neighbor and header.counter else None

    def on_traffic(self, interface: str, address: str | None) -> None:
        """Without an address, the packet may be for any neighbour there."""
        if address is None:
            neighbors = [each for port, each in self.by_port.items() if port.interface == interface]
        else:
            neighbors = list(filter(None, [self._by_address.get((interface, address))]))
        for neighbor in neighbors:
            self.attention.on_traffic(neighbor)
            self.check_at = self._context.now

    def attend(self, neighbor: Neighbor) -> None:
        """Something has changed that the link's reports will carry or measure."""
        self.attention.attend(neighbor)
        self.check_at = self._context.now

    def review_timing(self) -> None:
        for neighbor in self.by_port.values():
            interface = neighbor.interface
            neighbor.pace.timing = self.attention.timing(interface.timing, interface.last_resort)

    def on_goodbye(self, neighbor: Neighbor, goodbye: Goodbye) -> None:
        self.drop(neighbor, "stopped" if goodbye.reason == STOPPING else "one_way")

    def excuse(self, lateness: float) -> None:
        """Our own timer ran late, which is no fault of the neighbours."""
        for neighbor in self.by_port.values():
            neighbor.liveness.excuse(self._context.now, lateness)
            if lateness > UNREAD:
                neighbor.window.excuse()

    def on_backlog(self, interface: str) -> None:
        """Datagrams that seem missing may lie unread in our sockets, or have found them full."""
        for port, neighbor in self.by_port.items():
            if port.interface == interface:
                neighbor.window.excuse()

    def check(self) -> None:
        """Poll those that are overdue, avoid those in doubt, and drop those that are down."""
        now, self.check_at = self._context.now, math.inf
        for neighbor in list(self.by_port.values()):
            liveness = neighbor.liveness
            before, was_doubted = liveness.state, liveness.is_doubted
            if liveness.must_be_asked(now, neighbor.pace.need is Need.IDLE):
                self.attention.ask(neighbor)
            round_trip = neighbor.gauge.observer.round_trip.latest
            received = partial(self._received, neighbor)
            check_at = liveness.check(now, neighbor.window, round_trip, received)
            if liveness.state is State.DOWN:
                self._sender.send_now(neighbor, Goodbye(TIMED_OUT))
                self.drop(neighbor, "timeout", it_knows=False)
                continue
            is_due = (before is State.SUSPECT) != (liveness.state is State.SUSPECT)
            if liveness.state is State.OVERDUE:
                is_due, poll_at = liveness.next_poll(now)
                check_at = min(check_at, poll_at)
            self.check_at = min(self.check_at, check_at)
            if is_due:
                neighbor.hello_now()
            if liveness.is_doubted != was_doubted:
                self.attention.wake(neighbor)
                if not was_doubted:  # it may have moved away, and others have come into range
                    self.handshakes.open(neighbor.interface)
                neighbor.gauge.observer.receipts.forget()
                neighbor.port.missed += 1
                self._on_doubt(neighbor)

    def add(
        self, interface: Interface, address: str, router: int, tokens: tuple[int, int]
    ) -> Neighbor:
        now = self._context.now
        timing = self.attention.timing(interface.timing, interface.last_resort)
        port = Port(router, interface.name, address, interface.capacity)
        # Until its first hello arrives, allow for a round trip that we have yet to measure.
        liveness = Liveness(now, MAX_GRACE / 2, timing.hello * timing.multiplier + MAX_GRACE)
        if former := self._timed_out.pop((interface.name, address), None):
            liveness.stall = former.liveness.stall
        gauge = Gauge(port, interface, now)
        neighbor = Neighbor(port, interface, *tokens, now, liveness, gauge, Pace(timing))
        self.by_port[port] = self._by_address[interface.name, address] = neighbor
        self.check_at = now
        self._context.link_changed(port)
        self._on_up(neighbor)
        for message in neighbor.report(now):
            neighbor.channel.queue(message, False)
        return neighbor

    def drop(self, neighbor: Neighbor, reason: str, it_knows: bool = True) -> None:
        context, port = self._context, neighbor.port
        del self.by_port[port], self._by_address[port.interface, port.address]
        self._two_ports.discard(port)
        self.attention.watch()
        context.counters.neighbor_losses[reason] += 1
        context.link_changed(port, lost=reason)
        if reason in ("timeout", "one_way", "link_down"):
            self._damping.flapped((port.interface, port.router), context.now)
        if reason in ("timeout", "one_way"):
            self._timed_out[port.interface, port.address] = neighbor
            if len(self._timed_out) > context.settings.limits.neighbors:
                del self._timed_out[next(iter(self._timed_out))]
        if interface := self.interfaces.get(port.interface):
            self.handshakes.open(interface)
        self._on_down(port, context.now if it_knows else self._forwards_until(neighbor, reason))

    def _forwards_until(self, neighbor: Neighbor, reason: str) -> float:
        """For one that does not know that its session is over."""
        missed_us = self._context.now + neighbor.promised + MAX_GRACE
        if reason == "restarted":
            return missed_us
        # If its daemon has died, its kernel forwards on, until its other neighbours miss it too.
        return max(missed_us, self._context.now + self.patience, neighbor.paused_until)

    def _hear(self, neighbor: Neighbor, ahead: int, hello: Hello | None, arrived: float) -> None:
        """`ahead` is how far the datagram's counter lies beyond the highest before it."""
        if neighbor.liveness.on_datagram(arrived, hello if ahead > 0 else None, ahead):
            self.check_at = self._context.now
        is_wanted = neighbor.pace.told_quiet and not neighbor.liveness.is_idle
        if is_wanted or (hello and hello.flags & POLL):
            neighbor.hello_now()

    def _received(self, neighbor: Neighbor) -> float:
        """Bytes that can only have come from it."""
        return self._meter.received(neighbor.port.interface).bytes if neighbor.gauge.is_alone else 0

    def _meet(
        self, interface: Interface, address: str, header: Header, messages: list[Message]
    ) -> Neighbor | None:
        context, name = self._context, interface.name
        old = self._by_address.get((name, address))
        hello = _hello_in(messages)
        if hello is None and not header.counter:
            raise Rejected("no_session", "it is from a router that is not our neighbour")
        if not self._may_meet(interface, address, header.router, old):
            return None
        flags = hello.flags if hello else 0
        token = self.handshakes.on_stranger(name, address, header, flags, old is not None)
        if token is None:
            if header.counter:
                context.counters.dropped["no_session"] += 1
            return None
        for other in list(self.by_port.values()):
            if other is old or (other.port.interface, other.port.router) == (name, header.router):
                self.drop(other, "restarted", it_knows=False)  # its kernel keeps the old routes
        neighbor = self.add(interface, address, header.router, (token, header.token))
        neighbor.window = Window(header.counter)
        if hello and header.counter:
            self._hear(neighbor, 1, hello, context.now)
        return neighbor

    def _may_meet(self, interface: Interface, address: str, router: int, old: object) -> bool:
        context, name = self._context, interface.name
        if not is_router(router):
            raise Rejected("nonsense", f"{dotted(router)} is not a router id")
        if router == context.settings.router_id:
            if any(address == own.source_for(address) for own in self.interfaces.values()):
                return False  # two of our own interfaces share a LAN
            raise Rejected("duplicate_id", duplicate_id_text(router, f"on {name}"))
        for port in self.by_port:
            if (port.interface, port.router) == (name, router) and port.address != address:
                if _preference(address) == _preference(port.address):
                    self._note_second_port(interface, port, address)
                    return False
                if _preference(address) < _preference(port.address):
                    return False
        limit = context.settings.limits.neighbors
        if old is None and len(self.by_port) >= limit:
            raise Rejected("neighbor_limit", f"limits.neighbors ({limit}) is reached")
        if wait := self._damping.wait((name, router), context.now):
            raise Rejected("damped", f"the link is flapping, and held down for {wait:.1f} s more")
        return True

    def _note_second_port(self, interface: Interface, port: Port, address: str) -> None:
        """On a LAN, two routers with one id would hear each other, and warn of it themselves."""
        if interface.is_tunnel:
            raise Rejected("duplicate_id", duplicate_id_text(port.router, f"at {port.address}"))
        if port not in self._two_ports:
            self._two_ports.add(port)
            who = self._context.who(port.router)
            text = f"neighbour {who} on {port.interface} also sends from {address}"
            advice = (
                "that address is ignored while the first works; "
                "if it belongs to another router, change that router's router_id"
            )
            self._context.inform("neighbor", f"{text}: {advice}")


def _hello_in(messages: list[Message]) -> Hello | None:
    for message in messages:
        if type(message) is Hello:
            return message
    return None


def _is_from(neighbor: Neighbor, header: Header) -> bool:
    return header[:3] == (neighbor.port.router, neighbor.their_token, neighbor.token)


def _terms(interface: Interface, address: str) -> object:
    """What a session depends on, and must start again to change."""
    return interface.source_for(address), interface.families_to(address)


def _preference(address: str) -> int:
    """A link-local session replaces any other with that router, and one over IPv6 one over IPv4."""
    return (":" in address) + address.startswith("fe80:")
