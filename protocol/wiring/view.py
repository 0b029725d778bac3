"""A router as its learner and its circuits see it."""

from collections.abc import Collection, Iterable, Mapping
from ipaddress import IPv4Address, IPv6Address, ip_address
from random import Random

from protocol.links.interface import Meter
from protocol.neighbors.neighbor import Neighbor
from protocol.neighbors.sender import Sender
from protocol.node import Flow, Port
from protocol.prefixes.table import PrefixTable
from protocol.routes.pins import Pins
from protocol.routes.table import RouteTable
from protocol.shared.context import Context
from protocol.steering.steering import Steering
from protocol.wire.codec import KIND_OF, Message
from protocol.wire.messages import LEARNER_CODES, USES_YOU
from protocol.wiring.timers import BATCH

LEARNER_SHARE = 0.05  # of a link's capacity, at most, for a learner's messages
LEAST_ALLOWANCE = 100.0  # bytes a second, so that a link that is too slow can still say so
SAMPLES = 160  # packets a second from a link whose flows a learner looks at

_NO_PORTS: Mapping[Port, int] = {}


class View:
    """The implementation of `Node`, which documents each member."""

    def __init__(
        self,
        context: Context,
        neighbors: Mapping[Port, Neighbor],
        routes: RouteTable,
        prefixes: PrefixTable,
        sender: Sender,
        steering: Steering,
        pins: Pins,
        meter: Meter,
    ) -> None:
        self._context = context
        self._neighbors = neighbors
        self._routes = routes
        self._prefixes = prefixes
        self._sender = sender
        self._steering = steering
        self._pins = pins
        self._meter = meter
        self.id = context.settings.router_id
        self.rng: Random = context.rng
        self.ports: Collection[Port] = neighbors.keys()
        self.destinations: Collection[int] = routes.reachable.keys()

    @property
    def now(self) -> float:
        return self._context.now

    @property
    def is_starved(self) -> bool:
        return self._context.lateness.at(self.now) > BATCH

    def is_local(self, destination: int) -> bool:
        guard = self._routes.guards.get(destination)
        return guard is not None and guard.local

    def distances(self, destination: int) -> Mapping[Port, int]:
        guard = self._routes.guards.get(destination)
        if not guard or guard.local:
            return _NO_PORTS
        return self._steering.narrow(destination, guard.distances)

    def installed(self, destination: int) -> Mapping[Port, float]:
        guard = self._routes.guards.get(destination)
        installed = guard.installed if guard and guard.lost_at is None else None
        return installed.shares if installed else _NO_PORTS

    def users(self, destination: int) -> Collection[Port]:
        guard = self._routes.guards.get(destination)
        return [p for p, route in guard.heard.items() if route.flags & USES_YOU] if guard else ()

    def locate(self, address: IPv4Address | IPv6Address) -> int | None:
        return self._prefixes.locate(address)

    def send(
        self, port: Port, message: Message, *, urgent: bool = False, probe: bool = False
    ) -> None:
        neighbor = self._neighbors.get(port)
        if neighbor is None:
            return
        kind, dropped = KIND_OF[type(message)], self._context.counters.dropped
        size = kind.checked_size(message) if kind.code in LEARNER_CODES else 0
        allowance = max(port.capacity * LEARNER_SHARE / 8, LEAST_ALLOWANCE)
        if kind.code in LEARNER_CODES and not neighbor.outbound.take(self.now, allowance, size):
            dropped["learner_rate"] += 1
            port.missed += 1
        elif probe:
            self._sender.send_now(neighbor, message, probe=True)
        elif not neighbor.channel.queue(message, urgent):
            dropped["send_queue"] += 1
            port.missed += 1

    def reconsider(self, destination: int) -> None:
        if destination in self._routes.guards:
            self._routes.stale[destination] = None

    def sample(self, ports: Iterable[Port]) -> Mapping[Port, Mapping[Flow, float]] | None:
        sent = {port: self._neighbors[port].gauge.observer.load.sent for port in ports}
        strides = {port.interface: int(rate / 8 / SAMPLES) for port, rate in sent.items()}
        if (samples := self._meter.sample(strides)) is None:
            return None
        found = {}
        for port, rate in sent.items():
            if (flows := samples.get(port.interface)) is not None:
                scale = rate / (sum(flows.values()) or 1)
                found[port] = {
                    flow: size * scale
                    for (addresses, flow), size in flows.items()
                    if port.address in addresses
                    or not (addresses or self._is_for_other(flow, port))
                }
        return found

    def pin(self, flow: Flow, destination: int, *ports: Port) -> None:
        self._pins.wish(flow, destination, ports)

    def _is_for_other(self, flow: Flow, port: Port) -> bool:
        """A tunnel with several neighbours does not show which one a packet is for."""
        if self._neighbors[port].gauge.is_alone:
            return False
        shares = self.installed(self.locate(ip_address(flow.target)) or 0)
        here = [each for each in shares if each.interface == port.interface]
        return port is not self._pins.installed.get(
            flow, max(here, key=shares.__getitem__) if here else None
        )
