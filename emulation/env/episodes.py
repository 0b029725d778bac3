"""The demands and the failures of an episode, drawn from its seed."""

from collections.abc import Callable, Sequence
from inspect import signature
from random import Random
from typing import Any

from emulation.errors import InputError
from emulation.sim import Simulation
from emulation.sim.inputs import amount, plain
from emulation.topology import Topology
from emulation.topology.demands import matrix, scale
from emulation.topology.model import Demands
from emulation.topology.optimum import check_size, optimum

Event = tuple[Any, ...]  # a time, a method of `Simulation`, and its arguments
DemandChoice = str | Demands | Callable[[Random], Demands]
FailureChoice = int | Sequence[Event] | Callable[[Random], Sequence[Event]]
Load = float | tuple[float, float]

LINK_FAULTS = ("link_down", "link_up", "blackhole", "degrade", "stall")
ROUTER_FAULTS = ("kill", "restart", "freeze", "drain", "undrain")


def draw_demands(topology: Topology, choice: DemandChoice, load: Load, rng: Random) -> Demands:
    """In bit/s. `load` scales a kind of matrix, and leaves given rates as they are."""
    if callable(choice):
        return choice(rng)
    if not isinstance(choice, str):
        return choice
    check_size(topology)
    demands = matrix(topology, choice, seed=rng.getrandbits(64))
    if not (most := optimum(topology, demands)):
        raise InputError(f"{topology.name} has demands between routers that no path joins")
    return scale(demands, most * rng.uniform(*load_range(load)))


def load_range(load: Load) -> tuple[float, float]:
    given = plain(load)
    ends = given if isinstance(given, tuple | list) and len(given) == 2 else (given, given)
    return amount(ends[0], "load"), amount(ends[1], "load")


def draw_failures(
    topology: Topology, choice: FailureChoice, duration: float, rng: Random
) -> list[Event]:
    """In the order of their times."""
    choice = plain(choice)
    if callable(choice):
        choice = choice(rng)
    elif not isinstance(choice, Sequence):
        pairs = sorted({(min(link.a, link.b), max(link.a, link.b)) for link in topology.links})
        if not (isinstance(choice, int) and 0 <= choice <= len(pairs)):
            raise InputError(
                f"failures: expected from 0 to {len(pairs)} links, a list or a function, "
                f"got {choice!r}"
            )
        cuts = rng.sample(pairs, choice)
        choice = [(rng.uniform(0, duration), "link_down", *pair) for pair in cuts]
    return sorted((_checked(topology, event) for event in choice), key=lambda event: event[0])


def _checked(topology: Topology, event: Event) -> Event:
    faults = LINK_FAULTS + ROUTER_FAULTS
    if not (isinstance(event, tuple | list) and len(event) > 2 and event[1] in faults):
        raise InputError(
            f"failures: expected (time, fault, router, ...) with one of {', '.join(faults)}, "
            f"got {event!r}"
        )
    time, fault, *arguments = event
    try:
        signature(getattr(Simulation, fault)).bind(None, *arguments)
    except TypeError as error:
        raise InputError(f"failures: {event!r}: {error}") from None
    if fault in LINK_FAULTS:
        if not any({link.a, link.b} == set(arguments[:2]) for link in topology.links):
            raise InputError(f"failures: {topology.name} has no link for {event!r}")
    elif arguments[0] not in topology.routers:
        raise InputError(f"failures: {topology.name} has no router {arguments[0]!r}")
    return amount(time, "failures: the time"), fault, *arguments
