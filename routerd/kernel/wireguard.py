"""The peers of a WireGuard interface, from the kernel's module or from wireguard-go.

Both answer with the interface's keys too. No secret one is decoded or kept.
"""

import contextlib
import errno
import os
import socket
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network
from typing import NamedTuple

from routerd.kernel.links import Link
from routerd.kernel.messages import ctrlmsg, decode, encode, genlmsg
from routerd.kernel.netlink import Netlink, attributes, each_attribute, number
from routerd.kernel.routes import Network

SOCKETS = "/var/run/wireguard"  # where userspace implementations listen
_NETLINK_GENERIC, _CONTROLLER, _GET_FAMILY = 16, 16, 3
_PEERS, _PUBLIC_KEY, _ENDPOINT, _ALLOWED = 8, 1, 4, 9
_PORT, _MARK, _ADDRESS, _LENGTH = 6, 7, 2, 3
_PATIENCE = 2.0  # seconds
_MAX_ANSWER = 16 << 20


class Peer(NamedTuple):
    endpoint: IPv4Address | IPv6Address | None
    allowed: tuple[Network, ...]
    port: int = 0  # of its endpoint


class Device(NamedTuple):
    peers: tuple[Peer, ...]
    port: int
    mark: int  # of its outer packets


class _wgmsg(genlmsg):  # type: ignore[misc]
    """pyroute2's own class comes with its sockets, which would cost every daemon 2 MB."""

    nla_map = ((1, "WGDEVICE_A_IFINDEX", "uint32"),)


def device(link: Link) -> Device | None:
    """None if it is not WireGuard's. Raises OSError if it cannot be read."""
    try:
        if link.build.kind == "wireguard":
            return _from_kernel(link.index)
        return _from_socket(link.name) if link.build.kind == "tun" else None
    except ValueError:
        raise OSError(errno.EBADMSG, "its answer is malformed") from None
    except OSError as error:
        if error.errno in (errno.ENOENT, errno.ENODEV, errno.ECONNREFUSED):
            return None
        raise


def port_owners() -> dict[int, int]:
    """The user of each UDP port that is open in this namespace, the kernel's own included."""
    owners = {}
    for name in ("udp", "udp6"):
        with contextlib.suppress(FileNotFoundError), open(f"/proc/thread-self/net/{name}") as table:
            for fields in [line.split() for line in table][1:]:
                owners[int(fields[1].rpartition(":")[2], 16)] = int(fields[7])
    return owners


def _from_kernel(index: int) -> Device:
    with contextlib.closing(Netlink(_NETLINK_GENERIC)) as kernel:
        query = encode(ctrlmsg, cmd=_GET_FAMILY, version=1, CTRL_ATTR_FAMILY_NAME="wireguard")
        family = decode(ctrlmsg, kernel.get(_CONTROLLER, query)).get_attr("CTRL_ATTR_FAMILY_ID")
        bodies = list(kernel.dump(family, encode(_wgmsg, version=1, WGDEVICE_A_IFINDEX=index)))
    found: dict[bytes, Peer] = {}  # a peer with many prefixes goes on in the next message
    for body in bodies:
        for values in map(attributes, each_attribute(attributes(body, 4).get(_PEERS, b""))):
            endpoint, allowed, port = found.get(values[_PUBLIC_KEY], Peer(None, ()))
            if place := values.get(_ENDPOINT):  # a sockaddr
                endpoint = ip_address(place[4:8] if len(place) == 16 else place[8:24])
                port = int.from_bytes(place[2:4])
            entries = map(attributes, each_attribute(values.get(_ALLOWED, b"")))
            allowed += tuple(ip_network((e[_ADDRESS], number(e[_LENGTH])), False) for e in entries)
            found[values[_PUBLIC_KEY]] = Peer(endpoint, allowed, port)
    own = attributes(bodies[0], 4)
    return Device(tuple(found.values()), number(own.get(_PORT)), number(own.get(_MARK)))


def _from_socket(name: str) -> Device:
    """The protocol is lines of key=value (wireguard.com/xplatform)."""
    with socket.socket(socket.AF_UNIX) as connection:
        connection.settimeout(_PATIENCE)
        connection.connect(os.path.join(SOCKETS, f"{name}.sock"))
        connection.sendall(b"get=1\n\n")
        connection.shutdown(socket.SHUT_WR)
        with connection.makefile(encoding="ascii") as reader:
            answer = reader.read(_MAX_ANSWER)
    own, *sections = (
        [line.partition("=")[::2] for line in section.splitlines()]
        for section in f"\n{answer}".split("\npublic_key=")
    )
    found = []
    for pairs in sections:
        host, _, port = dict(pairs).get("endpoint", "").rpartition(":")
        endpoint = ip_address(host.strip("[]").partition("%")[0]) if host else None
        allowed = tuple(ip_network(value, False) for key, value in pairs if key == "allowed_ip")
        found.append(Peer(endpoint, allowed, int(port or 0)))
    return Device(tuple(found), *(int(dict(own).get(key, 0)) for key in ("listen_port", "fwmark")))
