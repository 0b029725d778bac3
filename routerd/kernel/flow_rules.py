"""Holding single flows to a next hop, with a policy rule for each.

A rule leads to a table that has only default routes through one nexthop object. The kernel deletes
that object with its link, and the flow then follows the ordinary routes again.
"""

import contextlib
import errno
import socket
from collections.abc import Mapping
from functools import lru_cache
from ipaddress import ip_address
from itertools import count

from protocol.node import Flow
from routerd.kernel import lookups, netlink, nexthops
from routerd.kernel.messages import Message, encode, fibmsg, nhmsg, rtmsg
from routerd.kernel.netlink import CREATE, PROTOCOL, REPLACE, Netlink, NetlinkError, Request, number
from routerd.kernel.nexthops import Hop

PRIORITY = 17910  # after the circuits' rules
FIRST_TABLE = 0xB4000000

_FAMILIES = socket.AF_INET, socket.AF_INET6
_RULE_HEADER_SIZE, _TABLE, _OWNER = 12, 15, 21
_NEXTHOP_HEADER_SIZE, _NEXTHOP_OWNER, _NEXTHOP_ID = 8, 2, 1
_TO_TABLE = 1
_MAIN = 254
_LAST_PORT = 0xFFFF  # which the kernel refuses in a rule


class FlowRules:
    """A table and its nexthop object have one number. Each main table has a range of its own."""

    def __init__(self, main_table: int) -> None:
        self._main_table = main_table
        first = FIRST_TABLE | main_table % 4093 << 12
        self._numbers = range(first, first + (1 << 12))
        self._kernel = Netlink()
        self._tables: dict[Hop, int] = {}
        self._rules: dict[Flow, Hop] = {}
        self._reviewed = 0
        self.warnings: list[str] = []
        with contextlib.suppress(NetlinkError):  # a kernel without policy routing
            self._remove_leftovers()

    def change(self, pins: Mapping[Flow, Hop | None]) -> None:
        """In the kernel on return. A new rule is added before the old one goes."""
        for flow, hop in pins.items():
            old = self._rules.pop(flow, None)
            if hop and _is_possible(flow, hop) and self._is_ours(flow) and self._add(flow, hop):
                self._rules[flow] = hop
            if old:
                self._kernel.batch([Request(netlink.DEL_RULE, 0, _rule(flow, self._tables[old]))])
        for hop in self._tables.keys() - self._rules.values():
            self._kernel.batch([_removal(self._tables.pop(hop))])

    def review(self, changes: int) -> None:
        """Release the flows that others have routed since. `changes` counts what they did."""
        if changes != self._reviewed:
            self._reviewed = changes
            self.change({flow: None for flow in self._rules if not self._is_ours(flow)})

    def close(self) -> None:
        self.change(dict.fromkeys(self._rules))
        self._kernel.close()

    def _is_ours(self, flow: Flow) -> bool:
        """Not if another program's route, or an operator's, takes it elsewhere."""
        try:
            route = lookups.lookup(self._kernel, ip_address(flow.target))
        except lookups.Discarded:
            return False
        if not route or route.protocol == PROTOCOL:
            return True
        # The rules that lead to a table of our own may not apply to this host's packets.
        return route.table == _MAIN != self._main_table

    def _add(self, flow: Flow, hop: Hop) -> bool:
        if not (table := self._tables.get(hop)):
            used = set(self._tables.values())
            table = next(each for each in count(self._numbers.start) if each not in used)
            self._tables[hop] = table
        route = encode(
            rtmsg,
            family=_family(flow),
            proto=PROTOCOL,
            type=lookups.UNICAST,
            RTA_TABLE=table,
            RTA_NH_ID=table,
        )
        outcomes = self._kernel.batch(
            [
                # Every time, since the object goes whenever its link loses carrier.
                Request(netlink.NEW_NEXTHOP, CREATE | REPLACE, nexthops.single(table, hop)),
                Request(netlink.NEW_ROUTE, CREATE | REPLACE, route),
                Request(netlink.NEW_RULE, CREATE, _rule(flow, table)),
            ]
        )
        # The link may have gone down a moment ago.
        errors = [each for each in outcomes if each and each.errno != errno.ENETDOWN]
        self.warnings = [
            f"cannot hold a large flow to its path ({error.strerror}), so it follows the shares:"
            " the kernel needs policy routing, CONFIG_IP_MULTIPLE_TABLES and"
            " CONFIG_IPV6_MULTIPLE_TABLES"
            for error in errors[:1]
            if outcomes[-1]
        ]
        return not outcomes[-1]

    def _remove_leftovers(self) -> None:
        """Those of a daemon that died."""
        requests = []
        for family in _FAMILIES:
            for body in self._kernel.dump(netlink.GET_RULE, encode(fibmsg, family=family)):
                values = netlink.attributes(body, _RULE_HEADER_SIZE)
                table = number(values.get(_TABLE))
                if table in self._numbers and number(values.get(_OWNER)) == PROTOCOL:
                    rule = encode(fibmsg, family=family, FRA_TABLE=table, FRA_PROTOCOL=PROTOCOL)
                    requests.append(Request(netlink.DEL_RULE, 0, rule))
        for body in self._kernel.dump(netlink.GET_NEXTHOP, encode(nhmsg)):
            table = number(netlink.attributes(body, _NEXTHOP_HEADER_SIZE).get(_NEXTHOP_ID))
            if table in self._numbers and body[_NEXTHOP_OWNER] == PROTOCOL:
                requests.append(_removal(table))
        self._kernel.batch(requests)


def _is_possible(flow: Flow, hop: Hop) -> bool:
    has_gateway = hop.ipv6 or len(flow.target) == 4
    return has_gateway and _LAST_PORT not in (flow.source_port, flow.target_port)


def _family(flow: Flow) -> int:
    return _FAMILIES[len(flow.target) == 16]


def _removal(table: int) -> Request:
    """Its routes go with it."""
    return Request(netlink.DEL_NEXTHOP, 0, encode(nhmsg, NHA_ID=table))


@lru_cache(maxsize=512)  # its deletion needs it again
def _rule(flow: Flow, table: int) -> Message:
    return encode(
        fibmsg,
        family=_family(flow),
        src_len=8 * len(flow.source),
        dst_len=8 * len(flow.target),
        action=_TO_TABLE,
        FRA_SRC=str(ip_address(flow.source)),
        FRA_DST=str(ip_address(flow.target)),
        FRA_PRIORITY=PRIORITY,
        FRA_TABLE=table,
        FRA_PROTOCOL=PROTOCOL,
        FRA_IP_PROTO=flow.protocol or None,
        FRA_SPORT_RANGE=f"{flow.source_port}:{flow.source_port}" if flow.source_port else None,
        FRA_DPORT_RANGE=f"{flow.target_port}:{flow.target_port}" if flow.target_port else None,
    )
