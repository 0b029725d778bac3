"""Rules that keep packets from an uplink's own address on that uplink, past a learned route.

Besides probes and answers to callers from outside, a strict `rp_filter` depends on that: it would
drop the answers to the probes. Each uplink's route is copied into a table of its own.
"""

import contextlib
import errno
import logging
from collections.abc import Iterator, Mapping
from ipaddress import IPv4Address, IPv6Address
from typing import NamedTuple

from routerd.kernel import netlink
from routerd.kernel.lookups import FAMILIES, KernelRoute
from routerd.kernel.messages import Message, encode, fibmsg
from routerd.kernel.netlink import PIN_PROTOCOL, Netlink, Request, number
from routerd.kernel.pins import Pins
from routerd.kernel.routes import ROUTE, Network

log = logging.getLogger("routerd")

PRIORITY = 18000  # behind the circuits' rules
FIRST_TABLE = 0xB5000000  # past the tables of circuits and of large flows
MAX_ADDRESSES = 16  # of one uplink
_TO_TABLE = 1
_PRIORITY, _TABLE, _OWNER = 6, 15, 21
_SLOTS = 1 << 12


class Way(NamedTuple):
    sources: tuple[IPv4Address | IPv6Address, ...]
    prefix: Network
    route: KernelRoute


class _Rule(NamedTuple):
    family: int
    priority: int
    table: int
    owner: int


class SourceRules:
    """Daemons with different tables use different ranges of tables, and different priorities."""

    def __init__(self, table: int) -> None:
        self._table = table
        self._base = FIRST_TABLE + table % 4093 * _SLOTS
        self._priority = self._usual_priority = PRIORITY + table % 4093 * 2
        self._ways: Mapping[int, Way] | None = None  # by slot; None: as an earlier run left them
        self._copies: dict[int, Pins] = {}

    def set(self, ways: Mapping[int, Way]) -> None:
        if ways == self._ways:
            return
        self._ways = ways
        try:
            with contextlib.closing(Netlink()) as kernel:
                self._write(kernel, ways)
        except OSError as error:
            if ways:  # else the kernel may simply have no rules
                log.warning("the kernel refused a rule for an uplink: %s", error.strerror)

    def repair(self) -> None:
        """A copy goes with its link, and network managers delete other programs' rules."""
        for copy in self._copies.values():
            copy.write_again()
        if self._ways:
            with contextlib.suppress(OSError), contextlib.closing(Netlink()) as kernel:
                self._add_rules(kernel, self._ways)  # `set` has warned of a refusal

    def _write(self, kernel: Netlink, ways: Mapping[int, Way]) -> None:
        rules = list(_read_rules(kernel))
        marked = [rule for rule in rules if rule.owner == PIN_PROTOCOL]
        firsts = {self._priority, *(r.priority - 1 for r in marked if self._slot(r) is not None)}
        old = [rule for rule in marked if firsts & {rule.priority, rule.priority - 1}]
        kernel.batch([_removal(rule) for rule in old])
        # Ours must come before any of the operator's rules that leads to the learned route.
        ahead = (r.priority - 2 for r in rules if r.table == self._table and r not in marked)
        self._priority = max(min([self._usual_priority, *ahead]), 1)
        slots = {slot for slot in map(self._slot, old) if slot is not None}
        for slot in slots | self._copies.keys() | ways.keys():
            copy = self._copies.pop(slot, None) or Pins(self._base + slot)
            copy.set({ways[slot].route.prefix: ways[slot].route} if slot in ways else {})
            self._copies |= {slot: copy} if slot in ways else {}
        self._add_rules(kernel, ways)

    def _add_rules(self, kernel: Netlink, ways: Mapping[int, Way]) -> None:
        for slot, way in ways.items():
            for rule in self._rules(slot, way):
                try:
                    kernel.request(netlink.NEW_RULE, netlink.CREATE | netlink.EXCLUSIVE, rule)
                except OSError as error:
                    if error.errno != errno.EEXIST:
                        raise

    def _rules(self, slot: int, way: Way) -> Iterator[Message]:
        """Routes that are narrower than the prefix and its halves still come first."""
        prefix = way.prefix
        steps = [
            (self._priority, table, prefix.prefixlen + 1)
            for table in dict.fromkeys([self._table, netlink.MAIN_TABLE])
        ]
        for source in way.sources[:MAX_ADDRESSES]:
            for priority, table, widest in [*steps, (self._priority + 1, self._base + slot, None)]:
                yield encode(
                    fibmsg,
                    family=FAMILIES[prefix.version],
                    action=_TO_TABLE,
                    src_len=source.max_prefixlen,
                    dst_len=prefix.prefixlen,
                    FRA_SRC=str(source),
                    FRA_DST=str(prefix.network_address) if prefix.prefixlen else None,
                    FRA_PRIORITY=priority,
                    FRA_TABLE=table,
                    FRA_SUPPRESS_PREFIXLEN=widest,
                    FRA_PROTOCOL=PIN_PROTOCOL,
                )

    def _slot(self, rule: _Rule) -> int | None:
        return rule.table - self._base if 0 <= rule.table - self._base < _SLOTS else None


def _read_rules(kernel: Netlink) -> Iterator[_Rule]:
    for family in FAMILIES.values():
        for body in list(kernel.dump(netlink.GET_RULE, encode(fibmsg, family=family))):
            values = netlink.attributes(body, ROUTE.size)
            yield _Rule(family, *(number(values.get(key)) for key in (_PRIORITY, _TABLE, _OWNER)))


def _removal(rule: _Rule) -> Request:
    fields = {"FRA_PRIORITY": rule.priority, "FRA_PROTOCOL": PIN_PROTOCOL}
    return Request(netlink.DEL_RULE, 0, encode(fibmsg, family=rule.family, **fields))
