"""Import and export filters."""

from dataclasses import dataclass

from protocol.wire.prefixes import Prefix, covers


@dataclass(frozen=True)
class Filter:
    """The first rule whose prefix covers a prefix decides. With no such rule it is allowed."""

    rules: tuple[tuple[bool, Prefix], ...] = ()

    def allows(self, prefix: Prefix) -> bool:
        return next((allow for allow, outer in self.rules if covers(outer, prefix)), True)
