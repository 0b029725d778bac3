"""Our routes in one table. Each points at a nexthop group, and is written only when that changes.

Other programs' routes are safe: a new route is created exclusively, and a deletion names our
protocol and nexthop. Replacing hits whichever route has the metric, so once another program has
used ours, a moved route is appended before the old one is deleted.
"""

import errno
import logging
import socket
import struct
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import lru_cache
from ipaddress import IPv4Network, IPv6Network, ip_address
from typing import NamedTuple

from protocol.wire.prefixes import Prefix
from routerd.kernel import netlink
from routerd.kernel.messages import Message, Template, encode, rtmsg
from routerd.kernel.netlink import NetlinkError, Request, number
from routerd.kernel.nexthops import Write

log = logging.getLogger("routerd")

Network = IPv4Network | IPv6Network
Key = bytes  # a prefix's address, then its length: far smaller and quicker than a Network

# Family, prefix length, source length, TOS, table, protocol, scope, type, flags.
ROUTE = struct.Struct("=BBBBBBBBI")
_DESTINATION, _METRIC, _SOURCE, _TABLE, _NEXTHOP = 1, 6, 7, 15, 30
_LARGE_TABLE = 252
_UNICAST, _ANY_SCOPE = 1, 255
_IPV6_DEFAULT_METRIC = 1024


class Route(NamedTuple):
    group: int
    source: bytes  # the preferred source address, or empty


def key_of(prefix: Network) -> Key:
    return prefix.network_address.packed + bytes([prefix.prefixlen])


def key_of_packed(prefix: Prefix) -> Key:
    return prefix[2:].ljust(4 if prefix[0] == 4 else 16, b"\0") + prefix[1:2]


def key_in(body: bytes, values: dict[int, bytes]) -> Key:
    return values.get(_DESTINATION, bytes(4 if body[0] == socket.AF_INET else 16)) + body[1:2]


def prefix_of(key: Key) -> Network:
    return (IPv6Network if is_ipv6(key) else IPv4Network)((key[:-1], key[-1]))


def is_ipv6(key: Key) -> bool:
    return len(key) > 5


def table_of(body: bytes) -> int:
    if body[4] != _LARGE_TABLE:
        return body[4]
    return number(netlink.attributes(body, ROUTE.size).get(_TABLE))


class Routes:
    def __init__(self, table: int, metric: int, write: Write) -> None:
        self._table, self._metric, self._write = table, metric, write
        self.installed: dict[Key, Route] = {}
        self._blocked: set[Key] = set()  # by a foreign route, and reported
        self._strays: list[Request] = []  # deletions of routes that `installed` cannot hold
        self._written: set[Key] | None = None  # since the running scan began

    def change(
        self, wanted: Mapping[Key, Route | None], is_contested: Callable[[int], bool]
    ) -> bool:
        """Install, move or (for None) remove routes. False if it is worth trying again."""
        if self._written is not None:
            self._written.update(wanted)
        additions: list[tuple[Key, Route, int]] = []
        deletions = []
        for key, route in wanted.items():
            old = self.installed.get(key)
            if route is None:
                self._blocked.discard(key)
                if old:
                    deletions.append(self._deletion(key, self.installed.pop(key)))
            elif old is None:
                additions.append((key, route, netlink.EXCLUSIVE))
            elif old != route:
                # IPv6 holds no two routes that differ only in their source.
                in_place = is_ipv6(key) and old.group == route.group
                in_place |= not is_contested(self._metric_of(key))
                additions.append((key, route, netlink.REPLACE if in_place else netlink.APPEND))
        outcomes = self._write([self._addition(*addition) for addition in additions])
        done = True
        for (key, route, how), error in zip(additions, outcomes, strict=True):
            if error:
                done &= self._refused(key, how, error)
                continue
            if how == netlink.APPEND:
                deletions.append(self._deletion(key, self.installed[key]))
            self.installed[key] = route
            self._blocked.discard(key)
        self._write(deletions)
        return done

    def forget(self, keys: Iterable[Key], group: int) -> None:
        """The group is gone, and so are those of these routes that pointed at it."""
        for key in keys:
            if key in self.installed and self.installed[key].group == group:
                del self.installed[key]

    def scan(self, kernel: netlink.Netlink) -> Iterator[None]:
        """Replace `installed` by what the kernel holds, pausing often. Writes may go on."""
        written = self._written = set()
        found: dict[Key, Route] = {}
        strays: dict[Key, list[Request]] = {}
        for count, body in enumerate(self._dump(kernel), 1):
            values = netlink.attributes(body, ROUTE.size)
            key = key_in(body, values)
            route = Route(number(values.get(_NEXTHOP)), values.get(_SOURCE, b""))
            metric = number(values.get(_METRIC))
            if metric == self._metric_of(key) and route.group and key not in found:
                known = self.installed.get(key)
                found[key] = known if known and known == route else route
            elif found.get(key) != route or metric != self._metric_of(key):
                strays.setdefault(key, []).append(self._deletion(key, route, metric))
            if count % 200 == 0:
                yield
        while written:  # it may grow at every pause
            key = written.pop()
            found.pop(key, None)
            strays.pop(key, None)
            if key in self.installed:
                found[key] = self.installed[key]
            if written and len(written) % 1000 == 0:
                yield
        self._strays = [deletion for some in strays.values() for deletion in some]
        self.installed, self._written = found, None

    def remove_strays(self) -> Iterator[None]:
        """Those of our protocol that the last scan found with another metric or without a group."""
        while self._strays:
            self._write(self._strays[-100:])
            del self._strays[-100:]
            yield

    def _dump(self, kernel: netlink.Netlink) -> Iterator[bytes]:
        for family in (socket.AF_INET, socket.AF_INET6):
            query = encode(rtmsg, family=family, proto=netlink.PROTOCOL, RTA_TABLE=self._table)
            try:
                for body in kernel.dump(netlink.GET_ROUTE, query):
                    if body[0] == family and body[5] == netlink.PROTOCOL:
                        yield body
            except NetlinkError as error:
                if error.errno != errno.ENOENT:  # a table exists only once it has had a route
                    raise

    def _refused(self, key: Key, how: int, error: NetlinkError) -> bool:
        """Report a refusal; tells whether it is final until someone changes the table."""
        if error.errno != errno.EEXIST or how != netlink.EXCLUSIVE:
            log.warning("the kernel refused the route to %s: %s", prefix_of(key), error.strerror)
            return error.errno in (errno.EAFNOSUPPORT, errno.EOPNOTSUPP)
        if key not in self._blocked:
            self._blocked.add(key)
            log.warning(
                "not installing %s: another program's route in table %d has the same metric, %d",
                prefix_of(key),
                self._table,
                self._metric_of(key),
            )
        return True

    def _metric_of(self, key: Key) -> int:
        return self._metric or (_IPV6_DEFAULT_METRIC if is_ipv6(key) else 0)

    def _addition(self, key: Key, route: Route, how: int) -> Request:
        message = self._message(key, route, self._metric, deletion=False)
        return Request(netlink.NEW_ROUTE, netlink.CREATE | how, message)

    def _deletion(self, key: Key, route: Route, metric: int | None = None) -> Request:
        message = self._message(key, route, self._metric if metric is None else metric, True)
        return Request(netlink.DEL_ROUTE, 0, message)

    def _message(self, key: Key, route: Route, metric: int, deletion: bool) -> Message:
        template = _template(self._table, metric, is_ipv6(key), route.source, deletion)
        return template.fill(key[-1], key[:-1], route.group)  # to the kernel, group 0 is none


@lru_cache(maxsize=32)
def _template(table: int, metric: int, ipv6: bool, source: bytes, deletion: bool) -> Template:
    return Template(
        rtmsg,
        *("dst_len", "RTA_DST", "RTA_NH_ID"),
        family=socket.AF_INET6 if ipv6 else socket.AF_INET,
        proto=netlink.PROTOCOL,
        scope=_ANY_SCOPE if deletion else 0,
        type=0 if deletion else _UNICAST,
        RTA_DST="::" if ipv6 else "0.0.0.0",
        RTA_TABLE=table,
        RTA_PRIORITY=metric,
        RTA_NH_ID=0,
        RTA_PREFSRC=str(ip_address(source)) if source else None,
    )
