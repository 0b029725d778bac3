"""Prefixes in their wire form, which is also the compact form that tables are keyed by."""

import zlib
from collections.abc import Mapping
from functools import lru_cache
from ipaddress import IPv4Network, IPv6Network, ip_network

from protocol.ids import FIRST_SHARED
from protocol.wire.codec import Rejected

Network = IPv4Network | IPv6Network
Prefix = bytes
"""The IP version, the length in bits, and as many address bytes as the length covers."""

PAGE_SIZE = 22  # prefixes: a full page of IPv6 host routes fits the smallest datagram
SHARED = 0x80  # on the version byte, in a page: the prefix is a destination of its own

_SIZES = {4: 4, 6: 16}


def pack(network: Network) -> Prefix:
    return truncate(network.version, network.network_address.packed, network.prefixlen)


def unpack(prefix: Prefix) -> Network:
    address = prefix[2:].ljust(_SIZES[prefix[0]], b"\0")
    return (IPv4Network if prefix[0] == 4 else IPv6Network)((address, prefix[1]))


def truncate(version: int, address: bytes, length: int) -> Prefix:
    """The prefix of this length that holds the address."""
    whole, bits = divmod(length, 8)
    last = bytes([address[whole] & 0xFF00 >> bits]) if bits else b""
    return bytes([version, length]) + address[:whole] + last


def covers(outer: Prefix, inner: Prefix) -> bool:
    return outer[1] <= inner[1] and truncate(inner[0], inner[2:], outer[1]) == outer


def shared_id(prefix: Prefix) -> int:
    return FIRST_SHARED | zlib.crc32(prefix)


def family_id(origin: int, version: int) -> int:
    """The destination of a router's prefixes of one family, while they are routed apart."""
    return shared_id(bytes([0, version]) + origin.to_bytes(4))


_UNROUTABLE = {
    pack(ip_network(network)): kind
    for kind, networks in {
        "loopback": ("127.0.0.0/8", "::1/128"),
        "multicast": ("224.0.0.0/4", "ff00::/8"),
        "link-local": ("169.254.0.0/16", "fe80::/10"),
        "unspecified": ("0.0.0.0/8", "::/128"),
        "broadcast": ("255.255.255.255/32",),
    }.items()
    for network in networks
}


def unroutable(prefix: Prefix) -> str | None:
    """The kind of address that makes the prefix nonsense to route, if any."""
    return next((kind for outer, kind in _suspects(prefix[:3]) if covers(outer, prefix)), None)


@lru_cache(maxsize=1024)
def _suspects(start: bytes) -> list[tuple[Prefix, str]]:
    """The unroutable prefixes that agree with this version and first address byte. Mostly none."""
    return [
        (outer, kind)
        for outer, kind in _UNROUTABLE.items()
        if truncate(start[0], start[2:] + b"\0", min(outer[1], 8))[::2] == outer[:3:2]
    ]


def pack_page(prefixes: Mapping[Prefix, bool]) -> bytes:
    """`prefixes` says of each whether it is shared."""
    return b"".join(
        bytes([prefix[0] | SHARED * shared]) + prefix[1:] for prefix, shared in prefixes.items()
    )


def unpack_page(data: bytes) -> dict[Prefix, bool]:
    prefixes: dict[Prefix, bool] = {}
    while data:
        version, length = data[0] & ~SHARED, data[1] if len(data) > 1 else 255
        end = 2 + (length + 7) // 8
        if length > 8 * _SIZES.get(version, -1) or end > len(data):
            raise Rejected("nonsense", "a prefix is malformed")
        prefix = bytes([version]) + data[1:end]
        if truncate(version, prefix[2:], length) != prefix:
            raise Rejected("nonsense", "a prefix has host bits set")
        if kind := unroutable(prefix):
            raise Rejected("nonsense", f"{unpack(prefix)} is a {kind} prefix")
        if prefix in prefixes or len(prefixes) == PAGE_SIZE:
            raise Rejected("nonsense", "a page repeats a prefix or holds too many")
        prefixes[prefix] = bool(data[0] & SHARED)
        data = data[end:]
    return prefixes
