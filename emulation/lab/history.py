"""One history of a lab: what was done to it, and what its routers made of that."""

from collections.abc import Iterable
from typing import Any

import msgspec

from emulation.errors import InputError
from emulation.lab.lab import Lab
from routerd.errors import DaemonError

PATIENCE = 2.0  # seconds for a daemon to answer


class Entry(msgspec.Struct):
    time: float  # since the epoch; all routers of a lab share the machine's clock
    router: str | None  # that tells of it; None for what was done to the lab
    kind: str  # "fault", or as in `routerd show events`
    level: str
    text: str
    details: dict[str, Any] = {}


def ask(lab: Lab, router: str, command: str, **arguments: object) -> Any:
    """None if the daemon is not running, does not answer, or is of a release that cannot tell."""
    client = lab.client(router)
    client.timeout = PATIENCE
    try:
        return client.request(command, **arguments)
    except (DaemonError, InputError):
        return None


class History:
    """Each read gives what is new since the one before."""

    def __init__(self, lab: Lab) -> None:
        self._lab = lab
        self._last_fault = 0.0
        self._last_ids = dict.fromkeys(lab.routers if lab.runs_routerd else (), 0)
        self.silent: set[str] = set()  # routers that gave no events when they were last asked

    def read(self) -> list[Entry]:
        return sorted(self.faults() + self.events(self._last_ids), key=lambda entry: entry.time)

    def faults(self) -> list[Entry]:
        faults = self._lab.faults(self._last_fault)
        self._last_fault = max((fault.time for fault in faults), default=self._last_fault)
        return [
            Entry(it.time, None, "fault", "notice", it.text, {"link": it.link, "router": it.router})
            for it in faults
        ]

    def events(self, routers: Iterable[str]) -> list[Entry]:
        entries = []
        for router in [router for router in routers if router in self._last_ids]:
            events = ask(self._lab, router, "events", after=self._last_ids[router])
            (self.silent.add if events is None else self.silent.discard)(router)
            for event in events or ():
                self._last_ids[router] = max(self._last_ids[router], event["id"])
                entries.append(msgspec.convert(event | {"router": router}, Entry))
        return entries
