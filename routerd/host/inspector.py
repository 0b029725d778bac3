"""Watches the rest of the host for what would stop our traffic, acts on it, and words the warnings.

Each diagnosis is in a file of its own. This one says when each is made, mostly in a thread.
It ticks quickly for a while after anything has changed, and otherwise rarely.
"""

import asyncio
import time
from collections import Counter
from collections.abc import Callable

from protocol.router import Router
from protocol.wire.prefixes import Prefix
from routerd.config.loading import Setup
from routerd.host import endpoints, exits, management, privileges, tunnels, unused_routes, usability
from routerd.host.aggregates import Aggregates, Host
from routerd.host.firewall import legacy, nftables
from routerd.host.firewall.diagnosis import Diagnosis, diagnose
from routerd.host.firewall.rules import Table
from routerd.host.interfaces import Interfaces
from routerd.host.slices import slices
from routerd.host.watch import Watch
from routerd.kernel.links import Link
from routerd.kernel.monitor import Monitor
from routerd.kernel.nexthops import Hop
from routerd.logs import log

TICK = 0.5  # seconds, as are the rest
IDLE_TICK = 10.0
CACHE_POLL = 2.0  # the kernel resolves a gateway without an event that we hear
WIREGUARD_POLL = 2.0  # its peers change and roam without an event
LEGACY_POLL = 30.0  # and so do the rules of iptables-legacy
LONELY = 5.0  # without a neighbour, on an interface that is there to have one
ATTENTIVE = LONELY + 2 * TICK  # of quick ticks after a change, for its consequences to show
LOOKUPS = 32  # routes that the kernel is asked about in one go


class Inspector:
    """`on_change` is called when what it has told `interfaces` differs, and `on_tick` always."""

    def __init__(
        self,
        setup: Callable[[], Setup],
        router: Router,
        interfaces: Interfaces,
        monitor: Monitor,
        is_writing: Callable[[], bool],
        on_change: Callable[[], None],
        on_tick: Callable[[], None],
    ) -> None:
        self._setup, self._router = setup, router
        self._interfaces, self._monitor = interfaces, monitor
        self._is_writing, self._on_change, self._on_tick = is_writing, on_change, on_tick
        self._loop = asyncio.get_running_loop()
        self.endpoints = endpoints.Endpoints(setup().config.kernel.table, monitor.links)
        self._aggregates = Aggregates(setup().config.kernel)
        self._opaque: set[str] = set()  # tunnels of which the log has said that
        self._generation = nftables.Generation(self._on_event)
        self._tables: list[Table] = []
        self._firewall = Diagnosis([])
        self._unread_rules: list[str] = []
        self._judged: dict[Prefix, int] = {}
        self._judged_at: object = None
        self._ends_read_at: object = None
        self._suspects: dict[Prefix, unused_routes.Unused] = {}
        self._unused: list[str] = []
        self._served: list[str] = []  # the interfaces that lead to what we announce
        self._dead_ends: list[str] = []
        self._lonely_since: dict[str, float] = {}
        prefixes, ports = router.prefixes, router.ports
        self._underlay = Watch(
            "tunnels",
            lambda: (self._host(), self.endpoints.exclusions, *ports),
            self._read_underlay,
        )
        self._discards = Watch(
            "routes", lambda: (self._host(), prefixes.changes, *ports), self._discard_unused
        )
        self._rules = Watch("firewall", lambda: self._generation.number, self._read_firewall)
        self._routes = Watch("routes", lambda: (self._host(), prefixes.changes), self._judge_routes)
        served = Watch("routes", lambda: (self._host(), prefixes.own_changes), self._read_exits)
        transit = Watch(
            "firewall",
            lambda: (self._host(), id(self._tables), self._served, prefixes.changes, *ports),
            self._judge_firewall,
        )
        self._watches = self._underlay, self._rules, self._routes, served, transit, self._discards
        self._timer: asyncio.TimerHandle | None = None
        self._router_seen: object = None
        self._attentive_until = 0.0

    def start(self) -> None:
        """Tunnels are read at once, before the first route is written."""
        if routed := self._routed_tunnels():
            self._interfaces.tunnels = tunnels.read(self._monitor.links.values())
            self.endpoints.ends = endpoints.read(
                routed, self._interfaces.tunnels, self._setup().config.kernel.table
            )
        self._monitor.on_event = self._on_event
        self._on_event()

    def tick_early(self, within: float) -> None:
        """For a caller that is awake anyway, as it is soon after each change of the router.

        A wake-up costs more than a tick does.
        """
        router, prefixes = self._router, self._router.prefixes
        state = id(self._setup()), prefixes.changes, prefixes.own_changes, *router.ports
        if state != self._router_seen:
            self._router_seen = state
            self._on_event()
        if self._timer and self._timer.when() < time.monotonic() + within:
            self._tick()

    def close(self, keep: bool) -> None:
        if self._timer:
            self._timer.cancel()
        for watch in self._watches:
            watch.close()
        self._generation.close()
        self.endpoints.close(keep)
        self._aggregates.close(keep)

    def warnings(self) -> list[str]:
        now, interfaces = time.monotonic(), self._interfaces
        return [
            *map(management.warning, sorted(interfaces.management)),
            *self._firewall.warnings,
            *self._unread_rules,
            *self._unused,
            *self._dead_ends,
            *self._aggregates.warnings,
            *self.endpoints.warnings(self._router),
            *(
                problem
                for name in interfaces.indexes
                if (problem := interfaces.tunnel(name).problem)
            ),
            *(
                usability.loneliness(link, interfaces.tunnel(link.name))
                for link in self._monitor.links.values()
                if now - self._lonely_since.get(link.name, now) > LONELY
            ),
        ]

    def route_checker(self) -> unused_routes.RouteChecker:
        interfaces = self._interfaces
        wireguards = {n: t for n in interfaces.indexes if (t := interfaces.tunnel(n)).peers}
        return unused_routes.RouteChecker(self._setup().config.kernel, self._names(), wireguards)

    async def unused(self, chosen: dict[Prefix, int]) -> dict[Prefix, unused_routes.Unused]:
        """Those of these learned routes that carry nothing, though they have next hops."""
        hops = {each: list(self._router.installed(each)) for each in set(chosen.values())}
        routes = ((prefix, hops[each]) for prefix, each in chosen.items() if hops[each])
        checker, found = self.route_checker(), {}
        # A thread that makes one short system call after another takes the interpreter's lock
        # back each time before the loop has woken, so it must stop often.
        for some in slices(routes, LOOKUPS):
            found.update(await asyncio.to_thread(checker.unused, some))
        return found

    def _names(self) -> dict[int, str]:
        return {index: link.name for index, link in self._monitor.links.items()}

    def _host(self) -> object:
        return self._monitor.changes, id(self._setup()), id(self._interfaces.tunnels)

    def _on_event(self) -> None:
        now = time.monotonic()
        self._attentive_until = now + ATTENTIVE
        if not self._timer or self._timer.when() > now + TICK:
            self._tick_in(TICK)

    def _tick_in(self, seconds: float) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = self._loop.call_later(seconds, self._tick)

    def _tick(self) -> None:
        self._tick_in(TICK)  # first, so that no failure below can leave us without a timer
        now = time.monotonic()
        for watch in self._watches:
            if watch is not self._routes or not self._is_writing():
                watch.poll(now)
        if expected := self._interfaces.expecting:
            expected = expected - {port.interface for port in self._router.ports}
        self._lonely_since = {name: self._lonely_since.get(name, now) for name in sorted(expected)}
        if self.endpoints.is_active and not self._is_writing():
            self.endpoints.protect(self._router, release=True)
        self._on_tick()
        if now >= self._attentive_until:
            due_at = min(watch.due_at for watch in self._watches)
            self._tick_in(min(max(due_at - now, TICK), IDLE_TICK))

    def _routed_tunnels(self) -> dict[int, str]:
        matching = self._interfaces.matching(self._setup())
        return {link.index: link.name for link in matching if tunnels.is_tunnel(link)}

    async def _read_underlay(self) -> None:
        interfaces, links = self._interfaces, list(self._monitor.links.values())
        matching, routed = interfaces.matching(self._setup()), self._routed_tunnels()
        globs = self._setup().config.interfaces
        suspects = management.suspects(matching, globs, self._router.ports)
        found = await asyncio.to_thread(tunnels.read, links) if routed else {}
        # An exclusion may uncover another program's route, in a table that is consulted after ours.
        state = found, routed, self._monitor.changes, self.endpoints.exclusions
        if self._ends_read_at != state:
            self._ends_read_at, table = state, self._setup().config.kernel.table
            ends = await asyncio.to_thread(endpoints.read, routed, found, table) if routed else {}
            self.endpoints.ends = ends
            self.endpoints.repair()
        self._note_opaque(matching, found)
        shared = (
            await asyncio.to_thread(management.confirmed, suspects) if suspects else frozenset()
        )
        if any(link.build.kind in ("wireguard", "tun") for link in links if link.index in found):
            self._underlay.again_backing_off(WIREGUARD_POLL)
        if (found, shared) != (interfaces.tunnels, interfaces.management):
            interfaces.tunnels, interfaces.management = found, shared
            self._on_change()

    def _note_opaque(self, links: list[Link], found: dict[int, tunnels.Tunnel]) -> None:
        """Only in the log, since nothing tells whether the operator has taken care of it."""
        names = {k.name for k in links if k.index in found and tunnels.is_opaque(k, found[k.index])}
        self._opaque &= names
        for name in names & {port.interface for port in self._router.ports} - self._opaque:
            self._opaque.add(name)
            text = "cannot see the far end of %s: if a learned route covers it, add a host route"
            log.warning(text, name)

    async def _discard_unused(self) -> None:
        router, indexes = self._router, self._interfaces.indexes
        neighbors = {Hop(indexes.get(port.interface, 0), port.address) for port in router.ports}
        exclusive = {
            indexes.get(name, 0)
            for name in {port.interface for port in router.ports}
            if router.neighbors.interfaces[name].exclusive or self._has_one_far_end(name)
        }
        addresses = {a.ip.packed for link in self._monitor.links.values() for a in link.addresses}
        host = Host(self._monitor.changes, addresses, neighbors, exclusive)
        await self._aggregates.review(self._setup().config.announce, router.prefixes, host)
        if self._aggregates.is_unsure:
            self._discards.again_backing_off(CACHE_POLL)

    def _has_one_far_end(self, name: str) -> bool:
        """Whatever its subnet. An Ethernet tunnel may be bridged to a LAN there."""
        tunnel = self._interfaces.tunnel(name)
        link = self._monitor.links.get(self._interfaces.indexes.get(name, 0))
        return bool(link and link.build.is_bare) and len(tunnel.peers or tunnel.far_ends) == 1

    async def _read_firewall(self) -> None:
        tables: list[Table] = []
        unread = []
        for name, read in (("nftables", nftables.read), ("iptables-legacy", legacy.read)):
            try:
                tables += await asyncio.to_thread(read)
            except OSError as error:
                unread.append(privileges.cannot(f"check the firewall's rules in {name}", error))
        self._unread_rules = unread
        if tables != self._tables:
            self._tables = tables
        self._rules.again_in(LEGACY_POLL)

    async def _judge_firewall(self) -> None:
        router = self._router
        if not self._tables:
            self._firewall = Diagnosis([])
        else:
            crowds, used = Counter(p.interface for p in router.ports), router.neighbors.interfaces
            routed, lonely = sorted(crowds), sorted(used.keys() - crowds.keys())
            hubs = [name for name in routed if crowds[name] > 1 and used[name].is_tunnel]
            versions = [version for version in (4, 6) if router.prefixes.has_learned(version)]
            arguments = self._tables, versions, routed, lonely, self._served, hubs
            self._firewall = await asyncio.to_thread(diagnose, *arguments)
        if self._firewall.forwards_nothing != self._interfaces.forwards_nothing:
            self._interfaces.forwards_nothing = self._firewall.forwards_nothing
            self._on_change()

    async def _read_exits(self) -> None:
        own, listed = list(self._router.prefixes.own), self._setup().config.announce
        found = await asyncio.to_thread(exits.read, own, listed)
        links = map(self._monitor.links.get, found.interfaces)
        self._served = sorted(link.name for link in links if link and not link.loopback)
        self._dead_ends = exits.warnings(found, self._names())

    async def _judge_routes(self) -> None:
        """A route is reported when found twice, since it may have been waiting to be written."""
        chosen = dict(self._router.prefixes.chosen)
        if self._judged_at != (host := self._host()):
            self._judged, self._judged_at = {}, host
        judged, suspects = self._judged, self._suspects
        fresh = await asyncio.to_thread(
            lambda: {p: d for p, d in chosen.items() if p in suspects or judged.get(p) != d}
        )
        self._judged, self._suspects = chosen, await self.unused(fresh)
        found = self._suspects

        def report() -> tuple[list[str], bool]:
            lasting = {p: why for p, why in found.items() if suspects.get(p) == why}
            return unused_routes.warnings(lasting), len(lasting) == len(found)

        self._unused, are_lasting = await asyncio.to_thread(report) if found else ([], True)
        if not are_lasting:
            self._routes.again_in(0)
        elif found:
            self._routes.again_backing_off(LONELY)
