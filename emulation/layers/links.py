"""The messages that measure a link, beyond its delay."""

# ruff: noqa: RUF012 (scapy wants `fields_desc` as a plain list)

from typing import Any

from scapy.fields import (
    ByteField,
    FlagsField,
    IEEEFloatField,
    IntField,
    LongField,
    ShortField,
    StrField,
    XLongField,
)
from scapy.packet import Packet

from emulation.layers.framing import Message, RouterIdField, layer


@layer(9, "report")
class Report(Message):
    fields_desc = [
        FlagsField("flags", 0, 8, ["trip", "count", "wants-count", "busy", "backup", "drained"]),
        IEEEFloatField("capacity", 0),
        IntField("trip", 0),
        IntField("counted_at", 0),
        LongField("received", 0),
        LongField("highest", 0),
        XLongField("seen", 0),
    ]


class _PaddingField(StrField):
    def i2repr(self, pkt: Packet | None, x: Any) -> str:
        return f"{len(x)}B"


@layer(10, "test")
class Test(Message):
    fills_block = True
    fields_desc = [
        ByteField("train", 0),
        ByteField("place", 0),
        ByteField("length", 0),
        _PaddingField("padding", b""),
    ]


@layer(12, "mtu")
class Mtu(Message):
    fields_desc = [ShortField("bytes", 0)]


@layer(96, "train-result")
class TrainResult(Message):
    fields_desc = [ByteField("train", 0), IEEEFloatField("rate", 0)]


@layer(97, "reluctance")
class Reluctance(Message):
    fields_desc = [RouterIdField("destination"), ByteField("level", 0)]


@layer(105, "level")
class Level(Message):
    fields_desc = [RouterIdField("destination"), ByteField("level", 0), IntField("serial", 0)]


@layer(106, "level-ack")
class LevelAck(Message):
    fields_desc = [RouterIdField("destination"), IntField("serial", 0)]
