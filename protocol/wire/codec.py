"""Messages to bytes and back. docs/contributing/protocol.md has the rules.

A datagram is a header and then blocks. A block is a type, a length, and one or more messages of
that type. A message is a NamedTuple that `@message` gave a type code and a `struct` layout.
"""

import struct
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

PORT = 6779
GROUP_V6 = "ff02::1:6779"
GROUP_V4 = "224.0.0.179"
MAGIC = 0x52
VERSION = 1
MAX_COST = 1e12  # keeps sums of costs finite in the 32-bit floats of the wire

HEADER = struct.Struct("!BBHIQQQ")
BLOCK = struct.Struct("!BH")
_LONE_HELLO = BLOCK.size + 5  # bytes

Message = tuple[Any, ...]
M = TypeVar("M", bound=Message)
_make: Any = tuple.__new__  # as a NamedTuple's `_make`, without a call into Python


class Rejected(ValueError):
    """A datagram that must be dropped. `reason` is one of a few words, fit for a metric label."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


class Header(NamedTuple):
    router: int
    token: int  # the sender's for this adjacency; 0 in discovery
    echo: int  # the receiver's, as the sender knows it; else 0
    counter: int


@dataclass(frozen=True, slots=True)
class Kind:
    """How one message type is laid out."""

    code: int
    name: str
    cls: Any
    fixed: struct.Struct
    tail: str  # "", "bytes", or the struct code of one item
    floats: tuple[tuple[int, float], ...]  # each float field's position, and its least value
    tail_lowest: float

    def pack(self, item: Message) -> bytes:
        if not self.tail:
            return self.fixed.pack(*item)
        *fields, rest = item
        if self.tail != "bytes":
            rest = struct.pack(f"!{len(rest)}{self.tail}", *rest)
        return self.fixed.pack(*fields) + bytes(rest)

    def checked_size(self, item: Message) -> int:
        """For a message from a learner. Raises ValueError if it could not arrive."""
        try:
            size = len(self.pack(item))
        except (struct.error, OverflowError):
            raise ValueError(self._misfit(item)) from None
        self._check_floats(item)
        return size

    def _check_floats(self, item: Message) -> None:
        """One that the receiver refuses would cost it the whole datagram."""
        for index, lowest in self.floats:
            if not lowest <= item[index] <= MAX_COST:
                raise ValueError(self._out_of_range(index, item[index], lowest))
        for number in item[-1] if self.tail in ("f", "d") else ():
            if not self.tail_lowest <= number <= MAX_COST:
                raise ValueError(self._out_of_range(-1, number, self.tail_lowest))

    def _out_of_range(self, index: int, number: float, lowest: float) -> str:
        field = self.cls._fields[index]
        problem = f"{self.cls.__name__}.{field} is {number}"
        problem += f", but must be from {lowest:g} to {MAX_COST:g}"
        if -MAX_COST <= number < 0:
            problem += "; for negative numbers, define a message with "
            problem += f'@message(..., signed=["{field}"])'
        return problem

    def _misfit(self, item: Message) -> str:
        """Which field `pack` has failed on."""
        codes = [*self.fixed.format[1:], self.tail]
        for field, code, value in zip(self.cls._fields, codes, item, strict=False):
            try:
                for number in value if isinstance(value, tuple | list) else [value]:
                    struct.pack(f"!{code}", number)
            except (struct.error, OverflowError):
                hint = "; for negative numbers, define a message with a lower-case code"
                hint *= isinstance(number, int) and number < 0
                name = f"{self.cls.__name__}.{field}"
                return f"{name} is {number!r}, which does not fit the struct code {code!r}{hint}"
        return f"{self.cls.__name__} does not fit its layout"

    def unpack(self, body: bytes) -> list[Message]:
        if self.tail:
            rest: Any = body[self.fixed.size :]
            if self.tail != "bytes":
                rest = tuple(item for (item,) in struct.iter_unpack(f"!{self.tail}", rest))
                if self.tail in "fd" and not all(self.tail_lowest <= x <= MAX_COST for x in rest):
                    raise Rejected("nonsense", f"{self.name} has an impossible number")
            items = [self.cls(*self.fixed.unpack_from(body), rest)]
        elif len(body) == self.fixed.size:
            items = [_make(self.cls, self.fixed.unpack(body))]
        else:
            items = [_make(self.cls, fields) for fields in self.fixed.iter_unpack(body)]
        for index, lowest in self.floats:
            for item in items:
                if not lowest <= item[index] <= MAX_COST:  # NaN fails too
                    field = self.cls._fields[index]
                    raise Rejected("nonsense", f"{self.name} has an impossible {field}")
        return items


KINDS: dict[int, Kind] = {}
KIND_OF: dict[type, Kind] = {}


def message(
    code: int, name: str, layout: str, *, tail: str = "", signed: Iterable[str] = ()
) -> Callable[[type[M]], type[M]]:
    """Register a NamedTuple as a message. `layout` has one struct code for each field.

    With `tail`, the last field is not in the layout and has any length: `bytes`, or a tuple of
    the given struct code. Such a message takes a block of its own. Floats are refused on receipt
    unless finite and, if not named in `signed`, at least 0.
    """

    def register(cls: type[M]) -> type[M]:
        if code in KINDS and KINDS[code].name != name:
            raise ValueError(f"message type {code} is already {KINDS[code].name}")
        fields: tuple[str, ...] = cls._fields  # type: ignore[attr-defined]
        floats = tuple(
            (index, -MAX_COST if fields[index] in signed else 0.0)
            for index, letter in enumerate(layout)
            if letter in "fd"
        )
        tail_lowest = -MAX_COST if tail and fields[-1] in signed else 0.0
        kind = Kind(code, name, cls, struct.Struct("!" + layout), tail, floats, tail_lowest)
        KINDS[code] = KIND_OF[cls] = kind
        _decode_familiar.cache_clear()
        return cls

    return register


def encode_blocks(messages: Iterable[Message], room: int) -> list[bytes]:
    """Pack messages, in order, into as few datagram bodies of at most `room` bytes as they need."""
    bodies: list[bytes] = []
    parts: list[bytes] = []  # of the body; a block's header is filled in as the block grows
    open_kind, start, length, left = None, 0, 0, room
    for item in messages:
        kind = KIND_OF[type(item)]
        data = kind.pack(item) if kind.tail else kind.fixed.pack(*item)
        size = len(data)
        if kind is not open_kind or kind.tail or size > left:
            if BLOCK.size + size > room:
                continue  # the link cannot carry it at all, which to the sender is a loss
            if BLOCK.size + size > left:
                bodies.append(b"".join(parts))
                parts, left = [], room
            open_kind, start, length = kind, len(parts), 0
            parts.append(b"")
            left -= BLOCK.size
        parts.append(data)
        length += size
        left -= size
        parts[start] = BLOCK.pack(kind.code, length)
    if parts:
        bodies.append(b"".join(parts))
    return bodies


def encode(header: Header, body: bytes) -> bytes:
    return HEADER.pack(MAGIC, VERSION, len(body), *header) + body


def decode_header(data: bytes) -> tuple[Header, int]:
    """The header, and the offset at which the body ends and any trailer begins."""
    if len(data) < HEADER.size or data[0] != MAGIC:
        raise Rejected("malformed", "not a routerd datagram")
    _, version, length, router, token, echo, counter = HEADER.unpack_from(data)
    if version != VERSION:
        raise Rejected("version", f"protocol version {version}, but we speak {VERSION}")
    if HEADER.size + length > len(data):
        raise Rejected("malformed", "the body is cut short")
    return _make(Header, (router, token, echo, counter)), HEADER.size + length


def decode_blocks(data: bytes, end: int) -> list[Message]:
    """All messages of the body, or none: one bad block rejects the whole datagram."""
    body = data[HEADER.size : end]
    return list(_decode_familiar(body)) if len(body) == _LONE_HELLO else _decode(body)


def _decode(data: bytes) -> list[Message]:
    messages: list[Message] = []
    offset, end = 0, len(data)
    while offset < end:
        if offset + BLOCK.size > end:
            raise Rejected("malformed", "a block header is cut short")
        code, length = BLOCK.unpack_from(data, offset)
        offset += BLOCK.size + length
        if offset > end:
            raise Rejected("malformed", "a block is longer than the body")
        if kind := KINDS.get(code):
            try:
                messages += kind.unpack(data[offset - length : offset])
            except struct.error:
                raise Rejected("malformed", f"{kind.name} has the wrong length") from None
    return messages


# Most datagrams of an idle router hold the same hello and nothing else.
_decode_familiar = lru_cache(maxsize=64)(_decode)
