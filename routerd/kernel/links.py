"""Network interfaces and their addresses, kept up to date from netlink messages."""

import fcntl
import os
import socket
import struct
from array import array
from dataclasses import dataclass
from ipaddress import IPv4Interface, IPv6Interface, ip_interface
from typing import Any, NamedTuple

from routerd.kernel import netlink
from routerd.kernel.lookups import Flow
from routerd.kernel.messages import decode, encode, ifaddrmsg, ifinfmsg

_LINK = struct.Struct("=4xiI")  # index, flags
_UP, _LOOPBACK, _CARRIER = 0x1, 0x8, 0x10000
_POINT_TO_POINT, _NO_ARP = 0x10, 0x80
_ETHERNET = 1
_NO_HEADER = 0xFFFE  # the hardware type of WireGuard and tun
_INNER_VERSIONS = {socket.IPPROTO_IPIP: (4,), socket.IPPROTO_IPV6: (6,)}
_FLOW_FIELDS = {"LINK": "interface", "LOCAL": "source", "LOCAL6": "source"}
_FLOW_FIELDS |= {"FWMARK": "mark", "PORT": "target_port"}
_ANY_SOURCE = ("0.0.0.0", "::")
_UNUSABLE = 0x40 | 0x08  # tentative, or found to be a duplicate
_GLOBAL_SCOPE = 0
_SIOCETHTOOL, _GET_SETTINGS = 0x8946, 1
# Leave out the statistics and virtual functions, which are most of a link message.
_ALL_LINKS = encode(ifinfmsg, IFLA_EXT_MASK=1 << 3)

TUNNEL_KINDS = frozenset(
    {"wireguard", "tun", "vxlan", "geneve", "gre", "gretap", "ip6gre", "ip6gretap"}
    | {"ipip", "sit", "ip6tnl", "vti", "vti6"}
)

Address = IPv4Interface | IPv6Interface


class Build(NamedTuple):
    """What sort of device a link is."""

    kind: str = ""  # as `ip link add type` takes it, and "" for hardware
    is_bare: bool = False  # it has no link-layer addresses, so any gateway serves
    versions: tuple[int, ...] = (4, 6)  # of IP, that it can carry
    remote: str | None = None  # a tunnel's far end
    master: int = 0  # the bridge or bond that takes what arrives on it
    resolves: bool = True  # it is Ethernet, and sends only to a gateway that has answered
    flow: Flow = Flow()  # of a tunnel's outer packets
    is_elsewhere: bool = False  # its underlay, or its other end, is in another namespace


@dataclass(frozen=True, slots=True)
class Link:
    index: int
    name: str
    up: bool  # administratively up, with carrier
    loopback: bool
    mtu: int
    speed: float | None  # bit/s, as the driver reports it
    ipv6: bool  # enabled on this link
    link_local: str | None  # once it is usable
    addresses: tuple[Address, ...]  # usable, of global scope
    carrier_losses: int = 0
    build: Build = Build()  # noqa: RUF009 (a tuple)


class _Device(NamedTuple):
    name: str
    flags: int
    mtu: int
    carrier_losses: int
    build: Build


class LinkTable:
    """`links` is always the same dict, so others may keep a reference to it."""

    def __init__(self) -> None:
        self.links: dict[int, Link] = {}
        self._devices: dict[int, _Device] = {}
        self._addresses: dict[int, dict[Address, int]] = {}  # each with its scope
        self._touched: set[int] = set()

    def load(self, kernel: netlink.Netlink) -> None:
        """Start afresh from the kernel's state. If that cannot be read, nothing changes."""
        for _ in range(5):
            links = list(kernel.dump(netlink.GET_LINK, _ALL_LINKS))
            interrupted = kernel.interrupted
            addresses = list(kernel.dump(netlink.GET_ADDRESS, encode(ifaddrmsg)))
            if not (interrupted or kernel.interrupted):
                break
        self._touched.update(self._devices)
        self._devices.clear()
        self._addresses.clear()
        for body in links:
            self.feed(netlink.NEW_LINK, body)
        for body in addresses:
            self.feed(netlink.NEW_ADDRESS, body)

    def feed(self, kind: int, body: bytes) -> None:
        family = body[0]
        if kind in (netlink.NEW_LINK, netlink.DEL_LINK):
            # A port that leaves a bridge is announced as a deleted link of the bridge family.
            if family == socket.AF_UNSPEC:
                self._feed_link(kind, body)
        elif family in (socket.AF_INET, socket.AF_INET6):
            self._feed_address(kind, body)

    def publish(self) -> bool:
        """Bring `links` up to what was fed; tells whether it changed."""
        changed = False
        for index in self._touched:
            link = self._describe(index) if index in self._devices else None
            changed |= link != self.links.get(index)
            if link:
                self.links[index] = link
            else:
                self.links.pop(index, None)
        self._touched.clear()
        return changed

    def _feed_link(self, kind: int, body: bytes) -> None:
        index, flags = _LINK.unpack_from(body)
        before = self._devices.get(index)
        if kind == netlink.NEW_LINK and before and _is_up(before.flags) and not _is_up(flags):
            # Parsing would add a millisecond to the outage, and the next message says it all again.
            self._devices[index] = before._replace(flags=flags)
            self._touched.add(index)
            return
        message = decode(ifinfmsg, body)
        self._touched.add(index)
        if kind == netlink.DEL_LINK:
            self._devices.pop(index, None)
            self._addresses.pop(index, None)
        elif mtu := message.get_attr("IFLA_MTU"):  # wireless events carry none
            name = os.fsdecode(message.get_attr("IFLA_IFNAME")).rstrip("\0")
            losses = message.get_attr("IFLA_CARRIER_DOWN_COUNT") or 0
            self._devices[index] = _Device(name, flags, mtu, losses, _build(message))

    def _feed_address(self, kind: int, body: bytes) -> None:
        message = decode(ifaddrmsg, body)
        index = message["index"]
        self._touched.add(index)
        # On a point-to-point link, IFA_ADDRESS is the peer's.
        local = message.get_attr("IFA_LOCAL") or message.get_attr("IFA_ADDRESS")
        address = ip_interface((local, message["prefixlen"]))
        if kind == netlink.DEL_ADDRESS or message["flags"] & _UNUSABLE:
            self._addresses.get(index, {}).pop(address, None)
        else:
            self._addresses.setdefault(index, {})[address] = message["scope"]

    def _describe(self, index: int) -> Link:
        name, flags, mtu, carrier_losses, build = self._devices[index]
        up = _is_up(flags)
        addresses = self._addresses.get(index, {})
        link_locals = [a.ip for a in addresses if a.version == 6 and a.ip.is_link_local]
        return Link(
            index=index,
            name=name,
            up=up,
            loopback=bool(flags & _LOOPBACK),
            mtu=mtu,
            speed=_speed(name) if up else None,
            ipv6=bool(link_locals) or _has_ipv6(name),
            link_local=str(link_locals[0]) if link_locals else None,
            addresses=tuple(a for a, scope in addresses.items() if scope == _GLOBAL_SCOPE),
            carrier_losses=carrier_losses,
            build=build,
        )


def _build(message: Any) -> Build:
    kind = message.get_nested("IFLA_LINKINFO", "IFLA_INFO_KIND") or ""
    role = message.get_nested("IFLA_LINKINFO", "IFLA_INFO_SLAVE_KIND")
    remote, versions = None, {"vti": (4,), "vti6": (6,)}.get(kind, Build().versions)
    flow = Flow()
    if kind in TUNNEL_KINDS:
        data = message.get_nested("IFLA_LINKINFO", "IFLA_INFO_DATA")
        for name, value in data["attrs"] if isinstance(data, dict) else ():
            if name.rstrip("6").endswith(("_REMOTE", "VXLAN_GROUP")):
                remote = value
            elif name.endswith(("IPIP_PROTO", "IP6TNL_PROTO")):
                versions = _INNER_VERSIONS.get(value, versions)
            elif (field := _FLOW_FIELDS.get(name.split("_", 2)[-1])) and value not in _ANY_SOURCE:
                flow = flow._replace(**{field: value})
    bare = _POINT_TO_POINT | _NO_ARP
    return Build(
        kind,
        message["ifi_type"] == _NO_HEADER or message["flags"] & bare == bare,
        (4,) if kind == "ipip" else versions,
        remote,
        message.get_attr("IFLA_MASTER") or 0 if role != "vrf" else 0,
        message["ifi_type"] == _ETHERNET and not message["flags"] & _NO_ARP,
        flow,
        message.get_attr("IFLA_LINK_NETNSID") is not None,
    )


def _is_up(flags: int) -> bool:
    return flags & (_UP | _CARRIER) == _UP | _CARRIER


def _has_ipv6(name: str) -> bool:
    try:
        with open(f"/proc/sys/net/ipv6/conf/{name}/disable_ipv6") as file:
            return file.read().strip() == "0"
    except OSError:
        return False


def _speed(name: str) -> float | None:
    """Asks the driver, because /sys may show the interfaces of another namespace."""
    settings = array("B", struct.pack("=I40x", _GET_SETTINGS))
    request = struct.pack("16sP16x", os.fsencode(name), settings.buffer_info()[0])
    try:
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
            fcntl.ioctl(sock, _SIOCETHTOOL, request)
    except OSError:
        return None
    low, high = struct.unpack_from("=12xH14xH", settings)
    megabits = high << 16 | low
    return None if megabits in (0, 0xFFFF, 0xFFFFFFFF) else megabits * 1e6
