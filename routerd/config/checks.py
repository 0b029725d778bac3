"""The `checks` of the config: what must answer for a prefix to be announced."""

from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import Annotated, Self

import msgspec
from msgspec import Meta

from protocol.units import Duration
from routerd.config.value_types import Announced, Text

MAX_CHECKS = 32
MAX_TARGETS = 8  # of each kind, in one check


class PingTarget(str):
    @classmethod
    def parse(cls, value: object) -> Self:
        return cls(_address(value, value, "an address such as 192.0.2.1"))

    @property
    def address(self) -> IPv4Address | IPv6Address:
        return ip_address(self)


class TcpTarget(str):
    """ADDRESS:PORT, with an IPv6 address in brackets."""

    @classmethod
    def parse(cls, value: object) -> Self:
        expected = "an address and a port, such as 192.0.2.1:443 or [2001:db8::1]:443"
        host, _, port = str(value).strip().rpartition(":")
        address = _address(host.removeprefix("[").removesuffix("]"), value, expected)
        is_port = port.isascii() and port.isdigit() and len(port) <= 5 and 0 < int(port) < 65536
        if not is_port or (address.version == 6) != host.startswith("["):
            raise ValueError(f"expected {expected}, got {value!r}")
        return cls(f"[{address}]:{port}" if address.version == 6 else f"{address}:{port}")

    @property
    def address(self) -> IPv4Address | IPv6Address:
        return ip_address(self.rpartition(":")[0].strip("[]"))

    @property
    def port(self) -> int:
        return int(self.rpartition(":")[2])


def _address(text: object, value: object, expected: str) -> IPv4Address | IPv6Address:
    """No names: looking one up would depend on the very uplink, or go through the network."""
    try:
        address = ip_address(text.strip() if isinstance(text, str) and "%" not in text else "")
    except ValueError:
        raise ValueError(f"expected {expected}, got {value!r}") from None
    if address.is_multicast or address.is_unspecified:
        raise ValueError(f"{address} is not the address of one host")
    return address


class Check(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    prefix: Announced
    ping: Annotated[tuple[PingTarget, ...], Meta(max_length=MAX_TARGETS)] = ()
    tcp: Annotated[tuple[TcpTarget, ...], Meta(max_length=MAX_TARGETS)] = ()
    command: Text | tuple[Text, ...] = ()  # a line for the shell, or a program and its arguments
    interface: Text | None = None
    interval: Duration = Duration(1.0)
    timeout: Duration = Duration(2.5)
    steady: Duration = Duration(10.0)

    def __post_init__(self) -> None:
        if not (self.targets or self.command):
            raise ValueError("expected `ping`, `tcp` or `command`")
        if min(self.interval, self.timeout) < 0.1:
            raise ValueError("expected an interval and a timeout of at least 100ms")
        for target in self.targets:
            if target.version != self.prefix[0]:
                raise ValueError(f"{target} is not of the same IP version as {self.prefix}")

    @property
    def targets(self) -> list[IPv4Address | IPv6Address]:
        return [each.address for each in self.ping] + [each.address for each in self.tcp]
