"""The messages of learners, types 16 to 63."""

# ruff: noqa: RUF012 (scapy wants `fields_desc` as a plain list)

from scapy.fields import (
    ByteField,
    FieldListField,
    IEEEFloatField,
    ShortField,
    XIntField,
    XLongField,
    XStrFixedLenField,
)

from emulation.layers.framing import LONGEST_LIST, Message, RouterIdField, layer


@layer(16, "estimate")
class Estimate(Message):
    fields_desc = [RouterIdField("destination"), IEEEFloatField("value", 0)]


@layer(17, "q-request")
class QRequest(Message):
    fields_desc = [RouterIdField("destination"), ByteField("relays", 0)]


@layer(18, "q-reply")
class QReply(Message):
    fields_desc = [RouterIdField("destination"), IEEEFloatField("value", 0)]


@layer(19, "q-backward")
class QBackward(Message):
    fields_desc = [RouterIdField("source"), IEEEFloatField("value", 0)]


@layer(20, "cq-reply")
class CqReply(Message):
    fields_desc = [
        RouterIdField("destination"),
        IEEEFloatField("value", 0),
        IEEEFloatField("confidence", 0),
    ]


@layer(21, "cq-backward")
class CqBackward(Message):
    fields_desc = [
        RouterIdField("source"),
        IEEEFloatField("value", 0),
        IEEEFloatField("confidence", 0),
    ]


@layer(22, "td-update")
class TdUpdate(Message):
    fields_desc = [
        RouterIdField("destination"),
        IEEEFloatField("value", 0),
        ByteField("generation", 1),
    ]


@layer(23, "td-backward")
class TdBackward(Message):
    fields_desc = [RouterIdField("source"), IEEEFloatField("value", 0), ByteField("generation", 1)]


@layer(24, "ant")
class Ant(Message):
    fields_desc = [
        RouterIdField("source"),
        RouterIdField("destination"),
        IEEEFloatField("cost", 0),
        ShortField("interface", 0),
        ByteField("hops_left", 0),
    ]


def _route() -> FieldListField:
    """In hexadecimal, each step reads as a router, its port of arrival and that of departure."""
    return FieldListField("route", [], XLongField("step", 0), max_count=LONGEST_LIST)


@layer(25, "outlook")
class Outlook(Message):
    fields_desc = [
        RouterIdField("destination"),
        *(IEEEFloatField(name, 0) for name in ("busiest", "delay", "loss", "hops", "returned")),
    ]


@layer(57, "place")
class Place(Message):
    """An IPv4 address takes the first four bytes of its field."""

    fills_block = True
    fields_desc = [
        ByteField("address_size", 4),
        XStrFixedLenField("source", bytes(16), 16),
        XStrFixedLenField("target", bytes(16), 16),
        ByteField("protocol", 0),
        ShortField("source_port", 0),
        ShortField("target_port", 0),
        _route(),
    ]


@layer(58, "survey")
class Survey(Message):
    fills_block = True
    fields_desc = [
        RouterIdField("destination"),
        XIntField("tag", 0),
        ByteField("branches", 0),
        IEEEFloatField("budget", 0),
        _route(),
    ]


@layer(59, "survey-reply")
class SurveyReply(Message):
    fills_block = True
    fields_desc = [
        XIntField("tag", 0),
        ByteField("is_present", 0),
        ByteField("place", 0),
        ByteField("is_full", 0),
        IEEEFloatField("idle", 0),
        IEEEFloatField("crowd", 0),
        IEEEFloatField("pace", 0),
        _route(),
    ]


@layer(61, "shed")
class Shed(Message):
    fields_desc = [RouterIdField("destination"), IEEEFloatField("fraction", 0)]


@layer(62, "quote-request")
class QuoteRequest(Message):
    fields_desc = [RouterIdField("destination")]


@layer(63, "quote")
class Quote(Message):
    fields_desc = [
        RouterIdField("destination"),
        IEEEFloatField("value", 0),
        IEEEFloatField("idle", 0),
        IEEEFloatField("narrowest", 0),
        ByteField("overrun", 0),
        ByteField("balances", 0),
        ShortField("hops", 0),
    ]
