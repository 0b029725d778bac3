"""Policy routing for circuits: rules that match the flow, and a table with one route for each."""

import os
import socket
import struct
from collections import defaultdict

from protocol.circuits.model import Flow
from routerd.circuits.forwarding import Forwarding, Match
from routerd.kernel import netlink
from routerd.kernel.netlink import CREATE, EXCLUSIVE, Netlink, Request, attribute, number, u32
from routerd.kernel.routes import ROUTE

FIRST_PRIORITY = 17900
FIRST_TABLE = 0xB3000000

_FAMILIES = {4: socket.AF_INET, 6: socket.AF_INET6}
_RULE = struct.Struct("=BBB4xBI")  # family, lengths of destination and source, action, flags
_TARGET, _SOURCE, _ARRIVAL, _PRIORITY, _TABLE, _OWNER, _PROTOCOL, _PORTS = (
    1,
    2,
    3,
    6,
    15,
    21,
    22,
    24,
)
_LOOK_UP = 1
_FIND_SOURCE = 0x10000
_INTERFACE, _GATEWAY, _PREFERRED_SOURCE, _VIA = 4, 5, 7, 18
_UNICAST, _ON_LINK, _ANY_SCOPE = 1, 4, 255


class Steering:
    """Daemons with different main tables use different ranges of tables."""

    def __init__(self, main_table: int) -> None:
        self._base = FIRST_TABLE | main_table % 4093 << 12

    def addition(self, circuit: Forwarding) -> list[Request]:
        """The route first, so that a rule never leads to an empty table."""
        flow = circuit.flow
        own = circuit.arrival is None and flow.source.version == 4 and _is_default_source(flow)
        rules = [self._rule(circuit, match) for match in circuit.matches]
        if own:
            # An unbound IPv4 socket is routed before it has a source address.
            rules += [self._rule(circuit, match, unbound=True) for match in circuit.matches]
        return [
            self.route(circuit, CREATE | netlink.REPLACE, with_source=own),
            *(Request(netlink.NEW_RULE, CREATE | EXCLUSIVE, rule) for rule in rules),
        ]

    def removal(self, slot: int, family: int, rules: int) -> list[Request]:
        """Each deletion takes one rule that leads to the slot's table."""
        table = u32(_TABLE, self._base | slot)
        rule = _RULE.pack(family, 0, 0, 0, 0) + table + attribute(_OWNER, bytes([netlink.PROTOCOL]))
        route = ROUTE.pack(family, 0, 0, 0, 0, netlink.PROTOCOL, _ANY_SCOPE, 0, 0) + table
        return [*[Request(netlink.DEL_RULE, 0, rule)] * rules, Request(netlink.DEL_ROUTE, 0, route)]

    def route(self, circuit: Forwarding, flags: int, with_source: bool = False) -> Request:
        source, gateway = circuit.flow.source, circuit.gateway
        if gateway.version == source.version:
            via = attribute(_GATEWAY, gateway.packed)
        else:
            via = attribute(_VIA, struct.pack("=H", _FAMILIES[gateway.version]) + gateway.packed)
        on_link = _ON_LINK if gateway.version == 4 else 0
        body = (
            ROUTE.pack(family_of(circuit), 0, 0, 0, 0, netlink.PROTOCOL, 0, _UNICAST, on_link)
            + u32(_TABLE, self._base | circuit.slot)
            + u32(_INTERFACE, circuit.ifindex)
            + via
            + (attribute(_PREFERRED_SOURCE, source.packed) if with_source else b"")
        )
        return Request(netlink.NEW_ROUTE, flags, body)

    def installed(self, kernel: Netlink) -> dict[tuple[int, int], int]:
        """How many of our rules the kernel has, by slot and address family."""
        counts: dict[tuple[int, int], int] = defaultdict(int)
        for family in _FAMILIES.values():
            for body in kernel.dump(netlink.GET_RULE, _RULE.pack(family, 0, 0, 0, 0)):
                values = netlink.attributes(body, _RULE.size)
                slot = number(values.get(_TABLE)) - self._base
                if 0 < slot < 1 << 12 and number(values.get(_OWNER)) == netlink.PROTOCOL:
                    counts[slot, body[0]] += 1
        return counts

    def _rule(self, circuit: Forwarding, match: Match, unbound: bool = False) -> bytes:
        source, target = circuit.flow.source, circuit.flow.target
        # Past the ingress, the interface keeps a packet that was sent back out of the circuit.
        arrival = "lo" if unbound else circuit.arrival
        flags = _FIND_SOURCE if source.version == 6 and arrival is None else 0
        bits = source.max_prefixlen
        return (
            _RULE.pack(family_of(circuit), bits, bits, _LOOK_UP, flags)
            + u32(_PRIORITY, FIRST_PRIORITY + match.rank)
            + u32(_TABLE, self._base | circuit.slot)
            + attribute(_OWNER, bytes([netlink.PROTOCOL]))
            + attribute(_SOURCE, bytes(4) if unbound else source.packed)
            + attribute(_TARGET, target.packed)
            + (attribute(_ARRIVAL, os.fsencode(arrival) + b"\0") if arrival else b"")
            + (attribute(_PROTOCOL, bytes([match.protocol])) if match.protocol else b"")
            + (attribute(_PORTS, struct.pack("=HH", match.port, match.port)) if match.port else b"")
        )


def family_of(circuit: Forwarding) -> int:
    return _FAMILIES[circuit.flow.source.version]


def _is_default_source(flow: Flow) -> bool:
    """Whether this router would itself pick the flow's source address. Sends nothing."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        try:
            sock.connect((str(flow.target), 0))
        except OSError:
            return False
        return bool(sock.getsockname()[0] == str(flow.source))
