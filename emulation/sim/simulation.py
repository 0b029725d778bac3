"""The event loop, the faults, and questions about the routes."""

import heapq
import itertools
import math
import socket
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from ipaddress import IPv4Address, IPv4Network
from random import Random
from typing import Any

from emulation.errors import InputError
from emulation.sim import inputs, ospf, paths, tables
from emulation.sim.fluid import Flow, Fluid
from emulation.sim.network import HEADERS, PACKET_BYTES, STEP, Host, Wire
from emulation.sim.tables import TableRow
from emulation.sim.transfers import Transfer
from emulation.topology.links import as_mesh
from emulation.topology.model import Demands
from protocol import learners, node, snapshot
from protocol.neighbors.attention import TRICKLE
from protocol.router import Router
from protocol.settings import Settings
from protocol.shared.effects import Datagram, Effects, Notice, Writes
from protocol.steering.last_resort import EVERYTHING
from protocol.wire.prefixes import pack

FIRST_ID = int(IPv4Address("10.0.0.1"))
PROCESSING = 0.0002  # seconds from one router's send to the next one's reaction
START_UP = 0.3  # seconds that a process takes to start
SETTLING = 2.0
OVERTAKEN = 0.06  # seconds by which a reordered datagram is late: a little over a hello
SAMPLES_PER_ROUTER = 20  # packets a second that are followed for learners that sample


class Simulation:
    """`loss`, `repeats`, `jitter` (seconds) and `reorder` afflict control packets on every link.

    `reorder` is the share of them that a later one overtakes. With `physical`, links are ports
    whose driver reports their true rate, and have no shaper.
    The links among the routers of `lan` share one interface, and keep their carrier when cut.
    Other keywords are fields of `protocol.settings.Settings`, as are `overrides`, by router.
    """

    def __init__(
        self,
        topology: inputs.Network,
        algorithm: inputs.Algorithm = learners.DEFAULT,
        params: inputs.Params = None,
        seed: int = 1,
        loss: float = 0.0,
        jitter: float = 0.0,
        repeats: float = 0.0,
        lan: Collection[str] = (),
        overrides: Mapping[str, Mapping[str, Any]] | None = None,
        reorder: float = 0.0,
        physical: bool = False,
        **settings: Any,
    ) -> None:
        topology, on_lan = as_mesh(inputs.network(topology))
        lan = on_lan.union(lan)
        self.topology = topology
        self.now = 0.0
        self.loss, self.jitter, self.repeats, self.reorder = loss, jitter, repeats, reorder
        self.write_lag = 0.0  # seconds by which the writes that follow a step's datagrams do so
        self.flow = Flow()
        self.notices: dict[tuple[str, str], Notice] = {}  # the latest, by router and topic
        self.after_event: Callable[[str], None] | None = None
        self.changed: set[int] = set()  # the destinations whose routes the latest event wrote
        self._rng = Random(seed := inputs.plain(seed))
        if algorithm in ospf.NAMES:
            settings = {"loop_guard": False, **settings}
        self._settings, self._overrides = inputs.settings(settings), overrides or {}
        self._events: list[tuple[float, int, Callable[..., None], tuple[Any, ...]]] = []
        self._order = itertools.count()
        self.hosts = {
            name: Host(name, FIRST_ID + index, self._rng.uniform(0, 1e4), self._clock)
            for index, name in enumerate(topology.routers)
        }
        self.ids = {name: host.id for name, host in self.hosts.items()}
        self.wires: list[Wire] = []
        for index, link in enumerate(topology.links):
            a, b = self.hosts[link.a], self.hosts[link.b]
            for sender, receiver in ((a, b), (b, a)):
                wire = Wire(link, sender, receiver, f"eth{index}", link.rate, link.delay)
                wire.loss, wire.on_lan = link.loss, link.a in lan and link.b in lan
                wire.is_physical = physical or link.unshaped
                sender.wires[wire.interface] = wire
                self.wires.append(wire)
        self._learner, self._params = inputs.learner_for(topology, self.wires, algorithm, params)
        self._fluid = Fluid(self.wires, Random(seed))
        self._starting: set[Host] = set()
        for host in self.hosts.values():
            self._boot(host)
        self._at(STEP, self._move_traffic)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        for host in self.hosts.values():
            host.wires = {}
        for wire in self.wires:
            wire.sender.wires[wire.interface] = wire

    @property
    def routers(self) -> dict[str, Router]:
        """Those that are running."""
        return {name: host.router for name, host in self.hosts.items() if host.router}

    def address(self, name: str) -> IPv4Address:
        return self._host(name).address

    def run(self, seconds: float) -> None:
        end = self.now + inputs.duration(seconds)
        while self._events and self._events[0][0] <= end:
            self.now, _, action, arguments = heapq.heappop(self._events)
            action(*arguments)
        self.now = end

    @contextmanager
    def acting(self, name: str) -> Iterator[Router]:
        """Call into a router. Its effects are carried out afterwards."""
        host = self._host(name)
        if host.router is None:
            raise InputError(f"router {name} is not running")
        host.router.advance(self.now + host.clock_offset)
        yield host.router
        self._step(host, host.router)

    def set_demands(self, demands: Demands) -> None:
        checked: dict[Host, dict[Host, float]] = {}
        for (source, destination), rate in inputs.rates(demands).items():
            if rate and source != destination:
                checked.setdefault(self._host(destination), {})[self._host(source)] = rate
        self._fluid.demands = checked

    def start_transfer(self, source: str, destination: str, limit: float = math.inf) -> Transfer:
        """An endless TCP transfer of at most `limit` bit/s. The result shows its rate and path."""
        ends = self._host(source), self._host(destination)
        ports = self._rng.randrange(1024, 65536), 5201
        flow = node.Flow(ends[0].address.packed, ends[1].address.packed, socket.IPPROTO_TCP, *ports)
        transfer = Transfer(*ends, flow, float(limit))
        self._fluid.transfers.append(transfer)
        return transfer

    def stop_transfer(self, transfer: Transfer) -> None:
        self._fluid.transfers.remove(transfer)

    # Faults, named as in the lab

    def link_down(self, a: str, b: str) -> None:
        for wire in self._between(a, b) + self._between(b, a):
            if wire.on_lan:
                wire.loss = 1.0
                continue
            wire.up, wire.cuts = False, wire.cuts + 1
            if wire.sender.router is None:
                wire.sender.purge(wire.interface)
        self._show_interfaces(a, b)

    def link_up(self, a: str, b: str) -> None:
        """Repairs every fault of the link."""
        for wire in self._between(a, b) + self._between(b, a):
            wire.up, wire.loss, wire.drop_over = True, wire.link.loss, None
            wire.rate, wire.delay = wire.link.rate, wire.link.delay
        self._show_interfaces(a, b)

    def blackhole(self, a: str, b: str, both: bool = True) -> None:
        for wire in self._between(a, b) + self._between(b, a) * both:
            wire.loss = 1.0

    def degrade(
        self,
        a: str,
        b: str,
        rate: float | None = None,
        loss: float | None = None,
        delay: float | None = None,
        drop_over: int | None = None,
        both: bool = True,
    ) -> None:
        changes = inputs.degradation(rate=rate, loss=loss, delay=delay, drop_over=drop_over)
        for wire in self._between(a, b) + self._between(b, a) * both:
            vars(wire).update(changes)
        self._show_interfaces(a, b)

    def stall(self, a: str, b: str, seconds: float) -> None:
        """The link holds its datagrams up, as a radio does during a scan, and loses none."""
        for wire in self._between(a, b) + self._between(b, a):
            wire.stalled_until = self.now + seconds

    def freeze(self, name: str, seconds: float) -> None:
        """The daemon gets no CPU, while its kernel forwards and queues its datagrams."""
        self._host(name).frozen_until = self.now + seconds

    def drain(self, name: str, *towards: str) -> None:
        """The links to these neighbours, or else the whole router."""
        interfaces = [wire.interface for other in towards for wire in self._between(name, other)]
        with self.acting(name) as router:
            router.drain(router.steering.last_resort.drained.union(interfaces or [EVERYTHING]))

    def undrain(self, name: str) -> None:
        with self.acting(name) as router:
            router.drain(())

    def kill(self, name: str) -> None:
        host = self._host(name)
        host.router = host.unwritten = None

    def restart(self, name: str, takes: float = START_UP) -> None:
        """A planned restart if it is running, and otherwise a start from nothing."""
        host, saved = self._host(name), None
        if host.router:
            with self.acting(name) as router:
                saved = self._pause(host, router)
            host.router = None
        if host not in self._starting:
            self._starting.add(host)
            self._at(self.now + takes, self._boot, host, saved)

    def restart_with_notice(self, name: str, takes: float) -> None:
        """As the daemon does it. A restart that outlasts the guard's usual wait needs this."""
        host = self._host(name)
        if host.router is None:
            self.restart(name)
            return
        with self.acting(name) as router:
            snapshot.announce_pause(router)
        self._restart_once_known(host, router, takes, self.now + snapshot.NOTICE)

    # Questions

    def next_hops(self, name: str, destination: str) -> dict[str, float]:
        shares: dict[str, float] = {}
        for wire, share in self._host(name).forwarding(self._host(destination).id).items():
            shares[wire.receiver.name] = shares.get(wire.receiver.name, 0.0) + share
        return shares

    def find_cycle(
        self, destinations: set[int] | None = None, start: str | None = None
    ) -> list[str] | None:
        """Routers whose installed hops, backups included, form a cycle over links with carrier."""
        hosts = [self.hosts[start]] if start else self.hosts.values()
        if destinations is None:
            destinations = {destination for host in hosts for destination in host.routes}
        return next(filter(None, (paths.find_cycle(hosts, each) for each in destinations)), None)

    def unreachable_pairs(self) -> list[tuple[str, str]]:
        """Running routers of which some packets from the first would not reach the second."""
        return paths.unreachable_pairs(self.hosts.values())

    def tables(self) -> list[TableRow]:
        """Every number in every learner's table now."""
        return list(tables.rows(self.hosts.values(), self.now))

    def record_tables(self, seconds: float, every: float = 1.0) -> list[TableRow]:
        """Run for `seconds`, and return the tables as they were at the end of each interval."""
        rows = []
        for interval in tables.intervals(seconds, every):
            self.run(interval)
            rows += self.tables()
        return rows

    # The machinery

    def _clock(self) -> float:
        return self.now

    def _host(self, name: str) -> Host:
        if name not in self.hosts:
            raise InputError(f"{self.topology.name} has no router {name!r}")
        return self.hosts[name]

    def _between(self, a: str, b: str) -> list[Wire]:
        wires = [wire for wire in self._host(a).wires.values() if wire.receiver is self._host(b)]
        if not wires:
            raise InputError(f"{self.topology.name} has no link between {a} and {b}")
        return wires

    def _show_interfaces(self, *names: str) -> None:
        for name in names:
            if self.hosts[name].router:
                with self.acting(name) as router:
                    router.set_interfaces(self.hosts[name].interfaces(), carrier_lost=True)

    def _at(self, time: float, action: Callable[..., None], *arguments: object) -> None:
        heapq.heappush(self._events, (time, next(self._order), action, arguments))

    def _restart_once_known(self, host: Host, router: Router, takes: float, limit: float) -> None:
        if host.router is not router:
            return
        if self.now >= limit or snapshot.pause_is_known(router):
            self.restart(host.name, takes)
        else:
            self._at(self.now + STEP, self._restart_once_known, host, router, takes, limit)

    def _boot(self, host: Host, saved: snapshot.Snapshot | None = None) -> None:
        self._starting.discard(host)
        settings = {**self._settings, **self._overrides.get(host.name, {})}
        host.router = self._new_router(host, settings, Random(self._rng.getrandbits(64)))
        host.wake_at, host.pins, host.unread, host.watched = float("inf"), {}, [], {}
        self._at(self.now + SETTLING, self._sweep, host, host.router)
        with self.acting(host.name) as router:
            router.set_interfaces(host.interfaces())
            if saved or self.now:  # only the first start has no predecessor
                self._take_over(host, router, saved)
            router.announce([pack(IPv4Network(host.address))])

    # These five are all that differs for another version of the protocol's code.

    def _new_router(self, host: Host, settings: Mapping[str, Any], rng: Random) -> Router:
        if "hello" in settings:  # as in a config file, it then holds on idle links too
            settings = {"idle_hello": settings["hello"], **settings}
        told = Settings(host.id, self._learner, self._params, **settings)
        return Router(told, host, self.now + host.clock_offset, rng)

    def _effects_of_step(self, router: Router) -> Effects:
        return router.step()

    def _pause(self, host: Host, router: Router) -> snapshot.Snapshot:
        return snapshot.pause(router)

    def _take_over(self, host: Host, router: Router, saved: snapshot.Snapshot | None) -> None:
        if saved:
            snapshot.resume(router, saved)
        else:
            wires = host.wires.values()  # a real kernel has their far ends in its neighbour cache
            router.recover((wire.shown_as, wire.receiver.link_local) for wire in wires)

    def _is_recovering(self, host: Host, router: Router) -> bool:
        return bool(router.routes.barred_for())

    def _sweep(self, host: Host, router: Router) -> None:
        """Remove what an earlier process left and this one has not claimed."""
        if host.router is router and self._is_recovering(host, router):
            self._at(self.now + SETTLING, self._sweep, host, router)
        elif host.router is router:
            guards = router.routes.guards.items()
            host.routes = {d: guard.installed for d, guard in guards if guard.installed}
            host.prefixes = dict(router.prefixes.chosen)

    def _wake(self, host: Host) -> None:
        if self.now == host.wake_at < host.frozen_until:
            host.wake_at = host.frozen_until
            self._at(host.wake_at, self._wake, host)
        elif host.router and self.now == host.wake_at:
            host.wake_at = float("inf")
            # Rounding must not leave the router's clock just short of its deadline.
            host.router.advance(self.now + host.clock_offset + 1e-9)
            self._step(host, host.router)

    def _deliver(self, wire: Wire, datagram: Datagram) -> None:
        host = wire.receiver
        if host.router and wire.up:
            host.unread.append((wire.shown_as, datagram, self.now))
            if self.now >= host.frozen_until:
                host.router.advance(self.now + host.clock_offset)
                self._step(host, host.router)

    def _step(self, host: Host, router: Router) -> None:
        self._finish_writing(host)
        unread, host.unread = host.unread, []
        for interface, datagram, arrived in unread:
            age = [self.now - arrived] if arrived < self.now else []  # the first release takes none
            router.receive(interface, datagram.source, datagram.data, *age)
        effects = self._effects_of_step(router)
        before, host.unwritten = effects.writes()
        self._write(host, before)
        for notice in effects.notices:
            if notice.error:
                raise notice.error
            self.notices[host.name, notice.topic] = notice
        for datagram in effects.datagrams:
            for wire in host.wires_to(datagram.interface, datagram.address):
                self._transmit(wire, datagram)
        wake_at = max(router.deadline - host.clock_offset, self.now)
        if wake_at < host.wake_at:
            host.wake_at = wake_at
            self._at(wake_at, self._wake, host)
        if host.unwritten and self.write_lag:
            self._at(self.now + self.write_lag, self._finish_writing, host)
        else:
            self._finish_writing(host)
        if self.after_event and not (effects.routes or effects.prefixes):
            self.changed = set()
            self.after_event(host.name)

    def _finish_writing(self, host: Host) -> None:
        writes, host.unwritten = host.unwritten, None
        self._write(host, writes)

    def _write(self, host: Host, writes: Writes | None) -> None:
        if writes:
            host.write(writes)
            if self.after_event:
                self.changed = {*writes.routes, *(int.from_bytes(f.target) for f in writes.pins)}
                self.after_event(host.name)

    def _transmit(self, wire: Wire, datagram: Datagram) -> None:
        random, size = self._rng.random, HEADERS + len(datagram.data)
        passes = wire.up * (1 - wire.overflow) * wire.survives(size) * (1 - self.loss)
        for _ in range(1 + (random() < self.repeats)):
            if random() < passes:
                delay = PROCESSING + wire.delay + wire.wait(self.now, size)
                delay += OVERTAKEN if self.reorder and random() < self.reorder else 0.0
                self._at(self.now + delay + self.jitter * random(), self._deliver, wire, datagram)

    def _move_traffic(self) -> None:
        self._at(self.now + STEP, self._move_traffic)
        if (
            self._fluid.demands
            or self._fluid.transfers
            or self.flow.offered
            or any(w.before is not w.totals for w in self.wires)
        ):
            self.flow = self._fluid.step()
            for wire in self.wires:
                if wire.offered and wire.sender.watched and self.now >= wire.sender.frozen_until:
                    self._show_traffic(wire)
        if self._fluid.demands and self._learner.samples_packets:
            rates = {(d, s): r for d, rs in self._fluid.demands.items() for s, r in rs.items()}
            count = round(SAMPLES_PER_ROUTER * STEP * len(self.hosts))
            for destination, source in self._rng.choices(
                list(rates), list(rates.values()), k=count
            ):
                for wire in self._fluid.sample(destination, source):
                    self._show_packet(wire, source.id, destination.id)

    def _show_traffic(self, wire: Wire) -> None:
        address, packets = wire.receiver.link_local, wire.offered * STEP / 8 / PACKET_BYTES
        is_watched = address in wire.sender.watched.get(wire.shown_as, ())
        if wire.sender.router and is_watched and (count := int(packets + self._rng.random())):
            with self.acting(wire.sender.name) as router:
                for _ in range(min(count, 2 * TRICKLE)):
                    router.on_traffic(wire.shown_as, address)

    def _show_packet(self, wire: Wire, source: int, destination: int) -> None:
        if wire.sender.router:
            with self.acting(wire.sender.name) as router:
                for port in router.ports:
                    if wire.sender.wire_to(port) is wire:
                        router.on_packet(source, destination, port)
