"""Keeping our own network's prefixes from coming back through another routing daemon.

Where two borders redistribute both ways, the other protocol carries each of our prefixes from one
to the other, which sees it as a route to redistribute. Announcing that echo would draw traffic the
wrong way, and keep the prefix alive in a loop after its origin had withdrawn it.
protocol/prefixes/table.py guards the other direction, with `REST`.
"""

import time
from collections.abc import Iterable

from protocol.prefixes.table import PrefixTable
from protocol.wire.prefixes import Prefix, unpack

ECHO_LIFE = 10.0  # seconds for a withdrawal to cross the other protocol: twice OSPF's MinLSInterval


class Borders:
    def __init__(self) -> None:
        self._native: set[Prefix] = set()
        self._withdrawn: dict[Prefix, float] = {}  # no more than were native, for ECHO_LIFE each
        self.echoes: set[Prefix] = set()

    @property
    def is_waiting(self) -> bool:
        return bool(self._withdrawn)

    def review(self, table: PrefixTable, lent: Iterable[Prefix], limit: int) -> None:
        """Find the echoes among the routes that other daemons have in the kernel."""
        now, before, self._native = time.monotonic(), self._native, table.natives()
        self._withdrawn = {p: until for p, until in self._withdrawn.items() if until > now}
        if len(self._withdrawn) < limit:
            self._withdrawn |= dict.fromkeys(before - self._native, now + ECHO_LIFE)
        self.echoes = {p for p in lent if p in self._native or p in self._withdrawn}

    def warnings(self) -> list[str]:
        if not self.echoes:
            return []
        return [
            f"not redistributing {unpack(min(self.echoes))} or others like it: a router of this"
            " network announces it, so the other routing daemon's route is probably an echo from a"
            " second border. Tag routerd's routes there and filter the tag here, as"
            " docs/routers/how-to.md shows, or list the prefix in `announce` if it is real"
        ]
