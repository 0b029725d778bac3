"""The router joined to the kernel: feed it events, carry out its effects, re-arm one timer."""

import asyncio
import logging
import math
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from random import Random

from protocol.learners.base import Learner
from protocol.learners.runner import LearnerError
from protocol.neighbors.table import UNREAD
from protocol.router import Router
from protocol.wire.prefixes import Prefix
from protocol.wiring.timers import BATCH
from routerd.circuits.service import CircuitService
from routerd.config.loading import Setup
from routerd.errors import InputError
from routerd.history.recorder import Recorder
from routerd.host import announcements, redistribution, sources
from routerd.host.forwarding import Forwarding
from routerd.host.gateway.gateways import Gateways
from routerd.host.inspector import Inspector
from routerd.host.interfaces import Interfaces
from routerd.host.packet_samples import show_packet
from routerd.kernel.monitor import Monitor
from routerd.kernel.sampler import Sampler
from routerd.kernel.sysctl import Sysctls, bucket_count
from routerd.logs import log
from routerd.transport.datagrams import Transport
from routerd.transport.endpoint import Arrival, is_calm

ADDRESS_POLL = 0.5  # seconds, as are the next three
REROUTE = 0.03
LONG_REROUTE = 0.5  # while packets wait for it
MAX_AGE = 5.0


@contextmanager
def _learner_errors() -> Iterator[None]:
    try:
        yield
    except LearnerError as error:
        raise InputError(str(error)) from None


class Engine:
    def __init__(self, setup: Setup, sysctls: Sysctls) -> None:
        self.setup = setup
        self.warnings: list[str] = []
        self._sysctls = sysctls
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = math.inf
        self._poll: asyncio.TimerHandle | None = None
        self._rerouting_until = 0.0
        self._step_is_due = False
        self._sampler: Sampler | None = None
        self._prefixes_seen = -1  # of the table's changes
        self._warnings: dict[str, list[str]] = {}  # by what they concern
        self.monitor = Monitor(
            self._on_links,
            self._on_routes,
            self.reconcile,
            self._on_qdisc,
            setup.config.kernel.table,
        )

    async def open(self) -> None:
        """Acquire everything. The router stays silent until its first step."""
        setup, links = self.setup, self.monitor.links
        await self.monitor.start()
        self._sysctls.apply(())
        self.interfaces = Interfaces(links)
        self.interfaces.traffic.on_traffic = self._on_traffic
        buckets = bucket_count(setup.settings.router_id)
        self.forwarding = Forwarding(setup.config.kernel, links, self.interfaces, buckets)
        self.forwarding.fib.unless_heard = self._sysctls.unless_heard
        self.found_routes = self.forwarding.fib.adopt()  # of an earlier run
        if not self.found_routes:  # else a foreign route may already stand in front of one of ours
            self.forwarding.fib.is_contested = self.monitor.is_contested
        self._prepare_sampler(setup)
        with _learner_errors():
            self.router = Router(setup.settings, self.interfaces, time.monotonic(), Random())
        self.history = Recorder(self.router)
        table, events = self.router.prefixes, self.history.events
        self._announcer = announcements.Announcer(setup, self.monitor, table, self._on_announced)
        self.forwarding.routes = self.router.routes
        self.gateways = Gateways(setup, self.router, self.monitor, self._on_checks, events)
        self._transport = Transport(self._on_arrivals, self._on_drop)
        self.circuits = CircuitService(
            self.router.circuits, links, setup.config.kernel.table, self.acting, self.history
        )
        self.inspector = Inspector(
            lambda: self.setup,
            self.router,
            self.interfaces,
            self.monitor,
            lambda: self.forwarding.fib.is_writing or table.is_busy,
            self._survey_now,
            self._on_tick,
        )
        self.inspector.start()
        self.survey()

    def prepare(self, setup: Setup) -> Learner | None:
        """The part of a new config that can fail. Its result is for `configure`."""
        with _learner_errors():
            learner = self.router.new_learner(setup.settings)
        self._prepare_sampler(setup)
        return learner

    def _prepare_sampler(self, setup: Setup) -> None:
        if setup.settings.learner.samples_packets and not self._sampler:
            self._sampler = Sampler(self._on_packet)

    def configure(
        self, setup: Setup, redistributed: redistribution.Found, learner: Learner | None
    ) -> None:
        self.gateways.configure(setup)
        self._announcer.configure(setup, redistributed)
        if self.monitor.watch_routes:
            self._announcer.on_routes()  # they may have changed since they were read
        with self.history.reloading(), self.acting() as router:
            router.configure(setup.settings, learner)
            self.setup = setup
            self.survey()
            self.announce()
        if self._sampler and not setup.settings.learner.samples_packets:
            self._sampler.close()
            self._sampler = None

    def close(self, keep: bool) -> None:
        """With `keep`, the kernel goes on forwarding for our successor."""
        self.router.paused = True
        for timer in filter(None, (self._timer, self._poll)):
            timer.cancel()
        self.monitor.close()
        self._announcer.close()
        self.gateways.close(keep)
        self._transport.close()
        self.interfaces.flows.close()
        self.interfaces.traffic.close()
        if self._sampler:
            self._sampler.close()
        self.circuits.close(keep)
        self.forwarding.close(keep)
        self.inspector.close(keep)

    @contextmanager
    def acting(self) -> Iterator[Router]:
        """Call into the router; its effects are carried out afterwards."""
        self.router.advance(time.monotonic())
        try:
            yield self.router
        finally:
            self._step()

    def reconcile(self) -> None:
        self.forwarding.fib.reconcile()
        self.circuits.reconcile()

    def check(self) -> None:
        """Look again at the links, and at what changes without an event: a port, a sysctl."""
        self._survey_now()
        self._announce_now()
        self.reconcile()

    def survey(self) -> None:
        interfaces = self.interfaces
        usable = interfaces.survey(self.setup)
        self.router.set_interfaces(usable)
        self._transport.listen(
            {
                (each.name, ipv6): interfaces.indexes[each.name]
                for each in usable
                for ipv6, source in ((True, each.link_local or each.ipv6), (False, each.ipv4))
                if source
            }
        )
        hellos = [each.timing.hello for each in usable if each.timing]
        self._transport.wake_for_calm(max([self.setup.settings.hello, *hellos]) > BATCH)
        self._loop.call_soon(self._check_sysctls)
        if interfaces.waiting:
            self._check_in(ADDRESS_POLL)

    def announce(self) -> None:
        table = self.router.prefixes
        self._announcer.withheld = self.gateways.withheld()
        self._announcer.update()
        self._prefixes_seen, links = table.changes, self.monitor.links.values()
        addresses, self._warnings["sources"] = sources.choose(
            self.setup.config.source, table, links
        )
        self.forwarding.fib.set_sources(addresses)
        self._warnings["families"] = self.router.steering.families.warnings()
        self._warnings["checks"] = list(self.gateways.warnings())

    @property
    def skipped(self) -> dict[Prefix, redistribution.Reason]:
        """The routes inside a `redistribute` list that are not announced."""
        return self._announcer.skipped

    def _on_announced(self, prefixes: Iterable[Prefix], borrowed: set[Prefix]) -> None:
        self.router.advance(time.monotonic())
        self.router.announce(prefixes, borrowed)
        self._step_soon()

    def _survey_now(self) -> None:
        with self.acting():
            self.survey()

    def _on_tick(self) -> None:
        """What other routers announce bears on what we do, and on our source addresses."""
        if self._prefixes_seen != self.router.prefixes.changes:
            self._announce_now()
        self._warnings["borders"] = self._announcer.borders.warnings()
        self.forwarding.flow_rules.review(self.monitor.changes)
        self._warnings["flows"] = (
            self.interfaces.flows.warnings + self.forwarding.flow_rules.warnings
        )
        self.interfaces.traffic.refresh()
        self._warnings["idle"] = self.interfaces.traffic.warnings
        if self._sysctls.forwarding_changed():
            self._check_sysctls()
        self._report()

    def _check_sysctls(self) -> None:
        if self.router.paused:
            return
        warnings = self.interfaces.warnings + self._transport.warnings
        self._warnings["links"] = warnings + self._sysctls.apply(self.interfaces.indexes)
        self._report()

    def _report(self) -> None:
        """Log each lasting warning once, when it begins."""
        warnings = [text for some in self._warnings.values() for text in some]
        warnings += self._announcer.warnings + self.inspector.warnings()
        for text in warnings:
            if text not in self.warnings:
                log.warning("%s", text, extra={"topic": text})
        self.warnings = warnings

    def _on_links(self) -> None:
        """A lost link is routed around first. The rest takes the kernel's lock, and can wait."""
        before = self.router.neighbors.interfaces.values()
        left = self.interfaces.still_up(before)
        if len(left) < len(before):
            self._rerouting_until = time.monotonic() + REROUTE
            with self.acting() as router:
                router.set_interfaces(left, carrier_lost=True)
        self._check_in(self._rerouting_until - time.monotonic())

    def _check_in(self, seconds: float) -> None:
        if self._poll:
            self._poll.cancel()
        self._poll = self._loop.call_later(seconds, self._check_unless_repairing)

    def _check_unless_repairing(self) -> None:
        if self.forwarding.is_holding and time.monotonic() < self._rerouting_until + LONG_REROUTE:
            self._check_in(REROUTE)
        else:
            self.check()

    def _on_routes(self) -> None:
        self._announcer.on_routes()

    def _announce_now(self) -> None:
        with self.acting():
            self.announce()

    def _on_checks(self) -> None:
        self._announce_now()
        self._report()

    def _on_qdisc(self) -> None:
        """A queue that now drops everything would hide traffic from the watch, so we ask."""
        self.interfaces.queues.refresh()
        with self.acting() as router:
            self.survey()
            for name in router.neighbors.interfaces:
                router.on_traffic(name)
        self.circuits.reconcile()

    def _on_arrivals(self, arrivals: list[Arrival]) -> None:
        self.router.advance(time.monotonic())
        wall_clock = time.time()  # which may have been stepped
        behind = set()
        for interface, data, (address, on_link, arrived_at, after_overflow) in arrivals:
            age = wall_clock - arrived_at
            if after_overflow or (age > UNREAD and not is_calm(data)):
                behind.add(interface)
            if on_link and self._is_plausible(interface, address):
                self.router.receive(interface, address, data, age if 0 < age < MAX_AGE else 0.0)
            else:
                text = f"dropped a datagram from {address} on {interface}: it is not on-link"
                self._on_drop("off_link", text)
        for interface in behind:
            self.router.neighbors.on_backlog(interface)
        self._step_soon()

    def _is_plausible(self, interface: str, sender: str) -> bool:
        """Only a tunnel may lack the link-local address that IPv6 datagrams otherwise come from."""
        if ":" not in sender or sender.startswith("fe80:"):
            return True
        known = self.router.neighbors.interfaces.get(interface)
        return bool(known and known.is_tunnel)

    def _on_packet(self, index: int, _mac: bytes, source: bytes, target: bytes) -> None:
        self.router.advance(time.monotonic())
        show_packet(self.router, self.interfaces.names.get(index), source, target)
        self._step_soon()

    def _on_traffic(self, index: int, address: str | None) -> None:
        self.router.advance(time.monotonic())
        self.router.on_traffic(self.interfaces.names.get(index, ""), address)
        self._step_soon()

    def _on_drop(self, reason: str, text: str) -> None:
        self.router.context.counters.dropped[reason] += 1
        if text:
            log.warning("%s", text, extra={"topic": reason})

    def _step_soon(self) -> None:
        """After the other sockets that are ready, so that one step answers them all."""
        if not self._step_is_due:
            self._step_is_due = True
            self._loop.call_soon(self._step_now)

    def _on_timer(self) -> None:
        self._timer_at, self._step_is_due = math.inf, True
        self._transport.read_calm()
        self._step_now()
        self.inspector.tick_early(BATCH)

    def _step_now(self) -> None:
        self._step_is_due = False
        self.router.advance(time.monotonic())
        self._step()

    def _step(self) -> None:
        router = self.router
        for datagram in router.probes():
            self._transport.send(datagram)
            router.advance(time.monotonic())
        effects = router.step()
        # First, so that no failure below can leave us without a timer. An earlier one may stand:
        # waking for nothing is cheaper than re-arming after each datagram.
        if router.deadline < self._timer_at:
            if self._timer:
                self._timer.cancel()
            self._timer_at = router.deadline
            self._timer = self._loop.call_later(router.deadline - time.monotonic(), self._on_timer)
        self.gateways.add_halves(effects.prefixes)
        if self.inspector.endpoints.ends and (effects.routes or effects.prefixes):
            self.inspector.endpoints.protect(router)
        before, after = effects.writes()
        if before:
            self.forwarding.apply(before)
        self.circuits.flush()
        for datagram in effects.datagrams:
            self._transport.send(datagram)
        if after:
            self.forwarding.apply(after)
        self.history.take(effects)
        for notice in effects.notices:
            level = logging.WARNING if notice.warning else logging.INFO
            log.log(level, "%s", notice.text, exc_info=notice.error, extra={"topic": notice.topic})
