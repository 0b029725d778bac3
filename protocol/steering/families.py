"""Routing each IP family over the links that carry it.

One destination serves all of a router's prefixes while every link carries both families, so such a
network pays nothing. Once any router reports a link that lacks one, each origin sets its prefixes
of that family apart, on a second destination, which the screen keeps off such links.

The first release would go on routing them by their origin, and the two ways could form a loop. So
nothing is set apart while such a router is in the network.
"""

from collections.abc import Collection

from protocol.node import Port
from protocol.prefixes.notes import APART, LACKS, LEAVING
from protocol.prefixes.table import PrefixTable
from protocol.routes.table import RouteTable
from protocol.shared.context import Context
from protocol.steering.screen import Screen
from protocol.wire.prefixes import family_id

LINGER = 60.0  # seconds for which a family stays apart, in case the link that needed it comes back
OVERLAP = 2.0  # seconds for which its destination outlives that, while other routers move off it


class Families:
    def __init__(
        self,
        context: Context,
        ports: Collection[Port],
        routes: RouteTable,
        prefixes: PrefixTable,
        screen: Screen,
    ) -> None:
        self._context = context
        self._ports = ports
        self._routes = routes
        self._prefixes = prefixes
        self._screen = screen
        self._id = context.settings.router_id
        self._needed_at: dict[int, float] = {}  # by IP version, for those apart
        self._rooted_until: dict[int, float] = {}

    def update(self) -> None:
        now, prefixes = self._context.now, self._prefixes
        lacking = self._lacking_here()
        for version in lacking | self._lacking_elsewhere():
            if prefixes.has_own(version):
                self._needed_at[version] = now
        self._needed_at = {v: at for v, at in self._needed_at.items() if now - at < LINGER}
        if self._needed_at and self.outdated():
            self._needed_at = {}
        self._rooted_until |= dict.fromkeys(self._needed_at, now + OVERLAP)
        for version, until in list(self._rooted_until.items()):
            self._routes.set_local(family_id(self._id, version), now < until)
            if now >= until:
                del self._rooted_until[version]
        flags = sum(LACKS[v] for v in lacking) + sum(APART[v] for v in self._needed_at)
        flags += LEAVING * self._routes.leaving
        prefixes.pages.describe(flags, self._context.settings.name.encode())

    def resume(self) -> None:
        flags = self._prefixes.pages.flags.get(self._id, 0)
        self._needed_at = {v: self._context.now for v, flag in APART.items() if flags & flag}

    def warnings(self) -> list[str]:
        prefixes, warnings, who = self._prefixes, [], self._context.who
        for version in sorted(self._lacking_here() | self._lacking_elsewhere()):
            if stranded := prefixes.stranded(version):
                warnings.append(
                    f"no path to router {who(stranded[0])}"
                    + (f" and {len(stranded) - 1} more" if stranded[1:] else "")
                    + f" carries IPv{version}, so those prefixes have no route: enable"
                    f" IPv{version} on a link that lacks it (see `routerd show interfaces`)"
                )
            elif (outdated := self.outdated()) and prefixes.has_learned(version):
                warnings.append(
                    f"a link lacks IPv{version}, and IPv{version} traffic may be sent into it:"
                    f" upgrade router {who(outdated[0])}, which cannot route each IP version"
                    " separately"
                )
        return warnings

    def _lacking_here(self) -> set[int]:
        return {v for port in self._ports for v in LACKS if v not in self._screen.families(port)}

    def _lacking_elsewhere(self) -> set[int]:
        reachable = self._routes.reachable
        return {
            version
            for origin, flags in self._prefixes.pages.flags.items()
            for version, flag in LACKS.items()
            if flags & flag and origin in reachable
        }

    def outdated(self) -> list[int]:
        """Routers of the first release, and those that we hear of only through one."""
        pages = self._prefixes.pages
        return [r for r in self._routes.reachable if pages.get((r, 0)) and not pages.note((r, 0))]
