"""Keeping our own network's prefixes from coming back through another routing daemon.

Where two borders redistribute both ways, the other protocol carries each of our prefixes from one
to the other, which sees it as a route to redistribute. Announcing that echo would draw traffic the
wrong way, and keep the prefix alive in a loop after its origin had withdrawn it.
protocol/prefixes/table.py guards the other direction, with `REST`.
"""

import math
import time
from collections.abc import Mapping

from protocol.prefixes.table import PrefixTable
from protocol.wire.prefixes import Prefix, unpack
from routerd.config.loading import Setup
from routerd.host.slices import Steps, in_slices

ECHO_LIFE = 10.0  # seconds for a withdrawal to cross the other protocol: twice OSPF's MinLSInterval


class Borders:
    def __init__(self) -> None:
        self._native: set[Prefix] = set()
        self._withdrawn: dict[Prefix, float] = {}  # no more than were native, for ECHO_LIFE each
        self.echoes: set[Prefix] = set()
        self._example = b""

    @property
    def is_waiting(self) -> bool:
        return bool(self._withdrawn)

    @property
    def waits_until(self) -> float:
        """When the first of the withdrawn prefixes can no longer have an echo."""
        return next(iter(self._withdrawn.values()), math.inf)

    def review(self, table: PrefixTable, routes: Mapping[Prefix, bool], setup: Setup) -> Steps:
        """Find the echoes among the routes that other daemons have in the kernel."""
        now, withdrawn = time.monotonic(), self._withdrawn
        native, listed, echoes = set[Prefix](), set[Prefix](), set[Prefix]()
        examples: list[Prefix] = []

        def forget_old(some: list[Prefix]) -> None:
            for prefix in some:
                if withdrawn[prefix] <= now:
                    del withdrawn[prefix]

        def note_withdrawn(some: list[Prefix]) -> None:
            if len(withdrawn) < setup.config.limits.prefixes:
                withdrawn.update((p, now + ECHO_LIFE) for p in some if p not in native)

        def find_echoes(some: list[Prefix]) -> None:
            lent = (p for p in some if routes[p] and p not in listed)
            if found := [p for p in lent if p in native or p in withdrawn]:
                echoes.update(found)
                examples.append(min(found))

        yield from in_slices(table.natives(), native.update)
        yield from in_slices(setup.config.announce, listed.update)
        yield from in_slices(list(withdrawn), forget_old)
        yield from in_slices(self._native, note_withdrawn)
        yield from in_slices(routes, find_echoes)
        self._native, self._example = native, min(examples, default=b"")
        self.echoes = echoes

    def warnings(self) -> list[str]:
        if not self.echoes:
            return []
        return [
            f"not redistributing {unpack(self._example)} or others like it: a router of this"
            " network announces it, so the other routing daemon's route is probably an echo from a"
            " second border. Tag routerd's routes there and filter the tag here, as"
            " docs/routers/how-to.md shows, or list the prefix in `announce` if it is real"
        ]
