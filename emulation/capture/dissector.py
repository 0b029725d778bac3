"""A Wireshark dissector: a table of the messages' fields, in front of the Lua that reads it."""

import importlib.resources
import re
import struct
from typing import Any

from scapy import fields

from emulation.layers import LAYERS, NAMES, PORT, Datagram
from emulation.layers.circuits import AddressField
from emulation.layers.core import Prefix
from protocol.wire import codec

Description = dict[str, Any]  # of one field; dissector.lua explains the keys

_HEXADECIMAL = fields.XByteField, fields.XShortField, fields.XIntField, fields.XLongField


def dissector() -> str:
    """Knows each message that has a scapy layer, or that an imported learner has defined."""
    messages = {code: _from_codec(kind) for code, kind in codec.KINDS.items()}
    for code, layer in LAYERS.items():
        described = [_from_layer(field) for field in layer.fields_desc]
        messages[code] = {"name": NAMES[code], "fields": described}
    header = [_from_layer(field) for field in Datagram.fields_desc if field.name != "blocks"]
    return "\n".join(
        [
            "-- routerd's protocol, for Wireshark and tshark. Made by `routerlab dissector`.",
            f"local PORT, MAGIC, VERSION = {PORT}, {codec.MAGIC}, {codec.VERSION}",
            f"local HEADER = {_lua(header)}",
            "local MESSAGES = {",
            *(f"  [{code}] = {_lua(messages[code])}," for code in sorted(messages)),
            "}",
            "",
            (importlib.resources.files(__package__) / "dissector.lua").read_text(),
        ]
    )


def _from_layer(field: Any) -> Description:
    described: Description = {"name": field.name}
    match field:
        case fields.FieldListField():
            return _from_layer(field.field) | described | {"repeats": True}
        case fields.PacketListField() if field.cls is Prefix:
            return described | {"type": "prefix", "repeats": True}
        case fields.StrFixedLenField():
            return described | {"type": "bytes", "size": field.sz}
        case fields.StrField() | fields.PacketListField():
            plain = type(field) is fields.StrField
            return described | {"type": "string" if plain else "bytes"}
        case fields.IPField():
            return described | {"type": "ipv4", "size": 4}
        case AddressField():
            return described | {"type": "address", "size": 16}
        case fields.FlagsField():
            size = field.size // 8
            return described | {"type": f"uint{field.size}", "size": size, "flags": field.names}
    described |= _of_format(field.fmt.lstrip("!"))
    if names := getattr(field, "i2s", None):
        described["values"] = dict(names)
    return described | ({"hex": True} if isinstance(field, _HEXADECIMAL) else {})


def _from_codec(kind: codec.Kind) -> Description:
    layout = [_of_format(code) for code in _codes(kind.fixed.format)]
    if kind.tail:
        repeated = kind.tail != "bytes"
        layout.append(_of_format(kind.tail) | {"repeats": True} if repeated else {"type": "bytes"})
    named = [{"name": name} | each for name, each in zip(kind.cls._fields, layout, strict=True)]
    return {"name": kind.name, "fields": named}


def _codes(layout: str) -> list[str]:
    """One for each field: `2I` is two numbers, and `16s` one string."""
    parts = re.findall(r"(\d*)([^\d\s!])", layout)
    return [
        code
        for count, letter in parts
        for code in ([count + letter] if letter == "s" else letter * int(count or 1))
    ]


def _of_format(code: str) -> Description:
    size = struct.calcsize(f"!{code}")
    if code in ("f", "d"):
        return {"type": "float" if code == "f" else "double", "size": size}
    if code.lower() in ("b", "h", "i", "l", "q"):
        return {"type": f"{'u' if code.isupper() else ''}int{8 * size}", "size": size}
    return {"type": "bytes", "size": size}


def _lua(value: object) -> str:
    match value:
        case bool() | int():
            return str(value).lower()
        case str():  # every odd byte as an escape, so that a name stays text
            text = re.sub(rb"[^\w -]", lambda odd: b"\\%03d" % odd[0][0], value.encode())
            return f'"{text.decode()}"'
        case dict():
            keys = {key: key if isinstance(key, str) else f"[{key}]" for key in value}
            return f"{{{', '.join(f'{keys[key]} = {_lua(item)}' for key, item in value.items())}}}"
        case list() | tuple():
            return f"{{{', '.join(map(_lua, value))}}}"
    raise TypeError(f"no Lua for {value!r}")
