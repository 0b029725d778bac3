"""Asking the kernel which route it would use, whoever wrote it. No packet is sent."""

import errno
import socket
import struct
from collections import Counter
from collections.abc import Callable, Iterator
from functools import cache
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import NamedTuple

from routerd.kernel import netlink
from routerd.kernel.messages import Message, Template, encode, fibmsg, nhmsg, rtmsg
from routerd.kernel.netlink import Netlink, NetlinkError, attributes, number
from routerd.kernel.routes import ROUTE, Network, key_in, prefix_of

UNICAST, LOCAL, BLACKHOLE, UNREACHABLE, THROW = 1, 2, 6, 7, 9
OURS = netlink.PROTOCOL, netlink.PIN_PROTOCOL
CONNECTED = 2  # the protocol of an interface's own network
ADVERTISED = 9  # the protocol of a route from a router advertisement
BY_HAND_OR_DHCP = (3, 4, 16)
ON_LINK, LINK_DOWN = 0x4, 0x10
FAMILIES = {4: socket.AF_INET, 6: socket.AF_INET6}

_INTERFACE, _GATEWAY, _METRIC, _SOURCE, _MULTIPATH, _TABLE, _VIA, _GROUP = 4, 5, 6, 7, 9, 15, 18, 30
# Answer with the route as its table holds it, and name that table, which IPv6 does anyway.
_AS_STORED = {4: 0x2000 | 0x1000, 6: 0x2000}
_RULE_TABLE, _RULE_VRF = 15, 19
_MEMBERS = 2
_GET_BUCKET, _BUCKET, _BUCKET_HOP, _HOP_INTERFACE, _HOP_GATEWAY = 118, 13, 3, 5, 6
_HOP = struct.Struct("=HBxi")  # length, flags, interface
_DISCARDED = (errno.EINVAL, errno.EHOSTUNREACH, errno.EACCES)  # blackhole, unreachable, prohibit


class KernelRoute(NamedTuple):
    """Of several next hops, it shows the first that has carrier."""

    prefix: Network
    table: int
    protocol: int
    kind: int
    metric: int
    interface: int
    gateway: str | None
    flags: int
    source: str | None
    group: int  # the id of its nexthop object, or 0

    @property
    def is_usable(self) -> bool:
        return self.kind == UNICAST and not self.flags & LINK_DOWN


class Flow(NamedTuple):
    """What a rule may know of this host's own packet, besides its destination."""

    mark: int = 0
    interface: int = 0  # to which its sender is bound
    source: str | None = None
    user: int = 0
    source_port: int = 0  # of UDP, as is the next
    target_port: int = 0


class Discarded(Exception):
    """A route or rule drops packets for the address. The kernel does not say which."""


def lookup(
    kernel: Netlink, address: IPv4Address | IPv6Address, flow: Flow | None = None
) -> KernelRoute | None:
    """For this host's own packets. None if there is no route; raises Discarded.

    Of the IPv6 routes that share a nexthop object, Linux names whichever used it first.
    """
    query = _flow_query(address, flow) if flow else _query(address.version).fill(address.packed)
    try:
        return _parse(kernel.get(netlink.GET_ROUTE, query))
    except NetlinkError as error:
        if error.errno in _DISCARDED:
            raise Discarded from None
        if error.errno in (errno.ENETUNREACH, errno.EAFNOSUPPORT, errno.EOPNOTSUPP):
            return None
        raise


def exact_lookup(kernel: Netlink, address: IPv4Address | IPv6Address) -> KernelRoute | None:
    """As `lookup`, but it names the right IPv6 route, for which it may read the whole table."""
    named = lookup(kernel, address)
    if address.version == 4 or not named or not named.group:
        return named
    alike = routes(kernel, lambda body: body[0] == socket.AF_INET6, named.protocol)
    covering = (route for route in alike if route.table == named.table and address in route.prefix)
    return max(covering, key=lambda route: (route.prefix.prefixlen, -route.metric), default=named)


def routes(
    kernel: Netlink, wanted: Callable[[bytes], bool], protocol: int = 0
) -> Iterator[KernelRoute]:
    """Those of all tables. `wanted` sees each message first, since parsing takes longer."""
    for family in FAMILIES.values():
        for body in kernel.dump(netlink.GET_ROUTE, encode(rtmsg, family=family, proto=protocol)):
            if body[0] == family and wanted(body):
                yield _parse(body)


def is_consulted(kernel: Netlink, table: int, version: int) -> bool:
    """Whether any rule can lead to the table."""
    return any(each in (table, None) for each in _rule_tables(kernel, version))


def tables_before(kernel: Netlink, table: int, version: int) -> set[int | None]:
    """Those that the rules consult ahead of this one, and never after it."""
    order = _rule_tables(kernel, version)
    first = order.index(table) if table in order else len(order)
    return {*order[:first]} - {*order[first:], table}


def is_general(body: bytes) -> bool:
    """Whether a route is another program's, and serves every source."""
    source_length, tos, protocol = body[2], body[3], body[5]
    return protocol not in OURS and not (source_length or tos)


def with_next_hop(kernel: Netlink, route: KernelRoute) -> KernelRoute:
    """With nexthop_compat_mode off, a route names only its nexthop object."""
    hop = route.group
    while hop and not route.interface:
        values = attributes(kernel.get(netlink.GET_NEXTHOP, encode(nhmsg, NHA_ID=hop)), 8)
        interface, gateway = number(values.get(_HOP_INTERFACE)), _address(values.get(_HOP_GATEWAY))
        route = route._replace(interface=interface, gateway=gateway)
        hop = number(values.get(_MEMBERS, b"")[:4])
    return route


def bucket_shares(kernel: Netlink, group: int) -> dict[tuple[int, str | None], float]:
    """The share of flows that a resilient group gives each interface and gateway."""
    buckets = (
        attributes(attributes(body, 8)[_BUCKET])
        for body in kernel.dump(_GET_BUCKET, encode(nhmsg, NHA_ID=group))
    )
    counts = Counter(number(bucket[_BUCKET_HOP]) for bucket in buckets)
    shares = {}
    for hop, count in counts.items():
        values = attributes(kernel.get(netlink.GET_NEXTHOP, encode(nhmsg, NHA_ID=hop)), 8)
        way = number(values.get(_HOP_INTERFACE)), _address(values.get(_HOP_GATEWAY))
        shares[way] = count / counts.total()
    return shares


def multipath_hops(data: bytes) -> Iterator[tuple[int, int, bytes]]:
    """The flags, interface and attributes of each."""
    while len(data) >= _HOP.size:
        length, flags, interface = _HOP.unpack_from(data)
        yield flags, interface, data[_HOP.size : length]
        data = data[max(length, _HOP.size) :]


def _rule_tables(kernel: Netlink, version: int) -> list[int | None]:
    """Where each rule leads, in order. None stands for the table of any VRF."""
    rules = list(kernel.dump(netlink.GET_RULE, encode(fibmsg, family=FAMILIES[version])))
    found = (attributes(body, ROUTE.size) for body in rules)
    return [None if _RULE_VRF in values else number(values.get(_RULE_TABLE)) for values in found]


def _flow_query(address: IPv4Address | IPv6Address, flow: Flow) -> Message:
    source = flow.source if flow.source and (":" in flow.source) == (address.version == 6) else None
    return encode(
        rtmsg,
        family=FAMILIES[address.version],
        dst_len=address.max_prefixlen,
        src_len=address.max_prefixlen if source else 0,
        flags=_AS_STORED[address.version],
        RTA_DST=str(address),
        RTA_SRC=source,
        RTA_OIF=flow.interface or None,
        RTA_MARK=flow.mark,
        RTA_UID=flow.user,
        RTA_IP_PROTO=socket.IPPROTO_UDP if flow.target_port else None,
        RTA_SPORT=flow.source_port,
        RTA_DPORT=flow.target_port,
    )


@cache
def _query(version: int) -> Template:
    length, address = (32, "0.0.0.0") if version == 4 else (128, "::")
    flags = _AS_STORED[version]
    return Template(
        rtmsg, "RTA_DST", family=FAMILIES[version], dst_len=length, flags=flags, RTA_DST=address
    )


def _parse(body: bytes) -> KernelRoute:
    *_, table, protocol, _, kind, flags = ROUTE.unpack_from(body)
    values = hop = attributes(body, ROUTE.size)
    interface = number(values.get(_INTERFACE))
    if hops := list(multipath_hops(values.get(_MULTIPATH, b""))):
        flags, interface, rest = min(hops, key=lambda each: each[0] & LINK_DOWN)
        hop = attributes(rest)
    return KernelRoute(
        prefix_of(key_in(body, values)),
        number(values.get(_TABLE)) or table,
        protocol,
        kind,
        number(values.get(_METRIC)),
        interface,
        _address(hop.get(_GATEWAY) or hop.get(_VIA, b"")[2:]),
        flags,
        _address(values.get(_SOURCE)),
        number(values.get(_GROUP)),
    )


def _address(packed: bytes | None) -> str | None:
    return str(ip_address(packed)) if packed else None
