"""What a router asks of the world around it, and what it counts."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from protocol.node import Flow, Port
from protocol.wire.prefixes import Prefix


class Datagram(NamedTuple):
    interface: str
    source: str
    address: str
    data: bytes
    probe: bool = False  # leaves unmarked, to wait in the data queue
    confirmed: bool = False  # the receiver has lately shown that it hears us


class NextHops(NamedTuple):
    shares: Mapping[Port, float]  # they sum to 1; none means discard
    backup: Port | None = None  # safe to use at once if the others lose carrier
    on_hold: bool = False  # they may be dead, so hold the packets during the repair, if possible

    @property
    def ports(self) -> set[Port]:
        return {*self.shares, self.backup} if self.backup else {*self.shares}


class Notice(NamedTuple):
    """Something for the operator to read. Notices of one `topic` share a rate limit."""

    topic: str
    text: str
    warning: bool = True
    error: Exception | None = None


class LinkChange(NamedTuple):
    """A neighbour has come or gone, or what we make of it or of its link has changed."""

    port: Port
    lost: str = ""  # why its session has ended, if it has


class Writes(NamedTuple):
    """For the kernel, in this order. None as a value means remove."""

    pins: Mapping[Flow, Port | None]
    routes: Mapping[int, NextHops | None]
    prefixes: Mapping[Prefix, int | None]


@dataclass(slots=True)
class Effects:
    routes: dict[int, NextHops | None] = field(default_factory=dict)
    vacating: set[int] = field(default_factory=set)  # those routes that give up a working hop
    prefixes: dict[Prefix, int | None] = field(default_factory=dict)
    pins: dict[Flow, Port | None] = field(default_factory=dict)
    datagrams: list[Datagram] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)
    links: list[LinkChange] = field(default_factory=list)

    def writes(self) -> tuple[Writes | None, Writes | None]:
        """Those to make before the datagrams are sent, and those to make after them.

        The datagrams vouch that we have given hops up, and that we route the prefixes in them. All
        else comes after them, so that the neighbours work while we write.
        """
        if self.prefixes or self.pins:
            return Writes(self.pins, self.routes, self.prefixes), None
        if not self.routes:
            return None, None
        # A destination that goes discards first, in one write however many prefixes it has.
        before = {d: hops or NextHops({}) for d, hops in self.routes.items() if d in self.vacating}
        after = {d: hops for d, hops in self.routes.items() if not hops or d not in before}
        return Writes({}, before, {}) if before else None, Writes({}, after, {}) if after else None


@dataclass(slots=True)
class Counters:
    sent: Counter[type] = field(default_factory=Counter)  # messages, by class
    received: Counter[type] = field(default_factory=Counter)
    dropped: Counter[str] = field(default_factory=Counter)  # by reason
    neighbor_losses: Counter[str] = field(default_factory=Counter)
    sent_bytes: int = 0
    received_bytes: int = 0
    reroutes: int = 0
    late_timers: int = 0
