"""Nexthop objects: single ones for gateways, and resilient groups of them.

A group is a fixed number of hash buckets, dealt out to its members by weight. Rewriting it moves
only the buckets that must move, and with them every prefix that points at the group.
"""

import errno
import socket
import struct
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import count
from typing import NamedTuple

from routerd.errors import DaemonError
from routerd.kernel import netlink
from routerd.kernel.messages import Message, Template, attrs, encode, nhmsg
from routerd.kernel.netlink import NetlinkError, Request, number

MAX_BUCKETS = 127  # a weight is twice the buckets, and Linux before 6.12 refuses any above 256
# The kernel sizes a route's notification for IPv4 gateways. Many more IPv6 ones overflow it.
MAX_HOPS = 32

_HEADER = struct.Struct("=BBBxI")  # family, scope, protocol, flags
_MEMBER = struct.Struct("=IB3x")  # id, weight - 1
_ID, _GROUP, _BLACKHOLE, _INTERFACE, _GATEWAY, _RESILIENT = 1, 2, 4, 5, 6, 12
_BUCKETS = 1
_RESILIENT_TYPE = 1
_ONLINK = 4
_ID_BITS = 18
_BY_ID = Template(nhmsg, "NHA_ID", NHA_ID=0)
_ALL = encode(nhmsg)


class Hop(NamedTuple):
    ifindex: int
    gateway: str  # IPv6 link-local, or IPv4 (taken to be on the link)
    copy: int = 0  # a group lists an object once, so each further run of buckets needs another

    @property
    def ipv6(self) -> bool:
        return ":" in self.gateway


BLACKHOLE = Hop(0, "")
Members = tuple[tuple[Hop, int], ...]  # each with its weight
Write = Callable[[list[Request]], list[NetlinkError | None]]


@dataclass(slots=True, eq=False)
class Group:
    id: int = 0  # 0 while it is not in the kernel
    buckets: int = 0
    members: Members = ()
    rewritten: bool = False  # in place, so that its buckets may no longer lie in runs


def id_range(table: int) -> range:
    """Ids are shared by the whole namespace, so each routing table gets a range of its own."""
    first = (table % 16381 + 1) << _ID_BITS
    return range(first, first + (1 << _ID_BITS))


def check_support(kernel: netlink.Netlink) -> None:
    """Ask for a group that cannot exist. The kind of refusal tells what is missing."""
    try:
        kernel.request(netlink.NEW_NEXTHOP, netlink.CREATE, _group(0, 1, [(0, 1)]))
    except NetlinkError as error:
        if error.errno == errno.EPERM:
            raise DaemonError(
                "not allowed to change routes: run as root or with CAP_NET_ADMIN"
            ) from None
        if "nexthop id" not in str(error).lower():
            raise DaemonError(
                "this kernel has no resilient nexthop groups: Linux 5.13 or newer is needed"
            ) from None


class Nexthops:
    """Our nexthop objects of one table, as we believe them to be in the kernel."""

    def __init__(self, table: int, buckets: int, write: Write) -> None:
        self._ids = id_range(table)
        self._last_id = self._ids[0]
        self._buckets = min(buckets, MAX_BUCKETS)
        self._write = write
        self.singles: dict[Hop, int] = {}
        self._diverted: dict[int, Hop] = {}  # the singles that lead elsewhere for now, by id
        self.groups: dict[int, Group] = {}
        self.outgoing: list[int] = []

    def buckets_of(self, group: Group) -> int:
        """An adopted group keeps its number of buckets, or all its flows would move."""
        return group.buckets or self._buckets

    def install(self, group: Group, members: Members, renew: bool) -> None:
        """Create or rewrite the group. If the kernel had dropped it, it gets a new id.

        So it does with `renew`, and the old one stays until `remove_outgoing`.
        """
        entries = [(self.singles.get(hop) or self._add(hop), weight) for hop, weight in members]
        if group.id and not renew:
            message = _group(group.id, group.buckets, entries)
            error = self._write([Request(netlink.NEW_NEXTHOP, netlink.REPLACE, message)])[0]
            if error and error.errno != errno.ENOENT:
                raise error
            if error:
                self._forget(group)
            group.rewritten = not error
        if renew or not group.id:
            buckets = self.buckets_of(group)
            created = self._create(lambda new: _group(new, buckets, entries))
            if group.id:
                self.outgoing.append(group.id)
                self._forget(group)
            group.id, group.buckets = created, buckets
            self.groups[group.id] = group
        group.members = members

    def divert(self, hop: Hop, to: Hop) -> bool:
        """Change the gateway of a single nexthop. To us it remains `hop`."""
        identifier = self.singles.get(hop)
        if not identifier:
            return False
        if self._write([Request(netlink.NEW_NEXTHOP, netlink.REPLACE, single(identifier, to))])[0]:
            return False
        self._diverted[identifier] = to
        return True

    def exists(self, kernel: netlink.Netlink, hop: Hop) -> bool:
        """The kernel drops a single nexthop silently when its link flaps."""
        if hop in self.singles:
            try:
                kernel.get(netlink.GET_NEXTHOP, _BY_ID.fill(self.singles[hop]))
            except NetlinkError:
                del self.singles[hop]
        return hop in self.singles

    def usable(self, kernel: netlink.Netlink, hop: Hop) -> bool:
        """Make sure of a single nexthop."""
        if self.exists(kernel, hop):
            return True
        try:
            self._add(hop)
        except NetlinkError:
            return False
        return True

    def remove(self, group: Group) -> None:
        """The kernel removes the group's routes with it."""
        if group.id:
            self._delete([group.id])
            self._forget(group)

    def remove_outgoing(self) -> None:
        self._delete(self.outgoing)
        self.outgoing = []

    def remove_unused_singles(self) -> None:
        used = {hop for group in self.groups.values() for hop, _ in group.members}
        unused = [self.singles.pop(hop) for hop in self.singles.keys() - used]
        self._delete(unused)

    def load(self, kernel: netlink.Netlink) -> None:
        """Replace belief by fact. Groups that we did not know of join `groups`."""
        hops: dict[int, Hop] = {}
        found: dict[int, dict[int, bytes]] = {}
        for body in kernel.dump(netlink.GET_NEXTHOP, _ALL):
            values = netlink.attributes(body, _HEADER.size)
            identifier = number(values[_ID])
            if body[2] != netlink.PROTOCOL or identifier not in self._ids:
                continue
            if _GROUP in values:
                found[identifier] = values
            else:
                hops[identifier] = _hop(body[0], values)
        self._diverted = {i: hop for i, hop in self._diverted.items() if hops.get(i) == hop}
        self.singles = {
            hop: identifier
            for hop, identifier in self.singles.items()
            if hops.get(identifier) == hop._replace(copy=0) or identifier in self._diverted
        }
        for identifier in sorted(hops.keys() - self.singles.values()):
            copies = (hops[identifier]._replace(copy=copy) for copy in count())
            self.singles[next(hop for hop in copies if hop not in self.singles)] = identifier
        hops = {identifier: hop for hop, identifier in self.singles.items()}
        self._last_id = max(self._last_id, *hops, *found, 0)
        for identifier in self.groups.keys() - found.keys():
            self._forget(self.groups[identifier])
        for identifier, values in found.items():
            group = self.groups.setdefault(identifier, Group(identifier))
            group.buckets = number(netlink.attributes(values.get(_RESILIENT, b"")).get(_BUCKETS))
            group.members = tuple(
                (hops.get(member, Hop(-1, "")), weight + 1)
                for member, weight in _MEMBER.iter_unpack(values[_GROUP])
            )

    def _add(self, hop: Hop) -> int:
        if hop == BLACKHOLE:
            family = socket.AF_INET6  # which serves the routes of both families
            try:
                identifier = self._create(lambda new: _blackhole(new, family))
            except NetlinkError as error:
                if error.errno != errno.EAFNOSUPPORT:
                    raise
                identifier = self._create(lambda new: _blackhole(new, socket.AF_INET))
        else:
            identifier = self._create(lambda new: single(new, hop))
        self.singles[hop] = identifier
        return identifier

    def _create(self, with_id: Callable[[int], Message]) -> int:
        """Under the next free id. Other programs' objects are stepped over."""
        flags = netlink.CREATE | netlink.EXCLUSIVE
        for _ in self._ids:
            self._last_id = self._last_id + 1 if self._last_id + 1 in self._ids else self._ids[0]
            error = self._write([Request(netlink.NEW_NEXTHOP, flags, with_id(self._last_id))])[0]
            if not error:
                return self._last_id
            if error.errno != errno.EEXIST:
                raise error
        raise NetlinkError(errno.ENOSPC, "no nexthop id is free")

    def _delete(self, identifiers: list[int]) -> None:
        self._write([Request(netlink.DEL_NEXTHOP, 0, _BY_ID.fill(each)) for each in identifiers])

    def _forget(self, group: Group) -> None:
        del self.groups[group.id]
        group.id, group.members, group.rewritten = 0, (), False


def _blackhole(identifier: int, family: int) -> Message:
    return encode(
        nhmsg, family=family, protocol=netlink.PROTOCOL, NHA_ID=identifier, NHA_BLACKHOLE=True
    )


def single(identifier: int, hop: Hop) -> Message:
    family = socket.AF_INET6 if hop.ipv6 else socket.AF_INET
    gateway = socket.inet_pton(family, hop.gateway)
    return _single_template(family).fill(identifier, hop.ifindex, gateway)


@cache
def _single_template(family: int) -> Template:
    return Template(
        nhmsg,
        *("NHA_ID", "NHA_OIF", "NHA_GATEWAY"),
        family=family,
        protocol=netlink.PROTOCOL,
        flags=_ONLINK if family == socket.AF_INET else 0,
        NHA_ID=0,
        NHA_OIF=0,
        NHA_GATEWAY="0.0.0.0" if family == socket.AF_INET else "::",
    )


def _group(identifier: int, buckets: int, entries: list[tuple[int, int]]) -> Message:
    members = [value for member, weight in entries for value in (member, weight - 1)]
    return _group_template(buckets, len(entries)).fill(identifier, members)


@cache
def _group_template(buckets: int, size: int) -> Template:
    return Template(
        nhmsg,
        *("NHA_ID", "NHA_GROUP"),
        protocol=netlink.PROTOCOL,
        NHA_ID=0,
        NHA_GROUP=[{"id": 0}] * size,
        NHA_GROUP_TYPE=_RESILIENT_TYPE,
        # An idle timer of 0 lets busy buckets move too, so that new weights hold at once.
        NHA_RES_GROUP=attrs(NHA_RES_GROUP_BUCKETS=buckets, NHA_RES_GROUP_IDLE_TIMER=0),
    )


def _hop(family: int, values: dict[int, bytes]) -> Hop:
    if _BLACKHOLE in values:
        return BLACKHOLE
    gateway = socket.inet_ntop(family, values[_GATEWAY]) if _GATEWAY in values else ""
    return Hop(number(values.get(_INTERFACE)), gateway)
