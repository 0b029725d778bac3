"""What a scenario found: the contents of results.json. Times are seconds, and rates bit/s."""

from pathlib import Path
from typing import Any

import msgspec

VERSION = 1


class Check(msgspec.Struct):
    expected: str
    found: str
    holds: bool
    value: float | None = None  # what `found` says, as a number
    required: bool = True  # false if the expectation is about other daemons


class Happening(msgspec.Struct):
    at: float  # as planned
    began: float
    event: str
    outcome: str = ""


class Remark(msgspec.Struct):
    """A line of `routerlab events`."""

    time: float
    router: str | None  # None for a fault
    level: str
    text: str


class StreamSeries(msgspec.Struct):
    """One value for each step of time. None where nothing was sent, or nothing arrived."""

    time: list[float]  # the middle of the step
    offered: list[float]
    throughput: list[float]
    loss: list[float | None]
    delay: list[float | None]


class ProbeOutages(msgspec.Struct):
    source: str
    target: str
    outages: list[tuple[float, float]]  # start and duration, of all the probe's flows
    # The longest of those that went on when the scenario ended, for as long as it was watched.
    last: tuple[float, float] | None = None
    ended: bool = True  # whether all of those did


class LinkLoads(msgspec.Struct):
    """Utilisation, from 0 to 1."""

    time: list[float] = []
    busiest: list[float] = []
    mean: list[tuple[float, float]] = []  # for each link: from a to b, and from b to a


class Run(msgspec.Struct):
    """The scenario, played with one daemon."""

    daemon: str
    folder: str
    passed: bool = False
    error: str | None = None  # why it was not played to the end
    warnings: list[str] = []
    startup: float | None = None  # from starting the daemons until all pairs deliver
    checks: list[Check] = []
    total_loss: Check | None = None  # measured in every run, as is the next
    longest_outage: Check | None = None
    events: list[Happening] = []
    history: list[Remark] = []
    traffic: dict[str, StreamSeries] = {}
    probes: list[ProbeOutages] = []
    links: LinkLoads = msgspec.field(default_factory=LinkLoads)


class Results(msgspec.Struct, kw_only=True):
    version: int = VERSION
    title: str
    passed: bool = False
    started: str
    machine: str
    seed: int
    duration: float
    topology: dict[str, Any]
    runs: list[Run] = []
    simulated: bool = False

    def save(self, path: Path) -> None:
        path.write_bytes(msgspec.json.encode(self) + b"\n")
