"""`routerd show events`, `health` and the lost neighbours, in the daemon."""

from collections.abc import Awaitable, Callable, Iterator
from typing import Any

from protocol.ids import dotted, labelled
from protocol.shared.spelling import suggest
from routerd.control.server import Handler, Pieces
from routerd.engine import Engine
from routerd.errors import InputError
from routerd.history import health
from routerd.history.events import Level


class HistoryRequests:
    """`notes` gives the warnings that are no problem of health. `save` makes a change last."""

    def __init__(
        self, engine: Engine, notes: Callable[[], list[str]], save: Callable[[], Awaitable[None]]
    ) -> None:
        self._engine, self._notes, self._save = engine, notes, save
        self._history = engine.history
        self.handlers: dict[str, Handler] = {
            "events": self.events,
            "health": self._health,
            "dismiss": self._dismiss,
            "resolve": self._resolve,
        }

    async def events(self, after: object = 0, wait: object = False) -> Pieces:
        """With `wait`, it answers only when there is one."""
        if type(after) is not int:
            raise InputError(f"after: expected the id of an event, got {after!r}")
        if wait:
            await self._history.events.wait(after)
        return Pieces.of_list(self._history.events.after(after))

    def lost(self) -> list[dict[str, Any]]:
        return [health.absence_data(it) for it in health.absent(self._engine) if it.interface]

    def warnings(self) -> Iterator[str]:
        """For `routerd show status`. Checks have warnings of their own."""
        problems = health.problems(self._engine)
        if lost := [each for each in problems if each.kind == "destination"][1:]:
            yield f"{len(lost) + 1} routers are unreachable: `routerd health` lists them"
        for problem in problems:
            if problem.kind != "check" and not (lost and problem.kind == "destination"):
                yield f"{problem.text}: {problem.remedy}"

    async def _health(self) -> dict[str, Any]:
        problems = health.problems(self._engine)
        is_failing = any(problem.kind == "check" for problem in problems)
        covered = set(self._engine.gateways.warnings() if is_failing else ())
        notes = [note for note in self._notes() if note not in covered]
        return {"healthy": not problems, "problems": problems, "notes": notes}

    async def _dismiss(self, router: object) -> list[dict[str, Any]]:
        """A router's name or id, or an interface for all that were lost on it."""
        absences, text = self._history.absences, str(router)
        found = absences.remove(
            lambda each: text and text in (each.name, dotted(each.router), each.interface)
        )
        if not found:
            names = sorted({each.name or dotted(each.router) for each in absences.all()})
            raise InputError(
                f"no lost router is named {text!r}{suggest(text, names) if names else ''}"
            )
        routers = ", ".join(sorted({labelled(each.router, each.name) for each in found}))
        self._history.events.add("dismissal", Level.NOTICE, f"dismissed {routers}")
        await self._save()
        return [health.absence_data(each) for each in found]

    async def _resolve(self, router: object, version: object = None) -> str:
        names = self._history.names
        found = names.find(str(router), "one IPv4 or IPv6 address, or a router's name")
        return str(names.address(found, version if isinstance(version, int) else None))
