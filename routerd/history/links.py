"""Events of neighbours and their links, and the state of a link as the cause of a move."""

import time
from dataclasses import dataclass
from typing import Any

from protocol.ids import dotted, labelled
from protocol.links.capacity import LEARNED
from protocol.neighbors.neighbor import Neighbor
from protocol.neighbors.warnings import diagnose_loss
from protocol.node import BACKUP_ONLY, DRAINED, Port
from protocol.router import Router
from protocol.shared.effects import LinkChange
from protocol.units import Rate
from routerd.history.absences import LEFT, UNCONFIGURED, Absence, Absences
from routerd.history.events import Events, Level
from routerd.names import Names

LOSSY = 0.01  # the least loss that is reported, and that counts against health
LOSS_STEP, CAPACITY_STEP = 2.0, 1.3  # factors by which a figure must change to be reported again
RECENT = 30.0  # seconds for which a change of a link may explain a move

REASONS = {
    "link_down": "its interface is down or has changed",
    "timeout": "its hellos have stopped",
    "one_way": "it does not hear us",
    "restarted": "it has begun a new session",
    LEFT: "its daemon was stopped",
    UNCONFIGURED: "a reload has changed its interface",
}
_REQUESTS = {0: "is back in use", BACKUP_ONLY: "is backup-only", DRAINED: "is drained"}

Way = tuple[str, int]  # an interface and a neighbour, which outlive a session


@dataclass(slots=True)
class _Reported:
    """What the events have said of one link."""

    capacity: float
    source: str
    loss: float = 0.0
    is_doubted: bool = False
    is_overloaded: bool = False
    reluctance: int = 0
    # The latest change that would draw traffic, and that would drive it off, each with its time.
    better: tuple[str, float] = ("is up", 0.0)
    worse: tuple[str, float] = ("", 0.0)


class Links:
    def __init__(self, router: Router, names: Names, events: Events, absences: Absences) -> None:
        self._router, self._names, self._events, self._absences = router, names, events, absences
        self._reported: dict[Port, _Reported] = {}
        self._new: dict[Port, float] = {}  # their names are on the way, so their events wait
        self.is_reloading = self.has_met = False

    def take(self, change: LinkChange) -> None:
        port = change.port
        if port not in self._reported:
            self.has_met = True
            self._new[port] = now = time.time()
            self._reported[port] = _Reported(
                port.capacity, port.capacity_source, better=("is up", now)
            )
            self._absences.end(port.interface, port.router)
        elif change.lost:
            self._lose(port, UNCONFIGURED if self.is_reloading else change.lost)
        elif neighbor := self._router.neighbors.by_port.get(port):
            self._compare(neighbor, self._reported[port])

    def settle(self) -> None:
        for port in list(self._new):
            self._introduce(port)

    def name(self, way: Way) -> str:
        return f"{way[0]} to {self._names.short(way[1])}"

    def details(self, port: Port) -> dict[str, Any]:
        name = self._names.of(port.router)
        return {"interface": port.interface, "router_id": dotted(port.router), "name": name}

    def port(self, way: Way) -> Port | None:
        return next((p for p in self._reported if (p.interface, p.router) == way), None)

    def is_working(self, way: Way) -> bool:
        return (port := self.port(way)) is not None and not self._reported[port].is_doubted

    def trouble(self, way: Way) -> str:
        """What would drive traffic off this link, if anything."""
        if not (port := self.port(way)):
            absence = self._absences.get(*way)
            return "has stopped" if absence and absence.reason == LEFT else "is down"
        worse, at = self._reported[port].worse
        if self._reported[port].is_doubted:
            return "does not answer"
        if port.last_resort:
            return _REQUESTS[DRAINED if port.last_resort >= DRAINED else BACKUP_ONLY]
        if port.loss >= LOSSY:
            return f"loses {port.loss:.0%}"
        if port.overload:
            return f"is overloaded at {port.overload:.0%}"
        return worse if time.time() - at < RECENT else ""

    def improvement(self, way: Way, since: float) -> str:
        better, at = self._reported[port].better if (port := self.port(way)) else ("", 0.0)
        return better if at > max(since, time.time() - RECENT) else ""

    def on_undrain(self, interfaces: set[str]) -> None:
        for port, reported in self._reported.items():
            if port.interface in interfaces:
                reported.better = _REQUESTS[0], time.time()

    def _introduce(self, port: Port) -> None:
        if (at := self._new.pop(port, None)) is None:
            return
        self._absences.supersede(port.interface, self._names.of(port.router))
        text = f"neighbour {self._names.labelled(port.router)} on {port.interface} is up"
        self._events.add("neighbor", Level.NOTICE, text, at, state="up", **self.details(port))

    def _lose(self, port: Port, reason: str) -> None:
        self._introduce(port)
        del self._reported[port]
        name = self._names.of(port.router)
        absence = Absence(port.router, name, reason, port.interface, port.address)
        self._absences.add([absence])
        level = Level.WARNING if absence.is_fault else Level.NOTICE
        details: dict[str, Any] = self.details(port) | {"state": "down", "reason": reason}
        self._events.add("neighbor", level, absence_text(absence), **details)

    def _compare(self, neighbor: Neighbor, reported: _Reported) -> None:
        port, liveness = neighbor.port, neighbor.liveness
        if liveness.is_doubted != reported.is_doubted:
            reported.is_doubted, state = liveness.is_doubted, liveness.state.value
            if reported.is_doubted:
                silence = max(self._router.now - liveness.heard_at, 0.0)
                cause = f"has been silent for {silence * 1000:.0f} ms"
                cause = cause if state == "suspect" else "says that it does not hear us"
                text = f"is {state}: the neighbour {cause}, so traffic avoids it"
                self._tell(port, "neighbor", Level.NOTICE, text, state=state, silence=silence)
            else:
                self._improve(port, "neighbor", "works again", state="up")
        loss = port.loss if port.loss >= LOSSY / (LOSS_STEP if reported.loss else 1) else 0.0
        if _differs(loss, reported.loss, LOSS_STEP):
            reported.loss = loss
            if loss:
                text = ": ".join(diagnose_loss(neighbor))
                self._tell(port, "link", Level.WARNING, text, state="lossy", loss=loss)
            else:
                self._improve(port, "link", "has stopped losing packets", state="clean", loss=0.0)
        if reported.is_overloaded != bool(port.overload):
            reported.is_overloaded, load = bool(port.overload), port.overload or port.utilisation
            if reported.is_overloaded:
                text = overload_text(port)
                self._tell(port, "link", Level.WARNING, text, state="overloaded", utilisation=load)
            else:
                text = "is no longer overloaded"
                self._tell(port, "link", Level.NOTICE, text, state="clean", utilisation=load)
        if neighbor.their_reluctance != reported.reluctance:
            reported.reluctance = neighbor.their_reluctance
            text = f"{_REQUESTS[reported.reluctance]}, at the neighbour's request"
            self._tell(port, "drain", Level.NOTICE, text, reluctance=reported.reluctance)
            if not reported.reluctance:
                reported.better = _REQUESTS[0], time.time()
        self._compare_capacity(neighbor, reported)

    def _compare_capacity(self, neighbor: Neighbor, reported: _Reported) -> None:
        port, before = neighbor.port, reported.capacity
        is_learned = neighbor.gauge.capacity.basis in LEARNED
        step = CAPACITY_STEP if is_learned else 1.01
        if port.capacity_source == reported.source and not _differs(port.capacity, before, step):
            return
        text = f"has a capacity of {_rate(port.capacity)} ({port.capacity_source})"
        if port.capacity < before:
            reported.worse = text, time.time()
        else:
            reported.better = text, time.time()
        is_routine = is_learned and port.capacity > before / 2
        self._tell(
            port,
            "capacity",
            Level.INFO if is_routine else Level.NOTICE,
            f"{text}, after {_rate(before)} ({reported.source})",
            capacity=port.capacity,
            capacity_source=port.capacity_source,
            capacity_before=before,
        )
        reported.capacity, reported.source = port.capacity, port.capacity_source

    def _improve(self, port: Port, kind: str, text: str, **details: Any) -> None:
        self._reported[port].better = text, time.time()
        self._tell(port, kind, Level.NOTICE, text, **details)

    def _tell(self, port: Port, kind: str, level: Level, text: str, **details: Any) -> None:
        self._introduce(port)
        name = self.name((port.interface, port.router))
        self._events.add(kind, level, f"{name} {text}", **self.details(port), **details)


def absence_text(absence: Absence) -> str:
    who, reason = labelled(absence.router, absence.name), absence.reason
    meaning = f" ({REASONS[reason]})" if reason in REASONS else ""
    return f"neighbour {who} on {absence.interface} is down: {reason.replace('_', ' ')}{meaning}"


def overload_text(port: Port) -> str:
    return f"is overloaded: it is offered {port.overload:.0%} of {_rate(port.capacity)}"


def _differs(a: float, b: float, factor: float) -> bool:
    return max(a, b) > factor * min(a, b)


def _rate(bits: float) -> str:
    return str(Rate(float(f"{bits:.3g}")))
