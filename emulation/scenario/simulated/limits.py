"""What the simulator cannot play. It is refused, as a figure without it would mislead."""

from collections.abc import Iterator

from emulation.errors import InputError
from emulation.lab import Routerd
from emulation.scenario import schema
from emulation.scenario.model import Scenario, describe_event
from emulation.scenario.streams import router_of

FEWEST_FLOWS = 16  # of UDP; fewer do not split by the shares, as a fluid does
# The config's keys that the simulator heeds, and the fields of `Settings` that they become.
SETTINGS = {
    "timers": ("hello", "multiplier"),
    "loop_guard": ("loop_guard",),
    "max_paths": ("max_paths",),
    "limits": ("limits",),
    "learner": (),
    "algorithm": (),
    "version": (),
}


def check(scenario: Scenario) -> None:
    if reasons := list(dict.fromkeys(_reasons(scenario))):
        raise InputError(
            f"the simulator cannot play this, so use --on lab: {'; '.join(reasons[:5])}"
        )


def _reasons(scenario: Scenario) -> Iterator[str]:
    topology = scenario.topology
    if scenario.pcap:
        yield "it has no packets for pcap"
    if any(link.offloads for link in topology.links):
        yield "it does not model offloads"
    if topology.switches:
        yield "it does not model the shared ports of a switch"
    for host in topology.hosts:
        if host.rate or host.delay or host.loss:
            yield "it has no hosts, and a host's link has a rate, delay or loss"
    for name, stream in scenario.streams.items():
        if stream.flows < FEWEST_FLOWS:
            yield f"it cannot hash single flows, and {name!r} has fewer than {FEWEST_FLOWS} flows"
    pairs = [stream.pair for stream in scenario.streams.values() if stream.pair]
    pairs += [(it.source, it.destination) for each in scenario.transfers.values() for it in each]
    for a, b in pairs:
        if router_of(topology, a) == router_of(topology, b):
            yield f"it has no hosts, and traffic from {a} to {b} stays at one router"
    for name, config in scenario.configs.items():
        if isinstance(scenario.daemons[name], Routerd):
            yield from (
                f"it does not model the config key {key!r}" for key in config if key not in SETTINGS
            )
    for event in scenario.events:
        if isinstance(event, schema.Reserve):
            yield "its traffic does not follow circuits"
        elif isinstance(event, schema.LinkEvent):
            if not set(event.link) <= set(topology.routers):
                yield f"it has no links to hosts or switches ({describe_event(event)})"
            parallel = sum({link.a, link.b} == set(event.link) for link in topology.links) > 1
            if parallel and event.index is not None:
                yield f"its parallel links fail together ({describe_event(event)})"
