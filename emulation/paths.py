"""The paths that traffic takes from one router to another, and the share that each one gets."""

import graphlib
import heapq
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal

MAX_PATHS = 16

NextHops = Callable[[str, str], Mapping[str, float]]
"""(router, destination) -> {neighbour: share}, as `Lab.next_hops` and `Simulation.next_hops`."""

Outcome = Literal["delivered", "no route", "loop"]


@dataclass(frozen=True)
class Route:
    """One way through the network. After a loop, the last router is the one that came up again."""

    routers: tuple[str, ...]
    share: float
    outcome: Outcome

    def __str__(self) -> str:
        remark = "" if self.outcome == "delivered" else f"  ({self.outcome})"
        return f"{self.share:6.1%}  {' > '.join(self.routers)}{remark}"


@dataclass(frozen=True)
class Trace:
    """The shares of `paths` and `unlisted` add up to 1."""

    source: str
    destination: str
    paths: tuple[Route, ...]  # the largest share first
    unlisted: float  # the share of the paths beyond the limit
    loop: tuple[str, ...]  # a cycle that traffic can enter, even on an unlisted path
    dead_ends: tuple[str, ...]  # the routers that traffic reaches and that have no route

    @property
    def delivered(self) -> bool:
        """Whether every path, listed or not, ends at the destination."""
        return not self.loop and not self.dead_ends

    def __str__(self) -> str:
        lines = [str(path) for path in self.paths]
        if self.unlisted:
            lines.append(f"{self.unlisted:6.1%}  on further paths")
            if self.loop:
                lines.append(f"loop: {' > '.join(self.loop)}")
            if self.dead_ends:
                lines.append(f"no route at: {', '.join(self.dead_ends)}")
        return "\n".join(lines)


def trace(next_hops: NextHops, source: str, destination: str, limit: int = MAX_PATHS) -> Trace:
    """Follow the next hops from `source`, asking each router once, and list up to `limit` paths.

    Their number can grow exponentially, so each round takes the largest branch that is left and
    follows it to its end.
    """
    tables = _read_tables(next_hops, source, destination)
    paths: list[Route] = []
    branches: list[tuple[float, tuple[str, ...]]] = [(-1.0, (source,))]
    while branches and len(paths) < limit:
        negated, routers = heapq.heappop(branches)
        while not (outcome := _outcome(routers, destination, tables)):
            (negated, routers), *others = sorted(
                (negated * share, (*routers, hop)) for hop, share in tables[routers[-1]].items()
            )
            for branch in others:
                heapq.heappush(branches, branch)
        paths.append(Route(routers, -negated, outcome))
    return Trace(
        source,
        destination,
        tuple(sorted(paths, key=lambda path: (-path.share, path.routers))),
        unlisted=sum((-negated for negated, _ in branches), 0.0),
        loop=_find_loop(tables),
        dead_ends=tuple(sorted(router for router, hops in tables.items() if not hops)),
    )


def _read_tables(next_hops: NextHops, source: str, destination: str) -> dict[str, dict[str, float]]:
    tables: dict[str, dict[str, float]] = {}
    waiting = [source]
    while waiting:
        router = waiting.pop()
        if router != destination and router not in tables:
            hops = next_hops(router, destination)
            tables[router] = {hop: share for hop, share in hops.items() if share > 0}
            waiting += tables[router]
    return tables


def _outcome(
    routers: tuple[str, ...], destination: str, tables: Mapping[str, Mapping[str, float]]
) -> Outcome | None:
    *before, last = routers
    if last == destination:
        return "delivered"
    if last in before:
        return "loop"
    return None if tables[last] else "no route"


def _find_loop(tables: Mapping[str, Mapping[str, float]]) -> tuple[str, ...]:
    try:
        graphlib.TopologicalSorter(tables).prepare()
    except graphlib.CycleError as error:
        return tuple(reversed(error.args[1]))
    return ()
