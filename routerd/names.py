"""Routers by name: for what the daemon writes, and for what an operator types."""

from collections.abc import Iterable, Iterator
from ipaddress import IPv4Address, IPv6Address

from protocol.ids import dotted, is_router
from protocol.router import Router
from protocol.shared.spelling import suggest
from protocol.wire.prefixes import unpack, unpack_page
from routerd.errors import InputError

MAX_LISTED = 3


class Names:
    def __init__(self, router: Router) -> None:
        self._router = router
        self.of = router.prefixes.pages.name
        self.labelled = router.context.who

    def short(self, destination: int) -> str:
        """A router's name, or else its id. A destination of another kind is told by its prefix."""
        table = self._router.prefixes
        if destination in table.apart:
            origin, version = table.apart[destination]
            return f"{self.short(origin)} over IPv{version}"
        if prefix := table.shared_prefix(destination):
            return str(unpack(prefix))
        name = self.of(destination)
        # Routers in the namespaces of one machine all have its host name.
        is_ambiguous = name == self._router.settings.name and destination != self._router.id
        return name if name and not is_ambiguous else dotted(destination)

    def listed(self, destinations: Iterable[int]) -> str:
        names = sorted(map(self.short, destinations))
        more = f" and {len(names) - MAX_LISTED} more" if names[MAX_LISTED:] else ""
        return ", ".join(names[:MAX_LISTED]) + more

    def matching(self, text: str) -> list[int]:
        """The known routers with this id, or else with this name in any case."""
        known = [each for each in self._router.prefixes.pages.stored if is_router(each)]
        return (
            [each for each in known if dotted(each) == text]
            or [each for each in known if self.of(each) == text]
            or [each for each in known if (self.of(each) or "").casefold() == text.casefold()]
        )

    def find(self, text: str, expected: str) -> int:
        found = self.matching(text) if text else []
        live = [
            each for each in found if each in self._router.destinations or each == self._router.id
        ]
        if len(found := live or found) > 1:
            ids = ", ".join(map(dotted, sorted(found)))
            raise InputError(f"several routers are named {text!r}: {ids}")
        if not found:
            names = sorted(filter(None, map(self.of, self._router.prefixes.pages.stored)))
            hint = suggest(text, names[:1000]) if names else ""
            raise InputError(f"expected {expected}, got {text!r}{hint}")
        return found[0]

    def address(self, router: int, version: int | None) -> IPv4Address | IPv6Address:
        """Its id if it announces that, and else the first single address that it announces."""
        own = IPv4Address(router)
        hosts = [each for each in self._hosts(router) if version in (None, each.version)]
        if not hosts:
            family = f"IPv{version} " if version else ""
            problem = f"router {self.labelled(router)} announces no single {family}address"
            raise InputError(f"{problem}; give one from `routerd show routes`")
        return min(hosts, key=lambda each: (each != own, each.version))

    def _hosts(self, router: int) -> Iterator[IPv4Address | IPv6Address]:
        """Of its first pages, since a long table would hold up the hellos."""
        for _, page in sorted(self._router.prefixes.pages.stored.get(router, {}).items())[:4]:
            for prefix, is_shared in unpack_page(page.prefixes).items():
                if not is_shared and (network := unpack(prefix)).num_addresses == 1:
                    yield network.network_address
