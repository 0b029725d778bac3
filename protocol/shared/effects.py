"""What a router asks of the world around it, and what it counts."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from protocol.node import Port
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


@dataclass(slots=True)
class Effects:
    """Carry out routes and prefixes before datagrams: the loop guard's grants vouch for them.

    None as a value means remove.
    """

    routes: dict[int, NextHops | None] = field(default_factory=dict)
    prefixes: dict[Prefix, int | None] = field(default_factory=dict)
    datagrams: list[Datagram] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)
    links: list[LinkChange] = field(default_factory=list)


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
