"""A scenario that has been checked and can be played, and its parts in words."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from emulation.lab import Daemon
from emulation.scenario import schema
from emulation.scenario.streams import Pair, Stream
from emulation.topology import Topology
from emulation.traffic.transfers import ENDLESS, Size, Transfer
from protocol.units import Duration, Rate

MAX_WATCHED = 3  # pairs
FIRST_PORT = 9001  # each stream has its own, so that a circuit can match it
OSPF = {"ospf": "bird", "ospf-optimised": "bird-optimised"}  # the simulator's, and a lab's


@dataclass(frozen=True)
class Scenario:
    title: str
    text: str  # of the file
    topology: Topology
    duration: float
    seed: int
    pcap: bool
    daemons: Mapping[str, Daemon | None]  # None for the simulator's OSPF, which is no program
    streams: Mapping[str, Stream]  # the UDP traffic
    initial_rates: Mapping[str, float]
    events: Sequence[schema.Event]  # in order of time
    expectations: Sequence[schema.Expectation]
    reads_files: bool = False  # for its topology or its demands
    transfers: Mapping[str, Sequence[Transfer]] = field(default_factory=dict)  # the TCP traffic
    configs: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # with `algorithm`
    simulated: bool = False
    attached: bool = False  # it borrows a running lab of containers

    @property
    def traffic(self) -> list[str]:
        return [*self.streams, *self.transfers]

    def instant(self, expected: schema.Instant) -> float:
        return self.duration if expected.at is None else float(expected.at)

    def window(self, expected: schema.Window) -> tuple[float, float]:
        end = self.duration if expected.before is None else expected.before
        return float(expected.after), float(end)

    def agenda(self) -> list[tuple[float, str | schema.Event | int]]:
        """In order of time: streams that go on to their next matrix, events, and the numbers of
        the expectations that concern an instant."""
        items: list[tuple[float, str | schema.Event | int]] = [
            (place * stream.step, name)
            for name, stream in self.streams.items()
            for place in range(1, len(stream.matrices))
        ]
        items += [(event.at, event) for event in self.events]
        for number, expected in enumerate(self.expectations):
            if isinstance(expected, schema.Instant):
                items.append((self.instant(expected), number))
        return sorted(items, key=lambda item: item[0])

    @property
    def probed_pairs(self) -> list[Pair]:
        outages = (each for each in self.expectations if isinstance(each, schema.Outage))
        return list(dict.fromkeys((each.source, each.target) for each in outages))

    @property
    def watched_pairs(self) -> list[Pair]:
        """Where to look for outages if no expectation says: the traffic, and then the faults."""
        routers = self.topology.routers
        pairs = [stream.pair for stream in self.streams.values() if stream.pair]
        pairs += [(each[0].source, each[0].destination) for each in self.transfers.values() if each]
        if not pairs:
            links = (event.link for event in self.events if isinstance(event, schema.LinkEvent))
            pairs = [(a, b) for a, b in links if a in routers and b in routers]
            pairs += [(routers[0], routers[-1])] * (len(routers) > 1)
        return list(dict.fromkeys(pairs))[:MAX_WATCHED]


def outline(scenario: Scenario) -> Iterator[str]:
    """What playing it would do."""
    daemons = ", ".join(scenario.daemons)
    yield f"{scenario.title}: {daemons} on {scenario.topology.name}, for {scenario.duration:g} s"
    for name in scenario.traffic:
        yield f"  {describe_traffic(scenario, name)}"
    for event in scenario.events:
        yield f"  at {_time(event.at)}, {describe_event(event)}"
    for expected in scenario.expectations:
        whose = f" (of {', '.join(expected.daemons)})" if expected.daemons else ""
        yield f"  expect{whose}: {describe_expectation(scenario, expected)}"


def describe_traffic(scenario: Scenario, name: str) -> str:
    if name in scenario.transfers:
        return f"traffic {name}: {_describe_transfers(scenario.transfers[name])}"
    stream, rate = scenario.streams[name], Rate(scenario.initial_rates[name])
    if len(stream.matrices) > 1:
        each = f"the first {len(stream.matrices)} matrices for {Duration(stream.step)} each"
        return f"traffic {name}: {each}, {rate} at the most"
    where = "{} > {}".format(*stream.pair) if stream.pair else f"{len(stream.matrices[0])} pairs"
    return f"traffic {name}: {where}, {rate}"


def _describe_transfers(transfers: Sequence[Transfer]) -> str:
    first, pairs = transfers[0], {(each.source, each.destination) for each in transfers}
    where = f"{first.source} > {first.destination}" if len(pairs) == 1 else f"{len(pairs)} pairs"
    size = "endless" if first.size == ENDLESS else Size(first.size)
    return (
        f"{where}, {len(transfers)} × {size} TCP, from {_time(first.start)} to {_time(first.stop)}"
    )


def describe_event(event: schema.Event) -> str:
    action = schema.kind(event)
    match event:
        case schema.LinkEvent(link=(a, b)):
            arrow = ">" if getattr(event, "one_way", False) else "-"
            which = "" if event.index is None else f" ({event.index})"
            text = f"link {a} {arrow} {b}{which}: {action}"
            values = _given(event, "rate", "loss", "delay", "drop_over")
            return f"{text} to {values}" if values else text
        case schema.Drain(towards=str(neighbor)):
            return f"drain {event.router} towards {neighbor}"
        case schema.RouterEvent():
            return f"{action} {event.router}"
        case schema.Send():
            return f"send {event.traffic} at {_given(event, 'rate', 'load')}"
        case schema.Reserve():
            return f"reserve for {event.traffic}: {_given(event, 'bandwidth', 'max_delay')}"
    assert isinstance(event, schema.Release)
    return f"release the circuit of {event.traffic}"


def describe_expectation(scenario: Scenario, expected: schema.Expectation) -> str:
    when = ""
    if isinstance(expected, schema.Instant):
        when = f" at {_time(scenario.instant(expected))}"
    elif isinstance(expected, schema.Window) and (expected.after or expected.before):
        when = " from {} to {}".format(*map(_time, scenario.window(expected)))
    match expected:
        case schema.Reachable(source=None):
            return f"all connected routers reach each other{when}"
        case schema.Reachable():
            return f"{expected.source} reaches {expected.target}{when}"
        case schema.Unreachable():
            return f"{expected.source} cannot reach {expected.target}{when}"
        case schema.CircuitIs():
            return f"the circuit of {expected.traffic} is {expected.state}{when}"
        case schema.Finished():
            return f"the transfers of {expected.traffic} are finished{when}"
        case schema.Throughput():
            return f"throughput of {expected.traffic} at least {expected.at_least}{when}"
        case schema.Outage():
            return (
                f"outage of {expected.source} > {expected.target} at most {expected.at_most}{when}"
            )
        case schema.Loss():
            return f"loss of {expected.traffic} at most {expected.at_most}{when}"
        case schema.Delay():
            return f"mean delay of {expected.traffic} at most {expected.at_most}{when}"
    return "no packet dies in a loop"


def _given(event: schema.Event, *keys: str) -> str:
    values = {key: getattr(event, key, None) for key in keys}
    return ", ".join(f"{key} {value}" for key, value in values.items() if value is not None)


def _time(seconds: float) -> str:
    return str(Duration(seconds)) if seconds else "0s"
