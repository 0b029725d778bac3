"""What a tunnel is like: where its far ends are, what it can carry, and whom to greet in it."""

import contextlib
import socket
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import NamedTuple

from routerd.host import privileges
from routerd.kernel import wireguard
from routerd.kernel.links import TUNNEL_KINDS, Link
from routerd.kernel.lookups import Flow
from routerd.kernel.messages import encode, ndmsg
from routerd.kernel.netlink import Netlink, attributes, number
from routerd.kernel.routes import Network
from routerd.kernel.wireguard import Peer

MAX_ENDPOINTS = 1024  # of one tunnel, and as many addresses to greet
GREETED_PER_PEER = 4
_GET_NEIGHBOR, _NEIGHBOR_SIZE, _DESTINATION = 30, 12, 1
_UNPROTECTED = "so a learned route that covers its far end, such as a default route, breaks it"

Address = IPv4Address | IPv6Address


class Tunnel(NamedTuple):
    far_ends: tuple[tuple[Address, int], ...] = ()  # with UDP ports, if this namespace routes them
    peers: tuple[Peer, ...] | None = None  # if it is WireGuard's
    flow: Flow = Flow()  # of its outer packets
    problem: str = ""  # why it cannot be read

    @property
    def endpoints(self) -> list[Address]:
        return [address for address, _ in self.far_ends]

    def peer_for(self, target: Network | Address) -> int | None:
        """WireGuard sends a packet to the peer whose AllowedIPs match it longest."""
        first, length = _start_and_length(target)
        matches = [
            (network.prefixlen, place)
            for place, peer in enumerate(self.peers or ())
            for network in peer.allowed
            if network.prefixlen <= length and first in network
        ]
        return max(matches)[1] if matches else None

    def passes(self, address: str) -> bool:
        return self.peers is None or self.peer_for(ip_address(address)) is not None

    def carries(self, version: int) -> bool:
        networks = (network for peer in self.peers or () for network in peer.allowed)
        return self.peers is None or any(network.version == version for network in networks)

    def touches(self, other: Network) -> bool:
        networks = (network for peer in self.peers or () for network in peer.allowed)
        return self.peers is None or any(other[0] in n or n[0] in other for n in networks)

    def hosts(self, networks: Sequence[Network], link_local: bool) -> list[str]:
        """For each peer with an endpoint, the likeliest single addresses among its AllowedIPs."""
        found: list[str] = []
        for peer in self.peers or ():
            singles = [n[0] for n in peer.allowed if n.num_addresses == 1 and peer.endpoint]
            nearest = [a for a in singles if a.version == 6 and a.is_link_local and link_local]
            near = [a for a in singles if any(a in network for network in networks)]
            near.sort(key=lambda address: address.version)
            found += map(str, nearest[:1] or near[:1] or singles[:GREETED_PER_PEER])
        return found[:MAX_ENDPOINTS]


def is_tunnel(link: Link) -> bool:
    return link.build.kind in TUNNEL_KINDS


def read(links: Iterable[Link]) -> dict[int, Tunnel]:
    """It may wait for wireguard-go, so the loop's own thread should not call it."""
    owners = cache(wireguard.port_owners)
    return {link.index: _read(link, owners) for link in filter(is_tunnel, links)}


def _read(link: Link, owners: Callable[[], Mapping[int, int]]) -> Tunnel:
    flow, is_elsewhere = link.build.flow, link.build.is_elsewhere
    try:
        device = wireguard.device(link)
    except OSError as error:
        action = f"read WireGuard's settings for {link.name}, {_UNPROTECTED}"
        return Tunnel(problem=privileges.cannot(action, error))
    if device:
        # Its socket stays in the namespace where it was made, and nothing else tells which that is.
        user = owners().get(device.port)
        is_elsewhere = link.up and bool(device.port) and user is None
        flow = Flow(mark=device.mark, user=user or 0, source_port=device.port)
        ends = [(peer.endpoint, peer.port) for peer in device.peers if peer.endpoint]
    else:
        remotes = [ip_address(link.build.remote)] if link.build.remote else []
        remotes += _vxlan_remotes(link.index) if link.build.kind == "vxlan" else []
        ends = [(remote, flow.target_port) for remote in remotes]
    unicast = {end: None for end in ends if not (end[0].is_multicast or end[0].is_unspecified)}
    far_ends = () if is_elsewhere else tuple(unicast)[:MAX_ENDPOINTS]
    return Tunnel(far_ends, device.peers if device else None, flow)


def is_opaque(link: Link, tunnel: Tunnel) -> bool:
    """Another program runs it, and does not tell where its far end is."""
    return link.build.kind == "tun" and tunnel.peers is None and not tunnel.problem


def _vxlan_remotes(index: int) -> list[Address]:
    """Those that `bridge fdb` lists."""
    with contextlib.closing(Netlink()) as kernel:
        query = encode(ndmsg, family=socket.AF_BRIDGE, ifindex=index)
        bodies = [b for b in kernel.dump(_GET_NEIGHBOR, query) if number(b[4:8]) == index]
    remotes = (attributes(body, _NEIGHBOR_SIZE).get(_DESTINATION) for body in bodies)
    return [ip_address(remote) for remote in remotes if remote]


def _start_and_length(target: Network | Address) -> tuple[Address, int]:
    if isinstance(target, Address):
        return target, target.max_prefixlen
    return target.network_address, target.prefixlen
