"""Netlink requests for qdiscs, HTB classes and u32 filters, and the reading of their dumps."""

import socket
import struct
from collections.abc import Sequence
from typing import NamedTuple

from routerd.kernel import netlink
from routerd.kernel.netlink import CREATE, REPLACE, Netlink, Request, attribute, u32

ROOT = 0xFFFFFFFF
UNLIMITED = 1e12  # bit/s

_MESSAGE = struct.Struct("=4xiIII")  # interface, handle, parent, info
_KIND, _OPTIONS = 1, 2
_HTB_INIT = struct.Struct("=III8x")  # version, rate-to-quantum divisor, default class
_HTB_CLASS = struct.Struct("=xB6xIxB6xIIII4xI")  # rate, ceiling, their bursts, quantum, priority
_HTB_PARAMETERS, _HTB_GLOBALS, _HTB_RATE64, _HTB_CEILING64 = 1, 2, 6, 7
_HTB_VERSION = 3
_ETHERNET = 1  # naming a link layer spares the rate tables of old kernels
_TBF_LIMIT = struct.Struct("=24xI")
_TICK = 64e-9
_U32_CLASS, _U32_TABLE, _U32_LINK, _U32_DIVISOR, _U32_SELECTOR = 1, 2, 3, 4, 5
_SELECTOR = struct.Struct("=BxB13x")  # flags, number of keys
_TERMINAL = 1


class Entry(NamedTuple):
    """A qdisc, class or filter. A class's `info` is the handle of its qdisc."""

    ifindex: int
    handle: int
    parent: int
    info: int
    kind: str
    options: bytes


class Key(NamedTuple):
    """Compares 32 bits at an offset from the start of the IP header."""

    offset: int
    value: int
    mask: int = 0xFFFFFFFF


class Chain(NamedTuple):
    """Names the filters of one priority under one qdisc."""

    ifindex: int
    qdisc: int
    priority: int
    ethertype: int

    def add_table(self, table: int) -> Request:
        return self._request(netlink.NEW_FILTER, table << 20, u32(_U32_DIVISOR, 1))

    def add_link(self, number: int, table: int) -> Request:
        """Have every packet looked up in `table`. Filters are tried in the order of `number`."""
        options = u32(_U32_LINK, table << 20) + _selector([Key(0, 0, 0)], 0)
        return self._request(netlink.NEW_FILTER, number, options)

    def add(self, table: int, number: int, keys: Sequence[Key], target: int) -> Request:
        """Table 0 is the chain's first, whose id the kernel picks."""
        options = u32(_U32_CLASS, target) + _selector(keys, _TERMINAL)
        options += u32(_U32_TABLE, table << 20) if table else b""
        return self._request(netlink.NEW_FILTER, table << 20 | number, options)

    def delete(self, table: int, number: int) -> Request:
        return self._request(netlink.DEL_FILTER, table << 20 | number, b"")

    def _request(self, kind: int, handle: int, options: bytes) -> Request:
        info = self.priority << 16 | socket.htons(self.ethertype)
        body = _MESSAGE.pack(self.ifindex, handle, self.qdisc, info) + _describe("u32", options)
        return Request(kind, CREATE if options else 0, body)


def qdiscs(kernel: Netlink) -> list[Entry]:
    """Of all interfaces: the kernel has no filter for this dump."""
    return [_entry(body) for body in kernel.dump(netlink.GET_QDISC, _MESSAGE.pack(0, 0, 0, 0))]


def classes(kernel: Netlink, ifindex: int, qdisc: int) -> dict[int, int]:
    """For each class, the handle of its own qdisc."""
    dumped = kernel.dump(netlink.GET_CLASS, _MESSAGE.pack(ifindex, 0, qdisc, 0))
    return {handle: leaf for _, handle, _, leaf in map(_MESSAGE.unpack_from, dumped)}


def filters(kernel: Netlink, ifindex: int, qdisc: int) -> set[int]:
    dumped = kernel.dump(netlink.GET_FILTER, _MESSAGE.pack(ifindex, 0, qdisc, 0))
    return {_MESSAGE.unpack_from(body)[1] for body in dumped}


def put_qdisc(ifindex: int, parent: int, handle: int, kind: str, options: bytes) -> Request:
    """Replaces what is under `parent`, or changes it in place if it has this handle."""
    body = _MESSAGE.pack(ifindex, handle, parent, 0) + _describe(kind, options)
    return Request(netlink.NEW_QDISC, CREATE | REPLACE, body)


def delete_qdisc(ifindex: int, parent: int) -> Request:
    return Request(netlink.DEL_QDISC, 0, _MESSAGE.pack(ifindex, 0, parent, 0))


def put_class(
    ifindex: int, parent: int, handle: int, rate: float, ceiling: float, burst: float, priority: int
) -> Request:
    """Rates are in bit/s, and `burst` is the seconds of unused rate that the class may save up."""
    byte_rate, byte_ceiling = max(1, round(rate / 8)), max(1, round(ceiling / 8))
    ticks = min(round(burst / _TICK), 0xFFFFFFFF)
    rates = (_ETHERNET, min(byte_rate, 0xFFFFFFFF), _ETHERNET, min(byte_ceiling, 0xFFFFFFFF))
    options = (
        attribute(_HTB_PARAMETERS, _HTB_CLASS.pack(*rates, ticks, ticks, 1514, priority))
        + attribute(_HTB_RATE64, struct.pack("=Q", byte_rate))
        + attribute(_HTB_CEILING64, struct.pack("=Q", byte_ceiling))
    )
    body = _MESSAGE.pack(ifindex, handle, parent, 0) + _describe("htb", options)
    return Request(netlink.NEW_CLASS, CREATE, body)


def delete_class(ifindex: int, handle: int) -> Request:
    return Request(netlink.DEL_CLASS, 0, _MESSAGE.pack(ifindex, handle, 0, 0))


def fifo_options(limit: float) -> bytes:
    return netlink.U32.pack(min(round(limit), 0x7FFFFFFF))


def htb_options(divisor: int, default: int) -> bytes:
    return attribute(_HTB_GLOBALS, _HTB_INIT.pack(_HTB_VERSION, divisor, default))


def htb_globals(htb: Entry) -> tuple[int, int]:
    """What `htb_options` was given."""
    _, divisor, default = _HTB_INIT.unpack_from(netlink.attributes(htb.options)[_HTB_GLOBALS])
    return divisor, default


def tbf_limit(tbf: Entry) -> int:
    """In bytes."""
    return int(_TBF_LIMIT.unpack_from(netlink.attributes(tbf.options)[1])[0])


def netem_limit(netem: Entry) -> int:
    """In packets."""
    return int(netlink.U32.unpack_from(netem.options, 4)[0])


def _selector(keys: Sequence[Key], flags: int) -> bytes:
    packed = [
        struct.pack("!II", key.mask, key.value & key.mask) + struct.pack("=i4x", key.offset)
        for key in keys
    ]
    return attribute(_U32_SELECTOR, _SELECTOR.pack(flags, len(keys)) + b"".join(packed))


def _describe(kind: str, options: bytes) -> bytes:
    name = attribute(_KIND, kind.encode() + b"\0")
    return name + attribute(_OPTIONS, options) if options else name


def _entry(body: bytes) -> Entry:
    values = netlink.attributes(body, _MESSAGE.size)
    ifindex, handle, parent, info = _MESSAGE.unpack_from(body)
    kind = values.get(_KIND, b"").rstrip(b"\0").decode()
    return Entry(ifindex, handle, parent, info, kind, values.get(_OPTIONS, b""))
