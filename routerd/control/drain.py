"""`routerd drain` and `undrain`, in the daemon."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from typing import Any

from protocol.ids import dotted
from protocol.shared.spelling import suggest
from protocol.steering.last_resort import EVERYTHING
from protocol.wire.prefixes import shared_id
from routerd.engine import Engine
from routerd.errors import InputError
from routerd.history.events import Level

PATIENCE = 4.0  # seconds for the traffic to move away, before we say what is left
POLL = 0.1


class Drains:
    """`save` makes the change last."""

    def __init__(self, engine: Engine, save: Callable[[], Awaitable[None]]) -> None:
        self._engine = engine
        self._save = save
        self._last_resort = engine.router.steering.last_resort
        self.handlers = {"drain": self._drain, "undrain": self._undrain}

    def warnings(self) -> list[str]:
        drained = sorted(self._last_resort.drained)
        texts = [
            f"{_name(each)} is drained: run `routerd undrain` when the work is done"
            for each in drained
        ]
        return texts + [
            f"{interface} is drained, but still carries traffic for {count} destinations: they "
            "have no other path, or the sender is of the first release, which ignores drains"
            for interface, count in self._still_carried().items()
        ]

    async def _drain(self, interfaces: object = ()) -> dict[str, Any]:
        names = _checked(
            self._links(interfaces), self._engine.interfaces.indexes, "no routed interface is named"
        )
        await self._set(self._last_resort.drained | (names or {EVERYTHING}))
        deadline = time.monotonic() + PATIENCE
        while self._still_carried() and time.monotonic() < deadline:
            await asyncio.sleep(POLL)
        return self._state()

    async def _undrain(self, interfaces: object = ()) -> dict[str, Any]:
        drained = self._last_resort.drained
        if interfaces and EVERYTHING in drained:
            raise InputError("the whole router is drained: give `routerd undrain` no interface")
        names = _checked(self._links(interfaces), dict.fromkeys(drained), "no drain is set on")
        await self._set(drained - names if names else set())
        return self._state()

    def _links(self, words: object) -> object:
        """A neighbour's name or id stands for the interfaces to it, unless one has that name."""
        if not isinstance(words, list | tuple):
            return words
        engine, found = self._engine, []
        ways = [(port.interface, port.router) for port in engine.router.ports]
        lost = [each for each in engine.history.absences.all() if each.interface]
        for word in words:
            is_other = isinstance(word, str) and word and word not in engine.interfaces.indexes
            routers = engine.history.names.matching(word) if is_other else []
            links = [interface for interface, router in ways if router in routers]
            if shared := [name for name, router in ways if name in links and router not in routers]:
                raise InputError(
                    f"{word} shares {shared[0]} with other neighbours; give the interface's name"
                )
            links += [
                it.interface for it in lost if is_other and word in (it.name, dotted(it.router))
            ]
            found += links or [word]
        return found

    async def _set(self, drained: set[str]) -> None:
        history, ended = self._engine.history, self._last_resort.drained - drained
        history.links.on_undrain(
            set(self._engine.interfaces.indexes) if EVERYTHING in ended else ended
        )
        text = f"drained: {', '.join(map(_name, sorted(drained))) or 'nothing'}"
        history.events.add("drain", Level.NOTICE, text, drained=sorted(drained))
        with self._engine.acting() as router:
            router.drain(drained)
        await self._save()

    def _state(self) -> dict[str, Any]:
        return {"drained": sorted(self._last_resort.drained), "carried": self._still_carried()}

    def _still_carried(self) -> dict[str, int]:
        """A drained gateway is not empty until its users have moved to another one."""
        table = self._engine.router.prefixes
        contested = {shared_id(prefix) for prefix in table.shared if table.origins(prefix)}
        return self._last_resort.still_carried(contested)


def _checked(interfaces: object, known: dict[str, Any], problem: str) -> set[str]:
    if not isinstance(interfaces, list | tuple) or not all(isinstance(n, str) for n in interfaces):
        raise InputError("interfaces: expected a list of names")
    for name in interfaces:
        if name not in known:
            raise InputError(f"{problem} {name!r}{suggest(name, list(known))}")
    return set(interfaces)


def _name(drained: str) -> str:
    return "this router" if drained == EVERYTHING else drained
