"""The routers of a topology, as another file calls them."""

from emulation.errors import InputError
from emulation.topology.model import Topology
from emulation.topology.names import fold, quote
from protocol.shared.spelling import suggest


class RouterLookup:
    """Finds a router by its name or its label in any letter case; r7 may be written 7."""

    def __init__(self, topology: Topology) -> None:
        self.names = topology.routers
        self._meanings: dict[str, list[str]] = {}
        for name, label in topology.labels.items():
            self._meanings.setdefault(fold(label), []).append(name)
        for name in self.names:
            if name[0] == "r" and name[1:].isdecimal():
                self._meanings.setdefault(name[1:], [name])
        for name in self.names:
            if name not in self._meanings.get(fold(name), ()):
                self._meanings[fold(name)] = [name]

    def __contains__(self, text: str) -> bool:
        return fold(text) in self._meanings

    def find(self, text: str) -> str:
        meanings = self._meanings.get(fold(text), [])
        if len(meanings) == 1:
            return meanings[0]
        if text in meanings:
            return text
        if meanings:
            raise InputError(f"{quote(text)} could be any of {', '.join(meanings[:5])}")
        raise InputError(f"unknown router {quote(text)}{suggest(text, list(self.names[:200]))}")
