"""Candidate paths for a source chooser: finding them, and measuring them with probes.

Every router relays the messages, whatever its own method. Only an ingress with a source chooser
sends any, and only about destinations that were asked for lately.
"""

import math
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

from protocol.circuits.choosers.base import Feedback, Path, SourceChooser, link_lengths
from protocol.circuits.ledger import Ledger
from protocol.circuits.messages import Explore, Found, Probe, Report
from protocol.circuits.model import MAX_HOPS, Search
from protocol.circuits.settings import CircuitSettings
from protocol.node import Node, Port
from protocol.wire.codec import MAX_COST

MAX_SURVEYS = 256  # the destination asked for longest ago makes room
MAX_FLOODS = 1024  # explorations of other routers that are remembered
MAX_PROBES = 8192  # unanswered
COPIES_RELAYED, COPIES_ANSWERED = 4, 32  # of one exploration
DETOUR = 4  # hops that a candidate may have above the fewest
GATHERING = 0.1  # seconds from a found path to the choice of candidates
EXPLORE_INTERVAL, EXPLORE_GAP = 30.0, 2.0  # as a rule, and at least
PROBE_TIMEOUT = 3.0
INTEREST = 60.0  # how long a destination is probed after a request


@dataclass(slots=True)
class Survey:
    """What the ingress knows of one destination."""

    paths: list[Path] = field(default_factory=list)  # the candidates, from this router on
    found: list[Path] = field(default_factory=list)  # by the latest exploration
    serial: int = 0
    wanted_until: float = 0.0
    explored_at: float = -math.inf
    explore_at: float = 0.0
    select_at: float = math.inf
    probe_at: float = math.inf


class Pending(NamedTuple):
    destination: int
    path: Path
    sent_at: float


class Scout:
    def __init__(self, node: Node, settings: CircuitSettings, ledger: Ledger) -> None:
        self.node = node
        self.settings = settings
        self.ledger = ledger
        self.chooser: SourceChooser | None = None
        self.deadline = math.inf
        self.surveys: dict[int, Survey] = {}
        self._probes: dict[int, Pending] = {}  # by serial number, oldest first
        self._floods: dict[tuple[int, int], int] = {}  # copies seen, by ingress and serial number

    def use(self, chooser: SourceChooser | None) -> None:
        self.chooser = chooser
        self.surveys.clear()
        self._probes.clear()

    def route(self, destination: int, search: Search) -> Path:
        """The routers that the next attempt is to visit; none if it must find its own way."""
        if self.chooser is None:
            return ()
        survey = self.surveys.pop(destination, None)
        if survey is None:
            survey = Survey()
            self._explore(destination, survey)
        if len(self.surveys) >= MAX_SURVEYS:
            del self.surveys[next(iter(self.surveys))]
        self.surveys[destination] = survey
        survey.wanted_until = self.node.now + INTEREST
        blocked = set(search.dead_ends)
        useless = search.tried + [path for path in survey.paths if blocked & set(pairwise(path))]
        path = self.chooser.choose(destination, useless) if survey.paths else None
        if path is None:
            return ()
        search.tried.append(path)
        return path[1:]

    def on_timer(self) -> None:
        now = self.node.now
        self._expire_probes()
        self.deadline = math.inf
        for destination, survey in list(self.surveys.items()):
            if survey.wanted_until <= now:
                del self.surveys[destination]
                continue
            if survey.select_at <= now:
                self._select(destination, survey)
            if survey.explore_at <= now:
                self._explore(destination, survey)
            if survey.probe_at <= now:
                self._probe(destination, survey)
            self.deadline = min(self.deadline, survey.explore_at, survey.select_at, survey.probe_at)
        if not self.surveys:
            self._probes.clear()

    def on_explore(self, port: Port, explore: Explore) -> None:
        path = (*explore.path, self.node.id)
        if not _plausible(path) or path[-2] != port.router:
            return
        flood = (path[0], explore.serial)
        copies = self._floods[flood] = self._floods.get(flood, 0) + 1
        if len(self._floods) > MAX_FLOODS:
            del self._floods[next(iter(self._floods))]
        if not self.node.is_local(explore.destination):
            if copies <= COPIES_RELAYED:
                self._spread(explore._replace(path=path))
        elif copies <= COPIES_ANSWERED:
            self.node.send(port, Found(explore.serial, explore.destination, path), urgent=True)

    def on_found(self, port: Port, found: Found) -> None:
        if not self._ends_here(port, found, urgent=True):
            return
        survey = self.surveys.get(found.destination)
        if survey is None or survey.serial != found.serial:
            return
        if found.path not in survey.found and len(survey.found) < COPIES_ANSWERED:
            survey.found.append(found.path)
            survey.select_at = min(survey.select_at, self.node.now + GATHERING)
            self.deadline = min(self.deadline, survey.select_at)

    def on_probe(self, port: Port, probe: Probe) -> None:
        path = probe.path
        if not _plausible(path) or (port.router, self.node.id) not in pairwise(path):
            return
        if path[-1] == self.node.id:
            self.node.send(port, Report(*probe), urgent=bool(probe.queued))
        else:
            self._relay(probe)

    def on_report(self, port: Port, report: Report) -> None:
        if not self._ends_here(port, report, urgent=bool(report.queued)):
            return
        pending = self._probes.get(report.serial)
        if self.chooser is None or pending is None or pending.path != report.path:
            return
        del self._probes[report.serial]
        # No two routers share a clock, so the way back is taken off the round trip.
        round_trip = self.node.now - pending.sent_at
        delay = max(round_trip - report.propagation, round_trip / 2)
        feedback = Feedback(delay, report.current, report.future)
        self.chooser.on_feedback(pending.destination, pending.path, feedback)

    def _explore(self, destination: int, survey: Survey) -> None:
        now = self.node.now
        survey.serial, survey.found = self.node.rng.getrandbits(32), []
        survey.explored_at, survey.select_at = now, math.inf
        survey.explore_at = now + EXPLORE_GAP  # until something is found
        self.deadline = min(self.deadline, survey.explore_at)
        fewest = min(self.node.distances(destination).values(), default=0)
        hops = min(fewest + DETOUR, MAX_HOPS)
        self._spread(Explore(survey.serial, destination, hops, (self.node.id,)))

    def _spread(self, explore: Explore) -> None:
        distances = self.node.distances(explore.destination)
        onward = {
            port.router: port
            for port in self.node.ports
            if port.router not in explore.path and distances.get(port, 2) <= explore.hops_left
        }
        for port in onward.values():
            self.node.send(port, explore._replace(hops_left=explore.hops_left - 1), urgent=True)

    def _select(self, destination: int, survey: Survey) -> None:
        """Short paths that have few links in common, since those fail and fill up separately."""
        assert self.chooser is not None
        left, chosen = sorted(survey.found), list[Path]()
        used: set[tuple[int, int]] = set()
        while left and len(chosen) < self.settings.paths:
            best = min(left, key=lambda path: len(path) + len(used.intersection(pairwise(path))))
            left.remove(best)
            chosen.append(best)
            used.update(pairwise(best))
        survey.paths = sorted(chosen, key=len)
        survey.select_at, survey.probe_at = math.inf, self.node.now
        survey.explore_at = self.node.now + EXPLORE_INTERVAL
        self.chooser.set_paths(destination, survey.paths)

    def _probe(self, destination: int, survey: Survey) -> None:
        now = self.node.now
        survey.probe_at = now + self.settings.probe_interval * self.node.rng.uniform(0.9, 1.1)
        for path in survey.paths[: MAX_PROBES - len(self._probes)]:
            serial = self.node.rng.getrandbits(32)
            self._probes[serial] = Pending(destination, path, now)
            self._relay(Probe(serial, self._measures_delay(), 0.0, 0.0, 0.0, path))

    def _relay(self, probe: Probe) -> None:
        port = self._port_to(probe.path[probe.path.index(self.node.id) + 1])
        if port is None:
            return
        current, future = link_lengths(port, self.ledger.counts[port.interface])
        probe = probe._replace(
            current=min(probe.current + current, MAX_COST),
            future=min(probe.future + future, MAX_COST),
            propagation=min(probe.propagation + port.delay, MAX_COST),
        )
        self.node.send(port, probe, probe=bool(probe.queued))

    def _expire_probes(self) -> None:
        """A lost probe met a full queue or a broken link: the path is long, and perhaps gone."""
        overdue = self.node.now - PROBE_TIMEOUT
        while self._probes and self._probes[serial := next(iter(self._probes))].sent_at <= overdue:
            destination, path, _ = self._probes.pop(serial)
            survey = self.surveys.get(destination)
            if self.chooser and survey and path in survey.paths:
                self.chooser.on_feedback(destination, path, Feedback(*[PROBE_TIMEOUT] * 3))
                survey.explore_at = min(survey.explore_at, survey.explored_at + 2 * PROBE_TIMEOUT)

    def _ends_here(self, port: Port, answer: Found | Report, urgent: bool) -> bool:
        """Pass an answer back along its path, unless it has arrived."""
        path = answer.path
        if not _plausible(path) or (self.node.id, port.router) not in pairwise(path):
            return False
        place = path.index(self.node.id)
        if place and (back := self._port_to(path[place - 1])):
            self.node.send(back, answer, urgent=urgent)
        return place == 0

    def _port_to(self, router: int) -> Port | None:
        """Of parallel links, the one that a circuit would take."""
        ports = (port for port in self.node.ports if port.router == router)
        return max(ports, key=self.ledger.residual, default=None)

    def _measures_delay(self) -> bool:
        return self.chooser is not None and self.chooser.params.feedback == "delay"


def _plausible(path: Path) -> bool:
    return 2 <= len(path) <= MAX_HOPS + 1 and len(set(path)) == len(path)
