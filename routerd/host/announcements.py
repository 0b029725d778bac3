"""What this router announces: the configured prefixes, and the kernel's that the filters pass."""

import asyncio
from collections.abc import Callable, Iterable
from itertools import islice

from protocol.prefixes.table import PrefixTable
from protocol.wire.prefixes import Prefix
from routerd.config.loading import Setup
from routerd.host import redistribution
from routerd.host.borders import Borders
from routerd.host.redistribution import Found, Reason, redistributed
from routerd.host.slices import SlicedJob, Steps, in_slices
from routerd.kernel.monitor import Monitor
from routerd.logs import log


class Announcer:
    """Reads the kernel's routes in a thread, and sifts them in slices, lest hellos have to wait.

    `announce` is given all that is to be announced, and the borrowed among it.
    """

    def __init__(
        self,
        setup: Setup,
        monitor: Monitor,
        table: PrefixTable,
        announce: Callable[[Iterable[Prefix], set[Prefix]], None],
    ) -> None:
        self._monitor, self._table, self._announce = monitor, table, announce
        self._job = SlicedJob(self._compose)
        self._has_announced = False
        self._reader: asyncio.Task[None] | None = None
        self._expiry: asyncio.TimerHandle | None = None
        self._is_stale = False
        self.borders = Borders()
        self.withheld: frozenset[Prefix] = frozenset()  # by their checks
        self.skipped: dict[Prefix, Reason] = {}  # though they lie inside a `redistribute` list
        self.warnings: list[str] = []
        # At once, so that a restart never withdraws them.
        self.configure(setup, redistributed(setup))

    def configure(self, setup: Setup, found: Found) -> None:
        self._setup, self._found = setup, found
        self._seen: object = None
        self._reviewed: object = None
        self._monitor.watch_routes = _watches_routes(setup)

    def on_routes(self) -> None:
        self._is_stale = True
        if not self._reader or self._reader.done():
            self._reader = asyncio.create_task(self._read())

    def update(self) -> None:
        """Announce what has changed. That is done on return, unless the lists are long."""
        if self._has_announced:
            self._job.start()
        else:  # the router's first step must have all, so that a restart withdraws none
            self._has_announced = True
            for _ in self._compose():
                pass

    def close(self) -> None:
        self._job.close()
        for pending in filter(None, (self._reader, self._expiry)):
            pending.cancel()

    def _compose(self) -> Steps:
        setup, (routes, skipped), table = self._setup, self._found, self._table
        if not setup.config.redistribute.kernel:
            self.borders = Borders()
        elif (state := (table.changes, routes)) != self._reviewed or self.borders.is_waiting:
            self._reviewed = state
            yield from self.borders.review(table, routes, setup)
            if self._expiry:
                self._expiry.cancel()
            if self.borders.is_waiting:
                loop = asyncio.get_running_loop()
                self._expiry = loop.call_at(self.borders.waits_until, self.update)
        addresses = [(link.up, link.addresses) for link in self._monitor.links.values()]
        echoes, limit = self.borders.echoes, setup.config.limits.prefixes
        seen = (
            setup,
            [each for each in addresses if each[1]],
            routes,
            skipped,
            echoes,
            self.withheld,
        )
        if seen == self._seen:
            return
        self._seen = seen
        prefixes: dict[Prefix, None] = {}
        borrowed: set[Prefix] = set()

        def add_listed(some: Iterable[Prefix]) -> None:
            prefixes.update(dict.fromkeys(filter(setup.exports.allows, some)))

        def add_routes(some: list[Prefix]) -> None:
            new = [prefix for prefix in some if prefix not in echoes and prefix not in prefixes]
            prefixes.update(dict.fromkeys(new))
            borrowed.update(filter(routes.get, new))

        yield from in_slices(setup.config.announce, add_listed)
        connected = redistribution.connected(setup, self._monitor.links.values())
        prefixes.update(dict.fromkeys(connected.routes))
        yield from in_slices(routes, add_routes)
        self.skipped = {
            p: why for p, why in (skipped | connected.skipped).items() if p not in prefixes
        }
        self.warnings = list(redistribution.warnings(self.skipped.items()))
        for prefix in self.withheld:
            prefixes.pop(prefix, None)
        if len(prefixes) > limit:
            text = "announcing %d of %d prefixes: limits.prefixes is reached"
            log.warning(text, limit, len(prefixes))
        self._announce(islice(prefixes, limit) if len(prefixes) > limit else prefixes, borrowed)

    async def _read(self) -> None:
        while self._is_stale:
            self._is_stale, setup = False, self._setup
            found = await asyncio.to_thread(redistributed, setup)
            if setup is self._setup:
                self._found = found
                self.update()
            else:
                self._is_stale = True


def _watches_routes(setup: Setup) -> bool:
    lists = setup.config.redistribute
    return bool(lists.connected or lists.static or lists.kernel)
