"""A firewall reduced to what decides the fate of an imagined packet.

Only a few of the packet's fields are known. A rule that tests any other may or may not match, so a
packet counts as dropped only if it is dropped either way.
"""

import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

ACCEPT, DROP, RETURN, JUMP, GOTO = "accept", "drop", "return", "jump", "goto"
NOTRACK = "notrack"  # taken as a verdict, since nothing else on its hook matters here
STATES = {"invalid": 1, "established": 2, "related": 4, "new": 8, "untracked": 64}
PROTOCOLS = {"icmp": 1, "tcp": 6, "udp": 17, "ipv6-icmp": 58}
NETFILTER_FAMILY = {4: 2, 6: 10}

Packet = Mapping[str, bytes]  # each field as netfilter compares it


def packet(
    version: int, inward: str, outward: str, protocol: str, state: str = "new", port: int = 0
) -> Packet:
    fields = {
        "family": bytes([NETFILTER_FAMILY[version]]),
        "inward": inward.encode(errors="surrogateescape").ljust(16, b"\0"),
        "outward": outward.encode(errors="surrogateescape").ljust(16, b"\0"),
        "protocol": bytes([PROTOCOLS[protocol]]),
        "state": STATES[state].to_bytes(4, sys.byteorder),
    }
    fields |= {} if state == "untracked" else {"status": bytes(4)}
    return fields | ({"port": port.to_bytes(2)} if port else {})


class Test(NamedTuple):
    """Whether a field, under a mask, begins with one of the values."""

    field: str = "unknown"
    values: tuple[bytes, ...] = ()
    negated: bool = False
    mask: bytes = b""

    def passes(self, packet: Packet) -> bool | None:
        if (value := packet.get(self.field)) is None:
            return None
        if self.mask:
            value = bytes(a & b for a, b in zip(value, self.mask, strict=False))
        return value.startswith(self.values) != self.negated


def state_test(states: int, negated: bool) -> Test:
    return Test("state", (bytes(4),), not negated, states.to_bytes(4, sys.byteorder))


class Rule(NamedTuple):
    tests: tuple[Test, ...]
    verdict: str
    target: str = ""  # the chain of a jump or a goto


@dataclass
class Chain:
    hook: str = ""  # "prerouting", "input" or "forward", if packets start here
    policy: str = ACCEPT
    rules: list[Rule] = field(default_factory=list)


@dataclass
class Table:
    name: str  # as its tool takes it, such as "inet filter"
    versions: tuple[int, ...]
    tool: str
    chains: dict[str, Chain] = field(default_factory=dict)

    def dropped_by(self, hook: str, packet: Packet) -> str | None:
        """The name of a chain on this hook that surely drops the packet."""
        known: dict[str, set[str]] = {}
        for name, chain in self.chains.items():
            if chain.hook == hook:
                fates = self._fates(name, packet, known)
                if {chain.policy if fate == RETURN else fate for fate in fates} == {DROP}:
                    return name
        return None

    def may_untrack(self, packet: Packet) -> bool:
        """Whether a rule may exempt the arriving packet from connection tracking."""
        starts = (name for name, chain in self.chains.items() if chain.hook == "prerouting")
        return any(NOTRACK in self._fates(name, packet, {}) for name in starts)

    def _fates(self, name: str, packet: Packet, known: dict[str, set[str]]) -> set[str]:
        if name in known:
            return known[name]
        fates = known[name] = set()
        for rule in self.chains.get(name, Chain()).rules:
            results = [test.passes(packet) for test in rule.tests]
            if False in results:
                continue
            outcomes = self._fates(rule.target, packet, known) if rule.target else {rule.verdict}
            comes_back = rule.verdict == JUMP and RETURN in outcomes
            fates |= outcomes - {RETURN} if comes_back else outcomes
            if None not in results and not comes_back:
                return fates
        fates.add(RETURN)
        return fates
