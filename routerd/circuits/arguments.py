"""Checks the arguments of the circuit commands. The command line and the daemon both use it."""

import math
from collections.abc import Mapping
from ipaddress import ip_address
from typing import NamedTuple

from protocol.circuits.model import PROTOCOLS, Address, Flow, check_bandwidth
from protocol.units import Duration, Quantity, Rate
from routerd.errors import InputError

SHORTEST_LEASE = Duration(0.1)
_LARGEST = 1e18


class Reservation(NamedTuple):
    flow: Flow
    bandwidth: float
    max_delay: float
    lease: float


def reservation(given: Mapping[str, object]) -> Reservation:
    """Quantities are text with a unit, or numbers in bit/s and seconds."""
    _check_names(given, ("src", "dst", "bandwidth"), ("proto", "dport", "max_delay", "lease"))
    protocol, port = given.get("proto"), given.get("dport")
    if protocol not in (None, *PROTOCOLS):
        raise InputError(f"proto: expected udp or tcp, got {protocol!r}")
    if not (port is None or (type(port) is int and 0 < port <= 0xFFFF)):
        raise InputError(f"dport: expected a port from 1 to 65535, got {port!r}")
    number = PROTOCOLS.get(str(protocol), 0)
    flow = Flow(_address(given, "src"), _address(given, "dst"), number, port or 0)
    bandwidth = _quantity(given, "bandwidth", Rate)
    try:
        flow.check()
        check_bandwidth(bandwidth)
    except ValueError as error:
        raise InputError(str(error)) from None
    return Reservation(flow, bandwidth, _quantity(given, "max_delay", Duration), _lease(given))


def existing(given: Mapping[str, object], *others: str) -> tuple[int, float]:
    """A circuit's id, and a lease if `others` asks for one."""
    _check_names(given, ("id", *others), ())
    text = str(given["id"])
    if not (text.isascii() and text.isdigit() and len(text) <= 10):
        raise InputError(f"id: expected the number that `reserve` gave, got {given['id']!r}")
    return int(text), _lease(given)


def _check_names(
    given: Mapping[str, object], required: tuple[str, ...], optional: tuple[str, ...]
) -> None:
    if unknown := sorted(given.keys() - {*required, *optional}):
        raise InputError(f"unknown argument {unknown[0]!r}")
    if missing := [name for name in required if given.get(name) is None]:
        raise InputError(f"missing argument {missing[0]!r}")


def _address(given: Mapping[str, object], name: str) -> Address:
    value = given[name]
    try:
        return ip_address(value if isinstance(value, str) else "")
    except ValueError:
        raise InputError(f"{name}: expected one IPv4 or IPv6 address, got {value!r}") from None


def _quantity(given: Mapping[str, object], name: str, kind: type[Quantity]) -> float:
    """Infinite if absent."""
    value = given.get(name)
    if value is None:
        return math.inf
    if isinstance(value, int | float) and not isinstance(value, bool) and 0 <= value <= _LARGEST:
        return float(value)
    try:
        return float(kind.parse(value))
    except ValueError as error:
        raise InputError(f"{name}: {error}") from None


def _lease(given: Mapping[str, object]) -> float:
    lease = _quantity(given, "lease", Duration)
    if lease < SHORTEST_LEASE:
        raise InputError(f"lease: must be at least {SHORTEST_LEASE}")
    return lease
