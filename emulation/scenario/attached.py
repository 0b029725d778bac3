"""Borrowing an attached lab of containers for a scenario, and giving it back as it was."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from emulation.errors import InputError, LabError
from emulation.lab import Lab, LinkState
from emulation.lab.history import ask
from emulation.lab.plan import all_links
from emulation.scenario import schema
from emulation.scenario.model import Scenario
from emulation.scenario.streams import router_of
from routerd.circuits.client import CircuitClient
from routerd.errors import DaemonError

STARTUP = 15.0  # seconds for a daemon to begin answering


def check(scenario: Scenario, name: str | None) -> None:
    """Refuses, before anything is changed, a scenario that this lab cannot play."""
    with Lab.attach(name) as lab:
        _check_network(scenario, lab)
        _check_means(scenario, lab)


def _check_network(scenario: Scenario, lab: Lab) -> None:
    if not lab.has_containers:
        raise InputError(
            f"lab {lab.name!r} is not an attached lab; attach one with: routerlab attach"
        )
    ours, theirs = scenario.topology, lab.topology
    joined = [[(link.a, link.b) for link in all_links(it)] for it in (ours, theirs)]
    if ours.routers != theirs.routers or joined[0] != joined[1]:
        raise InputError(
            f"the scenario's topology, {ours.name}, has other routers, hosts or links than lab "
            f"{lab.name!r}, which was exported from {theirs.name}"
        )
    if [config["algorithm"] for config in scenario.configs.values()] != [lab.daemon_name]:
        raise InputError(
            f"lab {lab.name!r} runs {lab.daemon_name}, and a scenario cannot replace its daemons; "
            f"give --daemon {lab.daemon_name}"
        )
    if broken := _broken_links(lab):
        link = lab.built_link(broken[0])
        raise LabError(f"the link {link.a} – {link.b} has a fault; repair it with `link up` first")
    if stopped := set(lab.routers) - lab.running():
        raise LabError(f"no daemon runs on {min(stopped)}; start it with `router start` first")


def _check_means(scenario: Scenario, lab: Lab) -> None:
    if (scenario.traffic or scenario.pcap) and (obstacle := lab.traffic_obstacle()):
        raise InputError(f"{obstacle}; faults, outages and reachability work without them")
    for event in scenario.events:
        if isinstance(event, schema.Degrade) and event.delay:
            senders = event.link[:1] if event.one_way else event.link
            if obstacle := next(filter(None, map(lab.delay_obstacle, senders)), None):
                raise InputError(obstacle)


def _differences(scenario: Scenario, lab: Lab) -> Iterator[str]:
    """What the scenario asks for, and the export has already settled."""
    if any(config.keys() - {"algorithm"} for config in scenario.configs.values()):
        yield "the routers keep the config of their export, and not the scenario's"
    pairs = zip(all_links(scenario.topology), all_links(lab.topology), strict=True)
    count = sum(
        (LinkState.as_built(a), a.queue, a.hidden) != (LinkState.as_built(b), b.queue, b.hidden)
        for a, b in pairs
    )
    if count:
        yield f"{count} of the links keep the properties of their export, and not the scenario's"


@contextmanager
def borrowed(scenario: Scenario, name: str | None, warnings: list[str]) -> Iterator[Lab]:
    with Lab.attach(name) as lab:
        warnings += _differences(scenario, lab)
        lab.reset_ttl_expiries()
        try:
            yield lab
        finally:
            try:
                _restore(scenario, lab)
            except (LabError, DaemonError) as error:
                warnings.append(f"the lab keeps some of the scenario's faults: {error}")


def _broken_links(lab: Lab) -> list[int]:
    states = enumerate(lab.link_states(access=True))
    return [index for index, state in states if state != LinkState.as_built(lab.built_link(index))]


def _restore(scenario: Scenario, lab: Lab) -> None:
    for index in _broken_links(lab):
        lab.link_up(lab.built_link(index).a, lab.built_link(index).b, index)
    for router in set(lab.routers) - lab.running():
        lab.start(router)
    for event in scenario.events:
        if isinstance(event, schema.Drain):
            _await_daemon(lab, event.router)
            lab.client(event.router).request("undrain")
        elif isinstance(event, schema.Reserve) and (stream := scenario.streams[event.traffic]).pair:
            ingress = router_of(lab.topology, stream.pair[0])
            _await_daemon(lab, ingress)
            client = CircuitClient(lab.control_socket(ingress))
            for circuit in client.circuits():
                if circuit.dport == stream.port:
                    client.release(circuit.id)


def _await_daemon(lab: Lab, router: str) -> None:
    """It may have just been started."""
    deadline = time.monotonic() + STARTUP
    while ask(lab, router, "show", what="status") is None and time.monotonic() < deadline:
        time.sleep(0.1)
