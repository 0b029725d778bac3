"""The kinds of text that a config or a flag holds. `parse` raises ValueError with the cause."""

import re
from ipaddress import IPv4Address, ip_address, ip_interface, ip_network
from typing import Annotated, Self

from msgspec import Meta

from protocol.ids import dotted, is_router
from protocol.settings import MAX_ROUTER_NAME
from protocol.wire.prefixes import Prefix, pack, unpack, unroutable

Text = Annotated[str, Meta(min_length=1, max_length=4096, pattern="^[^\0]*$")]


def _text(value: object, expected: str) -> str:
    if not isinstance(value, str):
        raise ValueError(f"expected {expected} in quotes, got {value!r}")
    return value.strip()


class Covering(bytes):
    """A prefix that stands for everything inside it."""

    @classmethod
    def parse(cls, value: object) -> Self:
        expected = "a prefix such as 10.0.0.0/24"
        text = _text(value, expected)
        try:
            address = ip_interface(text)
        except ValueError:
            raise ValueError(f"expected {expected}, got {text!r}") from None
        if int(address.ip) != int(address.network.network_address):
            meant = f"{address.network} or {address.ip}/{address.max_prefixlen}"
            raise ValueError(f"{text} has host bits set; did you mean {meant}?")
        return cls(pack(address.network))

    def __str__(self) -> str:
        return str(unpack(self))


class Announced(Covering):
    @classmethod
    def parse(cls, value: object) -> Self:
        prefix = super().parse(value)
        if kind := unroutable(prefix):
            raise ValueError(f"{value} is a {kind} prefix, which cannot be routed")
        return prefix


class Rule:
    def __init__(self, allow: bool, prefix: Prefix) -> None:
        self.allow, self.prefix = allow, prefix

    @classmethod
    def parse(cls, value: object) -> Self:
        expected = "'allow PREFIX' or 'deny PREFIX'"
        words = _text(value, expected).lower().split()
        if len(words) != 2 or words[0] not in ("allow", "deny"):
            raise ValueError(f"expected {expected}, got {value!r}")
        return cls(words[0] == "allow", Covering.parse(words[1]))

    def __str__(self) -> str:
        return f"{'allow' if self.allow else 'deny'} {unpack(self.prefix)}"


class RouterId(int):
    @classmethod
    def parse(cls, value: object) -> Self:
        expected = "a dotted quad from 0.0.0.1 to 239.255.255.255"
        text = _text(value, expected)
        try:
            number = int(IPv4Address(text))
        except ValueError:
            number = 0
        if not is_router(number):
            raise ValueError(f"expected {expected}, got {text!r}")
        return cls(number)

    def __str__(self) -> str:
        return dotted(self)


class RouterName(str):
    @classmethod
    def parse(cls, value: object) -> Self:
        text = _text(value, "a name")
        if not text.isprintable() or not 0 < len(text.encode()) <= MAX_ROUTER_NAME:
            raise ValueError(f"expected 1 to {MAX_ROUTER_NAME} bytes of plain text, got {text!r}")
        return cls(text)


class SourceAddress(str):
    @classmethod
    def parse(cls, value: object) -> Self:
        return cls(_host_address(_text(value, "an address"), "10.0.0.1"))


class NeighborAddress(str):
    """ADDRESS, or ADDRESS%INTERFACE."""

    @classmethod
    def parse(cls, value: object) -> Self:
        text, mark, interface = _text(value, "an address").partition("%")
        address = _host_address(text, "10.9.0.2 or fe80::2%wg0", "link-local")
        if not interface and (mark or address.startswith("fe80:")):
            raise ValueError(f"{address} needs its interface, as in {address}%wg0")
        return cls(address + mark + interface)


def _host_address(text: str, example: str, tolerated: str | None = None) -> str:
    try:
        address = ip_address(text)
    except ValueError:
        raise ValueError(f"expected an address such as {example}, got {text!r}") from None
    if (kind := unroutable(pack(ip_network(address.packed)))) not in (None, tolerated):
        raise ValueError(f"{text} is a {kind} address, which cannot be used here")
    return str(address)


class Endpoint(str):
    """HOST:PORT, or "off"."""

    @classmethod
    def parse(cls, value: object) -> Self:
        expected = "HOST:PORT (such as 127.0.0.1:9464 or [::1]:9464) or 'off'"
        text = _text(value, expected).lower()
        match = re.fullmatch(r"(?:\[[0-9a-f:.]+]|[a-z0-9.-]{0,253}):([0-9]{1,5})", text)
        if text != "off" and not (match and 0 < int(match[1]) < 65536):
            raise ValueError(f"expected {expected}, got {value!r}")
        return cls(text)

    @property
    def address(self) -> tuple[str, int]:
        """Without a host it is loopback: listening everywhere must be asked for."""
        host, _, port = self.rpartition(":")
        return host.strip("[]") or "127.0.0.1", int(port)
