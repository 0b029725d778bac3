"""Whether a scenario's traffic, events and expectations fit its network and each other."""

from collections.abc import Collection

from emulation.errors import InputError
from emulation.lab import Routerd, launch
from emulation.scenario import schema
from emulation.scenario.model import Scenario
from emulation.scenario.streams import Stream, router_of
from emulation.topology import Topology
from emulation.topology.graph import neighbors
from emulation.traffic.transfers import ENDLESS
from protocol.circuits.model import check_bandwidth
from protocol.units import Duration, Rate
from routerd.config.toml_files import suggest

MAX_RATE = Rate(1e9)
SHORTEST_WINDOW = Duration(0.1)  # packets are counted in slots this long


def check_name(name: str, known: Collection[str], what: str) -> None:
    if name not in known:
        hint = suggest(name, list(known)) if known else "; the scenario has none"
        raise InputError(f"unknown {what} {name!r}{hint}")


def total_rate(stream: Stream, given: schema.Traffic | schema.Send) -> float:
    if (given.rate is None) == (given.load is None):
        raise InputError("give either rate, such as '3Mbit', or load, such as '80%'")
    if given.load and not stream.full_load:
        raise InputError(
            "load has no meaning where traffic has no path between routers; give a rate"
        )
    if stream.total(given) > MAX_RATE:
        raise InputError(f"{Rate(stream.total(given))} is over the limit of {MAX_RATE}")
    return stream.total(given)


def checked_pair(
    topology: Topology, source: str | None, target: str | None
) -> tuple[str, str] | None:
    if source is None and target is None:
        return None
    if source is None or target is None:
        raise InputError("give both from and to, or neither")
    hosts = [host.name for host in topology.hosts]
    for name in (source, target):
        check_name(name, [*topology.routers, *hosts], "router or host" if hosts else "router")
    if source == target:
        raise InputError(f"both ends are {source!r}")
    return source, target


class Timeline:
    """Follows the events in order, to find those that cannot happen when they are due."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.stopped: set[str] = set()
        self.reserved: set[str] = set()

    def check(self, event: schema.Event) -> None:
        _check_time(self.scenario, "at", event.at)
        match event:
            case schema.LinkEvent():
                self._link(event)
            case schema.DrainEvent():
                self._drain(event)
            case schema.RouterEvent():
                self._router(event)
            case schema.Send():
                total_rate(_stream(self.scenario, event.traffic), event)
            case schema.Reserve():
                self._reserve(event)
            case schema.Release():
                _stream(self.scenario, event.traffic)
                if event.traffic not in self.reserved:
                    raise InputError(f"nothing is reserved for {event.traffic!r} by then")
                self.reserved.remove(event.traffic)

    def _link(self, event: schema.LinkEvent) -> None:
        topology, (a, b) = self.scenario.topology, event.link
        if a not in topology.switches and b not in topology.switches:
            checked_pair(topology, a, b)
        links = [{link.a, link.b} for link in topology.links]
        links += [{host.name, host.router} for host in topology.hosts]
        indexes = [n for n, link in enumerate(links) if link == {a, b}]
        if not indexes:
            ends = {end for link in links if a in link for end in link}
            peers = ", ".join(sorted(ends - {a})) or "nothing"
            raise InputError(f"no link joins {a} and {b}; {a} is linked to: {peers}")
        if event.index is not None and event.index not in indexes:
            raise InputError(f"index: link {event.index} does not join {a} and {b}; {indexes} do")
        if isinstance(event, schema.Degrade):
            if {event.rate, event.loss, event.delay, event.drop_over} == {None}:
                raise InputError("say what to degrade: rate, loss, delay or drop_over")
            _check_share("loss", event.loss or 0)
            launch.check_link(event.rate, event.delay, event.loss, event.drop_over)

    def _router(self, event: schema.RouterEvent) -> None:
        check_name(event.router, self.scenario.topology.routers, "router")
        stopped = event.router in self.stopped
        if isinstance(event, schema.Kill | schema.Stop):
            if stopped:
                raise InputError(f"the daemon of {event.router} is not running by then")
            self.stopped.add(event.router)
        elif isinstance(event, schema.Start) and not stopped:
            raise InputError(f"the daemon of {event.router} is running then; use restart")
        else:
            self.stopped.discard(event.router)

    def _drain(self, event: schema.DrainEvent) -> None:
        topology = self.scenario.topology
        check_name(event.router, topology.routers, "router")
        if event.router in self.stopped:
            raise InputError(f"the daemon of {event.router} is not running by then")
        if isinstance(event, schema.Drain) and event.towards is not None:
            check_name(event.towards, dict.fromkeys(neighbors(topology)[event.router]), "neighbour")
        self._require_routerd(schema.kind(event))

    def _require_routerd(self, to: str) -> None:
        for name, daemon in self.scenario.daemons.items():
            if not isinstance(daemon, Routerd):
                raise InputError(f"{name} cannot {to}; only routerd can")

    def _reserve(self, event: schema.Reserve) -> None:
        pair = _stream(self.scenario, event.traffic).pair
        if pair is None:
            raise InputError(f"traffic {event.traffic!r} needs from and to for a circuit")
        ingress, egress = (router_of(self.scenario.topology, end) for end in pair)
        if ingress == egress:
            raise InputError(f"traffic {event.traffic!r} stays at {ingress}, and needs no circuit")
        if ingress in self.stopped:
            raise InputError(f"the daemon of {ingress} is not running by then")
        if event.traffic in self.reserved:
            raise InputError(f"release the earlier reservation for {event.traffic!r} first")
        try:
            check_bandwidth(event.bandwidth)
        except ValueError as error:
            raise InputError(str(error)) from None
        self._require_routerd("reserve circuits")
        self.reserved.add(event.traffic)


def _stream(scenario: Scenario, name: str) -> Stream:
    check_name(name, scenario.traffic, "traffic")
    if name in scenario.transfers:
        raise InputError(
            f"traffic {name!r} is TCP, which takes no events, and only the expectations "
            "throughput and finished"
        )
    return scenario.streams[name]


def _check_time(scenario: Scenario, key: str, time: float) -> None:
    if time > scenario.duration:
        raise InputError(f"{key}: {Duration(time)} is after the end, {Duration(scenario.duration)}")


def _check_share(key: str, share: float) -> None:
    if share > 1:
        raise InputError(f"{key}: expected at most 100%")


def check_expectation(scenario: Scenario, expected: schema.Expectation, known: list[str]) -> None:
    for name in expected.daemons or ():
        check_name(name, dict.fromkeys(known), "daemon")
    if isinstance(expected, schema.Instant):
        _check_time(scenario, "at", scenario.instant(expected))
    if isinstance(expected, schema.Window):
        start, end = scenario.window(expected)
        _check_time(scenario, "after", start)
        _check_time(scenario, "before", end)
        if round(end - start, 6) < SHORTEST_WINDOW:
            raise InputError(f"`before` must be at least {SHORTEST_WINDOW} later than `after`")
    if isinstance(expected, schema.Reachable | schema.Unreachable | schema.Outage):
        checked_pair(scenario.topology, expected.source, expected.target)
    if isinstance(expected, schema.Loss | schema.Delay | schema.CircuitIs):
        _stream(scenario, expected.traffic)
    if isinstance(expected, schema.Throughput | schema.Finished):
        check_name(expected.traffic, scenario.traffic, "traffic")
    if isinstance(expected, schema.Finished):
        transfers = scenario.transfers.get(expected.traffic)
        if not transfers or transfers[0].size == ENDLESS:
            raise InputError(
                f"traffic {expected.traffic!r} never finishes: it needs TCP and a size"
            )
    if isinstance(expected, schema.Loss):
        _check_share("at_most", expected.at_most)
    if isinstance(expected, schema.CircuitIs) and not any(
        isinstance(event, schema.Reserve)
        and event.traffic == expected.traffic
        and event.at <= scenario.instant(expected)
        for event in scenario.events
    ):
        raise InputError(f"no event reserves a circuit for {expected.traffic!r} by then")
