"""What this router announces: the configured prefixes, and the kernel's that the filters pass."""

import asyncio
from collections.abc import Callable

from protocol.prefixes.table import PrefixTable
from protocol.wire.prefixes import Prefix
from routerd.config.loading import Setup
from routerd.host import redistribution
from routerd.host.borders import Borders
from routerd.host.redistribution import Found, Reason, redistributed
from routerd.kernel.monitor import Monitor
from routerd.logs import log


class Announcer:
    """Reads the kernel's routes in a thread: a large table would keep hellos waiting."""

    def __init__(self, setup: Setup, monitor: Monitor, on_change: Callable[[], None]) -> None:
        self._monitor, self._on_change = monitor, on_change
        self._reader: asyncio.Task[None] | None = None
        self._is_stale = False
        self.borders = Borders()
        self.withheld: frozenset[Prefix] = frozenset()  # by their checks
        self.skipped: dict[Prefix, Reason] = {}  # though they lie inside a `redistribute` list
        self._reviewed: object = None
        # At once, so that a restart never withdraws them.
        self.configure(setup, redistributed(setup))

    def configure(self, setup: Setup, found: Found) -> None:
        self._setup, (self._routes, self._skipped) = setup, found
        self._seen: object = None
        self._monitor.watch_routes = _watches_routes(setup)

    def on_routes(self) -> None:
        self._is_stale = True
        if not self._reader or self._reader.done():
            self._reader = asyncio.create_task(self._read())

    def changed(self, table: PrefixTable) -> tuple[list[Prefix], set[Prefix]] | None:
        """All that is to be announced, and the borrowed among it. None if nothing has changed."""
        self._find_echoes(table)
        addresses = [(link.up, link.addresses) for link in self._monitor.links.values()]
        seen = (
            [each for each in addresses if each[1]],
            self._routes,
            self._skipped,
            self.borders.echoes,
            self.withheld,
        )
        if seen == self._seen:
            return None
        self._seen, config = seen, self._setup.config
        connected = redistribution.connected(self._setup, self._monitor.links.values())
        listed = filter(self._setup.exports.allows, config.announce)
        prefixes = dict.fromkeys([*listed, *connected.routes])
        routes = [prefix for prefix in self._routes if prefix not in self.borders.echoes]
        borrowed = {prefix for prefix in routes if self._routes[prefix] and prefix not in prefixes}
        prefixes |= dict.fromkeys(routes)
        skipped = self._skipped | connected.skipped
        self.skipped = {prefix: why for prefix, why in skipped.items() if prefix not in prefixes}
        allowed = [prefix for prefix in prefixes if prefix not in self.withheld]
        if len(allowed) > (limit := config.limits.prefixes):
            text = "announcing %d of %d prefixes: limits.prefixes is reached"
            log.warning(text, limit, len(allowed))
        return allowed[:limit], borrowed

    def close(self) -> None:
        if self._reader:
            self._reader.cancel()

    def _find_echoes(self, table: PrefixTable) -> None:
        config, state = self._setup.config, (table.changes, self._routes)
        if not config.redistribute.kernel:
            self.borders = Borders() if self.borders.echoes else self.borders
        elif state != self._reviewed or self.borders.is_waiting:
            self._reviewed, listed = state, set(config.announce)
            lent = (p for p, is_lent in self._routes.items() if is_lent and p not in listed)
            self.borders.review(table, lent, config.limits.prefixes)

    async def _read(self) -> None:
        while self._is_stale:
            self._is_stale, setup = False, self._setup
            found = await asyncio.to_thread(redistributed, setup)
            if setup is self._setup:
                self._routes, self._skipped = found
                self._on_change()
            else:
                self._is_stale = True


def _watches_routes(setup: Setup) -> bool:
    lists = setup.config.redistribute
    return bool(lists.connected or lists.static or lists.kernel)
