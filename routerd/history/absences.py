"""The neighbours and routers that were here and are gone. The state file keeps them."""

import time
from collections.abc import Callable, Iterable

import msgspec

MAX_ABSENCES = 1000  # the oldest go first
LEFT, UNCONFIGURED = "stopped", "reconfigured"  # the reasons that are no fault


class Absence(msgspec.Struct):
    router: int
    name: str | None
    reason: str
    interface: str = ""  # of a neighbour; none for a destination
    address: str = ""
    since: float = msgspec.field(default_factory=time.time)

    @property
    def is_fault(self) -> bool:
        return self.reason not in (LEFT, UNCONFIGURED)


class Absences:
    def __init__(self) -> None:
        self._by_place: dict[tuple[str, int], Absence] = {}

    def all(self) -> list[Absence]:
        return list(self._by_place.values())

    def get(self, interface: str, router: int) -> Absence | None:
        return self._by_place.get((interface, router))

    def add(self, absences: Iterable[Absence]) -> None:
        for absence in absences:
            self._by_place[absence.interface, absence.router] = absence
            if len(self._by_place) > MAX_ABSENCES:
                del self._by_place[next(iter(self._by_place))]

    def remove(self, matches: Callable[[Absence], object]) -> list[Absence]:
        found = [place for place, absence in self._by_place.items() if matches(absence)]
        return [self._by_place.pop(place) for place in found]

    def end(self, interface: str, router: int) -> Absence | None:
        return self._by_place.pop((interface, router), None)

    def supersede(self, interface: str, name: str | None) -> None:
        """A router with a generated id has a new one after a reboot, but the same name."""
        self.remove(lambda each: name and (each.interface, each.name) == (interface, name))
