"""The messages that every router speaks: types 1 to 15, and from 96 on."""

# ruff: noqa: RUF012 (scapy wants `fields_desc` as a plain list)

from ipaddress import IPv4Address, IPv6Address, ip_network
from typing import Any, Self

from scapy.fields import (
    BitField,
    ByteEnumField,
    ByteField,
    FieldListField,
    FlagsField,
    IEEEFloatField,
    IntField,
    LongField,
    PacketListField,
    ShortField,
    StrField,
    XStrLenField,
)
from scapy.packet import Packet

from emulation.layers.framing import LONGEST_LIST, Message, Part, RouterIdField, layer


@layer(1, "hello")
class Hello(Message):
    fields_desc = [
        FlagsField("flags", 0, 8, ["poll", "doubt", "calm", "unheard", "idle", "quiet"]),
        ShortField("interval", 50),  # ms, as is the hold time
        ShortField("hold", 150),
    ]


@layer(2, "goodbye")
class Goodbye(Message):
    fields_desc = [ByteEnumField("reason", 0, {0: "stopping", 1: "timed-out"})]


@layer(3, "ack")
class Ack(Message):
    fields_desc = [LongField("counter", 0)]


@layer(4, "about")
class About(Message):
    fills_block = True
    fields_desc = [IEEEFloatField("capacity", 0), StrField("algorithm", b"")]


@layer(5, "route")
class Route(Message):
    fields_desc = [
        RouterIdField("destination"),
        ShortField("distance", 0),
        ShortField("rank", 0),
        IntField("serial", 0),
        IntField("grant", 0),
        FlagsField("flags", 0, 8, ["asks", "uses-you", "urgent", "splits"]),
    ]


class Prefix(Part):
    """`address` has only the bytes that `length` covers."""

    fields_desc = [
        BitField("shared", 0, 1),
        BitField("version", 4, 7),
        ByteField("length", 0),
        XStrLenField("address", b"", length_from=lambda prefix: (prefix.length + 7) // 8),
    ]

    @classmethod
    def of(cls, text: str, shared: bool = False) -> Self:
        network = ip_network(text)
        address = network.network_address.packed[: (network.prefixlen + 7) // 8]
        return cls(
            shared=int(shared), version=network.version, length=network.prefixlen, address=address
        )

    def mysummary(self) -> str:
        kind, size = (IPv4Address, 4) if self.version == 4 else (IPv6Address, 16)
        if self.version not in (4, 6) or self.length > 8 * size:
            return "malformed"
        address = kind(self.address.ljust(size, b"\0"))
        return f"{address}/{self.length}{'(shared)' if self.shared else ''}"


class _PrefixesField(PacketListField):
    def i2repr(self, pkt: Packet | None, x: Any) -> str:
        return f"[{', '.join(prefix.summary() for prefix in x)}]"


@layer(6, "page")
class Page(Message):
    fills_block = True
    fields_desc = [
        RouterIdField("origin"),
        ShortField("number", 0),
        LongField("version", 0),
        _PrefixesField("prefixes", [], Prefix),
    ]


@layer(7, "probe")
class Probe(Message):
    fields_desc = [IntField("stamp", 0)]


@layer(8, "probe-reply")
class ProbeReply(Message):
    fields_desc = [IntField("stamp", 0), IEEEFloatField("queue_delay", 0)]


@layer(11, "route-note")
class RouteNote(Message):
    fills_block = True
    fields_desc = [
        RouterIdField("destination"),
        ByteField("claim", 0),
        RouterIdField("origin"),
        ByteField("push", 0),
        FlagsField("flags", 0, 8, ["insists", "haste"]),
        ByteField("hold", 0),
        FieldListField("dominators", [], RouterIdField("router"), max_count=LONGEST_LIST),
    ]


@layer(14, "note")
class Note(Message):
    fills_block = True
    fields_desc = [
        RouterIdField("origin"),
        ShortField("number", 0),
        LongField("version", 0),
        IntField("borrowed", 0),
        FlagsField(
            "flags", 0, 8, ["lacks-ipv4", "lacks-ipv6", "ipv4-apart", "ipv6-apart", "leaving"]
        ),
        StrField("router_name", b""),
    ]


@layer(15, "carries")
class Carries(Message):
    fields_desc = [FlagsField("families", 0, 8, {1: "ipv4", 2: "ipv6", 128: "keeps-levels"})]


@layer(104, "holds")
class Holds(Message):
    fields_desc = [
        RouterIdField("destination"),
        RouterIdField("origin"),
        RouterIdField("through"),
        ShortField("hops", 0),
        LongField("cost", 0),
    ]
