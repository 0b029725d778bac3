"""What the daemons say of themselves, for the map: measurements, circuits, health and events."""

import threading
import time
from collections import deque
from typing import Any

from emulation.lab import Lab, health
from emulation.lab.history import Entry, History, ask

MAX_CIRCUITS = 50
MAX_EVENTS = 100
ASK_EVERY = 2.0
_MEASURED = ("capacity", "capacity_source", "loss", "use")
_NOTHING: dict[str, Any] = {"circuits": None, "measured": {}, "troubles": None}  # not yet asked


class Reports:
    """`run` needs a thread of its own, because a daemon may be slow to answer."""

    def __init__(self, lab: Lab) -> None:
        self._lab = lab
        self._names = {lab.router_id(name): name for name in lab.routers}
        self._history = History(lab)
        self._events: deque[Entry] = deque(maxlen=MAX_EVENTS)
        self._latest = _NOTHING
        self._wanted_at = -ASK_EVERY

    def snapshot(self) -> dict[str, Any]:
        self._wanted_at = time.monotonic()
        return self._latest | {"events": list(self._events.copy())}

    def run(self, stop: threading.Event) -> None:
        """The daemons are left in peace while nobody looks, and old answers are not kept."""
        while not stop.wait(0.1 if self._latest is _NOTHING else ASK_EVERY):
            is_wanted = time.monotonic() - self._wanted_at < 2 * ASK_EVERY
            self._latest = self._ask(stop) if is_wanted else _NOTHING

    def _ask(self, stop: threading.Event) -> dict[str, Any]:
        circuits: list[dict[str, Any]] = []
        measured, events = {}, []
        for name in self._lab.routers:
            if stop.is_set():
                return _NOTHING
            measured[name] = self._measurements_of(name)
            circuits += self._circuits_from(name)
            events += self._history.events([name])
        self._events.extend(sorted(events, key=lambda event: event.time))
        circuits.sort(key=lambda circuit: circuit["state"] == "up")
        return {
            "circuits": circuits[:MAX_CIRCUITS],
            "measured": measured,
            "troubles": health.troubles(self._lab) if self._lab.runs_routerd else None,
        }

    def _measurements_of(self, router: str) -> dict[int, dict[str, Any]]:
        links = {interface.name: interface.link for interface in self._lab.interfaces(router)}
        neighbors = ask(self._lab, router, "show", what="neighbors") or ()
        return {  # of the neighbours on a shared LAN, the one with the most loss stays
            links[neighbor["interface"]]: {key: neighbor.get(key) for key in _MEASURED}
            for neighbor in sorted(neighbors, key=lambda each: each.get("loss", 0))
            if neighbor["interface"] in links
        }

    def _circuits_from(self, router: str) -> list[dict[str, Any]]:
        circuits = (ask(self._lab, router, "show", what="circuits") or {}).get("circuits", ())
        return [
            {key: circuit[key] for key in ("state", "bandwidth", "dst", "cause")}
            | {"ingress": router, "path": [self._names.get(hop, hop) for hop in circuit["path"]]}
            for circuit in circuits
            if circuit["role"] == "ingress"
        ]
