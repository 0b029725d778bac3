"""The header of a datagram, its blocks, and the base of all messages."""

# ruff: noqa: RUF012 (scapy wants `fields_desc` as a plain list)

import hmac
import itertools
from collections.abc import Callable
from ipaddress import ip_address
from typing import Any, ClassVar, Self, TypeVar

from scapy.fields import (
    ByteEnumField,
    ByteField,
    FieldLenField,
    IPField,
    LongField,
    PacketListField,
    XByteField,
    XLongField,
    XStrFixedLenField,
)
from scapy.layers.inet import UDP
from scapy.packet import Packet, Raw, bind_bottom_up, bind_layers

PORT = 6779
MAC_BYTES = 16
LONGEST_LIST = 0xFFFF  # scapy stops at 100 items unless told otherwise
NAMES: dict[int, str] = {}
LAYERS: dict[int, type["Message"]] = {}


class RouterIdField(IPField):
    """Four bytes, written as a dotted quad. An integer will do as well."""

    def __init__(self, name: str) -> None:
        super().__init__(name, "0.0.0.0")

    def any2i(self, pkt: Packet | None, x: Any) -> Any:
        if isinstance(x, int):
            x = ".".join(map(str, x.to_bytes(4, "big")))
        return super().any2i(pkt, x)


class Part(Packet):
    """An item of a list: the bytes after it are the next item, not its payload."""

    def extract_padding(self, s: bytes) -> tuple[bytes, bytes]:
        return b"", s


class Message(Part):
    """One message of a block."""

    type_code: ClassVar[int]
    fills_block: ClassVar[bool] = False  # its last field runs to the end of the block

    def mysummary(self) -> str:
        words = [NAMES[self.type_code]]
        for field in self.fields_desc:
            value = self.getfieldval(field.name)
            text = f"{value:.4g}" if isinstance(value, float) else field.i2repr(self, value)
            words.append(f"{field.name}={text or 0}")  # no flags would print as nothing
        return " ".join(words)


M = TypeVar("M", bound=Message)


def layer(code: int, name: str) -> Callable[[type[M]], type[M]]:
    """Make a `Message` class the dissector of blocks of this type."""

    def register(cls: type[M]) -> type[M]:
        cls.type_code, NAMES[code], LAYERS[code] = code, name, cls
        return cls

    return register


def _layer_in(block: Packet, *_: object) -> type[Packet]:
    return LAYERS.get(block.type, Raw)


class Block(Part):
    """`type` and `length` follow from the messages, unless they are set."""

    name = "routerd block"
    fields_desc = [
        ByteEnumField("type", None, NAMES),
        FieldLenField("length", None, length_of="messages"),
        PacketListField(
            "messages",
            [],
            next_cls_cb=_layer_in,
            length_from=lambda block: block.length,
            max_count=LONGEST_LIST,
        ),
    ]

    def post_build(self, pkt: bytes, pay: bytes) -> bytes:
        if self.type is None and self.messages and isinstance(self.messages[0], Message):
            pkt = bytes([self.messages[0].type_code]) + pkt[1:]
        return pkt + pay

    def post_dissect(self, s: bytes) -> bytes:
        kind = LAYERS.get(self.type)
        if self.length == 0 and kind and not bytes(kind()):  # a message that is an empty list
            self.messages = [kind()]
        return s


class Trailer(Packet):
    """HMAC-SHA-256 over the source address, the header and the blocks, cut to 16 bytes."""

    name = "routerd trailer"
    fields_desc = [XStrFixedLenField("mac", bytes(MAC_BYTES), MAC_BYTES)]


class Datagram(Packet):
    """The header and the blocks. Its payload is the trailer, if there is one."""

    name = "routerd"
    fields_desc = [
        XByteField("magic", 0x52),
        ByteField("version", 1),
        FieldLenField("length", None, length_of="blocks"),
        RouterIdField("router"),
        XLongField("token", 0),
        XLongField("echo", 0),
        LongField("counter", 0),
        PacketListField(
            "blocks",
            [],
            Block,
            length_from=lambda datagram: datagram.length,
            max_count=LONGEST_LIST,
        ),
    ]

    @classmethod
    def carrying(cls, *messages: Message, **header: Any) -> Self:
        """A datagram with the blocks that these messages need."""
        blocks = []
        for _, alike in itertools.groupby(messages, type):
            run = list(alike)
            groups = [[message] for message in run] if run[0].fills_block else [run]
            blocks += [Block(messages=group) for group in groups]
        return cls(blocks=blocks, **header)

    @property
    def messages(self) -> list[Message]:
        """The messages of all blocks, less those that are of no known type or cut short."""
        blocks = (block for block in self.blocks if isinstance(block, Block))
        return [item for block in blocks for item in block.messages if isinstance(item, Message)]

    def signed(self, key: bytes, source: str) -> Self:
        """A copy with the trailer that this key gives, when it is sent from this IP address."""
        copy = self.copy()
        copy.remove_payload()
        mac = hmac.digest(key, ip_address(source).packed + bytes(copy), "sha256")
        copy.add_payload(Trailer(mac=mac[:MAC_BYTES]))
        return copy

    def is_signed(self, key: bytes, source: str) -> bool:
        return hmac.compare_digest(bytes(self.payload), bytes(self.signed(key, source).payload))

    def guess_payload_class(self, payload: bytes) -> type[Packet]:
        return Trailer if len(payload) == MAC_BYTES else Raw

    def mysummary(self) -> str:
        kinds = dict.fromkeys(NAMES[message.type_code] for message in self.messages)
        return " ".join([f"routerd {self.router}", *kinds])


bind_bottom_up(UDP, Datagram, dport=PORT)
bind_bottom_up(UDP, Datagram, sport=PORT)
bind_layers(UDP, Datagram, sport=PORT, dport=PORT)
