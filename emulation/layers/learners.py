"""The messages of learners, types 16 to 63."""

# ruff: noqa: RUF012 (scapy wants `fields_desc` as a plain list)

from scapy.fields import ByteField, IEEEFloatField, ShortField

from emulation.layers.framing import Message, RouterIdField, layer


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
