"""What a router's kernel says of its queues and routes.

The lab judges daemons by these, so it reads the answers itself and not with routerd's code. They
are also read many times a second, which rules out a process or a general parser for each.
"""

import errno
import os
import socket
import struct
import threading
from collections import Counter
from collections.abc import Iterator
from ipaddress import ip_address
from typing import NamedTuple, Protocol

from routerd.kernel.messages import Message, Template, encode, ifinfmsg, nhmsg, rtmsg, tcmsg

_HEADER = struct.Struct("IHHII")
_TCMSG = struct.Struct("4xiIII")
_RTMSG = struct.Struct("BB2xB2xBI")
_NEXTHOP = struct.Struct("HBBi")
_NHMSG_SIZE, _IFINFOMSG_SIZE = 8, 16

_ERROR, _DONE = 2, 3
_REQUEST, _DUMP = 0x1, 0x300
_GETLINK, _GETROUTE, _GETQDISC, _GETTCLASS, _GETNEXTHOP, _GETBUCKET = 18, 26, 38, 42, 106, 118
_IFLA_IFNAME, _IFLA_STATS64 = 3, 23
_TCA_KIND, _TCA_OPTIONS, _TCA_STATS = 1, 2, 3
_TCA_HTB_PARMS, _TCA_HTB_RATE64 = 1, 6
_RTA_DST, _RTA_OIF, _RTA_GATEWAY, _RTA_PRIORITY, _RTA_MULTIPATH = 1, 4, 5, 6, 9
_RTA_VIA, _RTA_NH_ID = 18, 30
_NHA_GROUP, _NHA_OIF, _NHA_GATEWAY, _NHA_RES_GROUP, _NHA_RES_BUCKET = 2, 5, 6, 12, 13
_BUCKET_NH_ID = 3
_FIB_MATCH, _UNICAST, _DEAD, _NO_CARRIER = 0x2000, 1, 0x1, 0x10
_MAIN_TABLE = 254
_ROOT = 0xFFFFFFFF
_SHAPER_CLASS, _QUEUE = 0x5_0001, 0x10_0000  # 5:1 and 10:, as in Mininet
# A blackhole route answers EINVAL, and a nexthop that has just been deleted ENOENT.
_NO_ROUTE = {errno.ENETUNREACH, errno.EHOSTUNREACH, errno.EACCES, errno.EINVAL, errno.ENOENT}

_BY_INTERFACE = Template(tcmsg, "index")
_BY_ID = Template(nhmsg, "NHA_ID", NHA_ID=0)
_IPV4_MATCH = Template(
    rtmsg, "RTA_DST", family=socket.AF_INET, dst_len=32, flags=_FIB_MATCH, RTA_DST="0.0.0.0"
)
_IPV6_ROUTES = encode(rtmsg, family=socket.AF_INET6)


class Counters(NamedTuple):
    """One direction of a link, at its sender's queue, or without one at its interface."""

    bytes: int = 0  # of whole Ethernet frames that left the queue
    packets: int = 0
    drops: int = 0
    backlog: int = 0  # packets waiting now


class Netlink(Protocol):
    """What `Readings` needs of a netlink socket."""

    def send(self, data: bytes, /) -> int: ...

    def recv(self, size: int, flags: int, /) -> bytes: ...

    def close(self) -> None: ...


_Hop = tuple[int, bytes]  # an interface's index, and the gateway's address if there is one


class Readings:
    """Takes over a netlink socket that was opened in the router. Safe to share between threads."""

    def __init__(self, sock: Netlink) -> None:
        self._socket = sock
        self._lock = threading.Lock()
        self._sequence = 0
        self._names: dict[int, str] = {}

    def close(self) -> None:
        self._socket.close()

    def counters(self) -> dict[str, Counters]:
        """Of the interfaces that have a queue."""
        found = {}
        for index, _, parent, attributes in self._qdiscs():
            if parent == _ROOT and attributes[_TCA_KIND] != b"noqueue\0":
                stats = struct.unpack_from("QII12xI", attributes[_TCA_STATS])
                found[self._name(index)] = Counters(*stats)
        return found

    def interface_counters(self) -> dict[str, Counters]:
        found = {}
        for reply in self._ask(_GETLINK, encode(ifinfmsg), _DUMP):
            stats = _attributes(reply, _IFINFOMSG_SIZE)[_IFLA_STATS64]
            packets, size, drops = struct.unpack_from("8xQ8xQ24xQ", stats)
            found[self._name(_number(reply[4:8]))] = Counters(size, packets, drops)
        return found

    def shaping(self) -> dict[str, tuple[int, int | None]]:
        """For interfaces with the lab's shaper: its rate in bytes a second, and its queue's limit.

        Both are found by their handles, since circuits put an HTB of their own between them.
        """
        qdiscs = self._qdiscs()
        limits = {
            index: _number(attributes[_TCA_OPTIONS])
            for index, handle, _, attributes in qdiscs
            if (handle, attributes[_TCA_KIND]) == (_QUEUE, b"pfifo\0")
        }
        found = {}
        for index in {index for index, _, _, values in qdiscs if values[_TCA_KIND] == b"htb\0"}:
            for reply in self._ask(_GETTCLASS, _BY_INTERFACE.fill(index), _DUMP):
                if _TCMSG.unpack_from(reply)[1] == _SHAPER_CLASS:
                    options = _attributes(_attributes(reply, _TCMSG.size)[_TCA_OPTIONS])
                    rate = options.get(_TCA_HTB_RATE64) or options[_TCA_HTB_PARMS][8:12]
                    found[self._name(index)] = (_number(rate), limits.get(index))
        return found

    def shares(self, address: str) -> dict[tuple[str, bytes], float]:
        """The part of the flows to an address that goes to each interface and gateway."""
        try:
            weights = self._route_weights(ip_address(address).packed)
        except OSError as error:
            if error.errno not in _NO_ROUTE:
                raise
            return {}
        return {
            (self._name(index), gateway): weight / weights.total()
            for (index, gateway), weight in weights.items()
        }

    def _route_weights(self, address: bytes) -> Counter[_Hop]:
        reply = self._ipv4_route(address) if len(address) == 4 else self._ipv6_route(address)
        weights: Counter[_Hop] = Counter()
        if reply is None or _RTMSG.unpack_from(reply)[3] != _UNICAST:
            return weights
        attributes = _attributes(reply, _RTMSG.size)
        if _RTA_NH_ID in attributes:
            return self._nexthop_weights(_number(attributes[_RTA_NH_ID]))
        if _RTA_MULTIPATH not in attributes:
            is_cut = _RTMSG.unpack_from(reply)[4] & _NO_CARRIER
            hop = _number(attributes[_RTA_OIF]), _gateway(attributes)
            return weights if is_cut else Counter([hop])
        hops = attributes[_RTA_MULTIPATH]
        while hops:
            length, flags, extra_weight, index = _NEXTHOP.unpack_from(hops)
            if not flags & _DEAD:
                gateway = _gateway(_attributes(hops[:length], _NEXTHOP.size))
                weights[index, gateway] += extra_weight + 1
            hops = hops[length:]
        return weights

    def _ipv4_route(self, address: bytes) -> bytes:
        return self._ask(_GETROUTE, _IPV4_MATCH.fill(address))[0]

    def _ipv6_route(self, address: bytes) -> bytes | None:
        """Asked for the match, the kernel may name any route that shares its nexthop object."""
        matches = []
        for reply in self._ask(_GETROUTE, _IPV6_ROUTES, _DUMP):
            _, length, table, _, _ = _RTMSG.unpack_from(reply)
            attributes = _attributes(reply, _RTMSG.size)
            difference = int.from_bytes(attributes.get(_RTA_DST, b"")) ^ int.from_bytes(address)
            if table == _MAIN_TABLE and not difference >> (128 - length):
                matches.append((-length, _number(attributes[_RTA_PRIORITY]), reply))
        return min(matches)[2] if matches else None

    def _nexthop_weights(self, nexthop: int) -> Counter[_Hop]:
        request = _BY_ID.fill(nexthop)
        attributes = _attributes(self._ask(_GETNEXTHOP, request)[0], _NHMSG_SIZE)
        members: Counter[int] = Counter()
        if _NHA_RES_GROUP in attributes:
            # Buckets decide: they follow the weights late, and a backup has a weight but none.
            for reply in self._ask(_GETBUCKET, request, _DUMP):
                bucket = _attributes(_attributes(reply, _NHMSG_SIZE)[_NHA_RES_BUCKET])
                members[_number(bucket[_BUCKET_NH_ID])] += 1
        elif _NHA_GROUP in attributes:
            for member, low, high in struct.iter_unpack("IBB2x", attributes[_NHA_GROUP]):
                members[member] = (high << 8 | low) + 1
        elif _NHA_OIF in attributes:
            return Counter([(_number(attributes[_NHA_OIF]), attributes.get(_NHA_GATEWAY, b""))])
        weights: Counter[_Hop] = Counter()
        for member, weight in members.items():
            for hop in self._nexthop_weights(member):
                weights[hop] += weight
        return weights

    def _qdiscs(self) -> list[tuple[int, int, int, dict[int, bytes]]]:
        found = []
        for reply in self._ask(_GETQDISC, _BY_INTERFACE.fill(0), _DUMP):
            index, handle, parent, _ = _TCMSG.unpack_from(reply)
            found.append((index, handle, parent, _attributes(reply, _TCMSG.size)))
        return found

    def _name(self, index: int) -> str:
        if index not in self._names:
            for reply in self._ask(_GETLINK, encode(ifinfmsg), _DUMP):
                name = _attributes(reply, _IFINFOMSG_SIZE)[_IFLA_IFNAME].rstrip(b"\0")
                self._names[_number(reply[4:8])] = os.fsdecode(name)
        return self._names.get(index, "")

    def _ask(self, kind: int, query: Message, flags: int = 0) -> list[bytes]:
        with self._lock:
            self._sequence += 1
            datagram = bytearray(query)
            _HEADER.pack_into(datagram, 0, len(query), kind, _REQUEST | flags, self._sequence, 0)
            self._socket.send(bytes(datagram))
            replies = []
            for reply_kind, reply in self._receive():
                if reply_kind in (_ERROR, _DONE):
                    if code := -struct.unpack_from("i", reply)[0]:
                        raise OSError(code, os.strerror(code))
                    break
                replies.append(reply)
                if not flags & _DUMP:
                    break
            return replies

    def _receive(self) -> Iterator[tuple[int, bytes]]:
        while True:  # the kernel has answered by now, or never will
            data, offset = self._socket.recv(1 << 16, socket.MSG_DONTWAIT), 0
            while offset < len(data):
                length, kind, _, sequence, _ = _HEADER.unpack_from(data, offset)
                if sequence == self._sequence:
                    yield kind, data[offset + _HEADER.size : offset + length]
                offset += (length + 3) & ~3


def _attributes(data: bytes, offset: int = 0) -> dict[int, bytes]:
    found = {}
    while offset < len(data):
        length, kind = struct.unpack_from("HH", data, offset)
        found[kind & 0x3FFF] = data[offset + 4 : offset + length]
        offset += (length + 3) & ~3
    return found


def _gateway(attributes: dict[int, bytes]) -> bytes:
    """One of the other IP version follows the number of its family."""
    return attributes.get(_RTA_GATEWAY) or attributes.get(_RTA_VIA, b"")[2:]


def _number(value: bytes) -> int:
    return int(struct.unpack("I" if len(value) == 4 else "Q", value)[0])
