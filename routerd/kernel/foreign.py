"""Other programs' routes in all tables, reduced to what decides whether to announce them."""

import contextlib
import socket
from collections.abc import Iterator
from typing import NamedTuple

from protocol.wire.prefixes import Prefix, truncate
from routerd.kernel import lookups, netlink
from routerd.kernel.messages import encode, rtmsg
from routerd.kernel.routes import ROUTE, table_of

LOCAL_TABLE = 255
_BY_REDIRECT = 1
_DESTINATION, _GATEWAY, _SOURCE, _MULTIPATH, _GROUP = 1, 5, 7, 9, 30
_CLONED = 0x200
_DEAD = 0x1 | lookups.LINK_DOWN  # a next hop has lost its link, or its link's carrier


class ForeignRoute(NamedTuple):
    prefix: Prefix
    table: int
    protocol: int
    kind: int
    is_selective: bool  # it serves only some source addresses, or one type of service
    is_dead: bool  # every next hop is
    is_direct: bool  # it names no gateway
    source: bytes  # the preferred source address, or empty


def routes(protocol: int = 0) -> Iterator[ForeignRoute]:
    """Any thread may call it, and with a large table the loop's should not."""
    with contextlib.closing(netlink.Netlink()) as kernel:
        for family in lookups.FAMILIES.values():
            query = encode(rtmsg, family=family, proto=protocol)
            for body in kernel.dump(netlink.GET_ROUTE, query):
                if body[0] == family and is_foreign(body):
                    yield _parse(body)


def is_foreign(body: bytes) -> bool:
    """Neither ours, nor a cached one, nor the kernel's own for a local address."""
    *_, table, protocol, _, _, flags = ROUTE.unpack_from(body)
    return (
        protocol not in (netlink.PROTOCOL, netlink.PIN_PROTOCOL, _BY_REDIRECT)
        and (table, protocol) != (LOCAL_TABLE, lookups.CONNECTED)
        and not flags & _CLONED
    )


def prefix_in(body: bytes) -> Prefix:
    return _prefix(body, netlink.attributes(body, ROUTE.size))


def _prefix(body: bytes, values: dict[int, bytes]) -> Prefix:
    return truncate(4 if body[0] == socket.AF_INET else 6, values.get(_DESTINATION, b""), body[1])


def _parse(body: bytes) -> ForeignRoute:
    _, _, source_length, tos, _, protocol, _, kind, flags = ROUTE.unpack_from(body)
    values = netlink.attributes(body, ROUTE.size)
    hops = [each for each, _, _ in lookups.multipath_hops(values.get(_MULTIPATH, b""))]
    return ForeignRoute(
        _prefix(body, values),
        table_of(body),
        protocol,
        kind,
        bool(source_length or tos),
        all(each & _DEAD for each in hops or [flags]),
        not (hops or _GATEWAY in values or _GROUP in values),
        values.get(_SOURCE, b""),
    )
