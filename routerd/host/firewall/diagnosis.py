"""What a firewall does to the traffic that we route, and the rule that would let it pass."""

from collections.abc import Collection, Sequence
from itertools import permutations
from typing import NamedTuple

from protocol.wire.codec import PORT
from routerd.host.firewall import remedies
from routerd.host.firewall.remedies import Pair
from routerd.host.firewall.rules import Table, packet

MAX_INTERFACES = 16  # of each kind, since every pair of them is tried


class Diagnosis(NamedTuple):
    warnings: list[str]
    forwards_nothing: bool = False  # that our neighbours send, so they should route around us


def diagnose(
    tables: Sequence[Table],
    versions: Collection[int],
    routed: Sequence[str],
    lonely: Sequence[str],
    served: Sequence[str],
    hubs: Sequence[str] = (),
) -> Diagnosis:
    """`routed` interfaces have neighbours, and `lonely` ones none.

    `served` ones lead to announced prefixes. The neighbours on `hubs` meet only through us.
    """
    is_whole = max(len(routed), len(served)) <= MAX_INTERFACES
    routed, served = routed[:MAX_INTERFACES], served[:MAX_INTERFACES]
    crossings = list(permutations(routed, 2))
    transit = crossings + [(hub, hub) for hub in hubs[:MAX_INTERFACES]]
    edges = [(a, b) for a in routed for b in served if b not in routed]
    warnings, forwards_nothing = [], False
    for table in tables:
        for version in (version for version in table.versions if version in versions):
            check = _Check(table, version, tables)
            blocked = [pair for pair in transit if check.blocks(pair)]
            # A network that takes no connections from outside is what a firewall is for.
            blocked += [(a, b) for a, b in edges if check.blocks((a, b)) and check.blocks((b, a))]
            closed = is_whole and bool(blocked) and {*blocked} >= {*(transit or edges)}
            forwards_nothing |= closed
            warnings += check.forwarding(blocked, closed) or check.asymmetry(crossings)
        warnings += _control(table, tables, lonely[:MAX_INTERFACES])
    return Diagnosis(list(dict.fromkeys(warnings)), forwards_nothing)


class _Check(NamedTuple):
    table: Table
    version: int
    tables: Sequence[Table]  # any of them may exempt a packet from connection tracking

    def blocks(self, pair: Pair) -> str | None:
        return self.dropped_by("forward", pair, "udp") and self.dropped_by("forward", pair, "tcp")

    def forwarding(self, blocked: list[Pair], closed: bool) -> list[str]:
        if not blocked:
            return []
        (inward, outward), chain = blocked[0], self.blocks(blocked[0]) or ""
        others = f" ({len(blocked)} directions are blocked)" if blocked[1:] else ""
        effect = ", so neighbours are asked to route around this router" if closed else ""
        return [
            f"the firewall ({self.table.name} {chain}) forwards nothing from {inward} to {outward}"
            f"{others}{effect}: {remedies.forwarding(self.table, chain, blocked[0])}"
        ]

    def asymmetry(self, transit: list[Pair]) -> list[str]:
        for pair in transit:
            if chain := self.dropped_by("forward", pair, "tcp", "invalid"):
                return [
                    f"the firewall ({self.table.name} {chain}) drops connections of which it sees"
                    " one direction only, and replies may take another path:"
                    f" {remedies.asymmetry(self.table, chain, pair)}"
                ]
        return []

    def dropped_by(
        self, hook: str, pair: Pair, protocol: str, state: str = "new", port: int = 0
    ) -> str | None:
        """The chain that drops the packet, whether or not it turns out to be tracked."""
        chain = self.table.dropped_by(hook, packet(self.version, *pair, protocol, state, port))
        arriving = packet(self.version, pair[0], "", protocol, "invalid", port)
        if chain and any(
            t.may_untrack(arriving) for t in self.tables if self.version in t.versions
        ):
            untracked = packet(self.version, *pair, protocol, "untracked", port)
            return self.table.dropped_by(hook, untracked)
        return chain


def _control(table: Table, tables: Sequence[Table], lonely: Sequence[str]) -> list[str]:
    checks, warnings = [_Check(table, version, tables) for version in table.versions], []
    for name in lonely:
        chains = [check.dropped_by("input", (name, ""), "udp", port=PORT) or "" for check in checks]
        if all(chains):
            problem = f"the firewall ({table.name} {chains[0]}) drops hellos on {name}"
            warnings.append(f"{problem}: {remedies.hellos(table, chains[0], name)}")
    return warnings
