"""Reading the kernel's ARP and neighbour discovery cache."""

import socket
import struct
from collections.abc import Iterator, Set
from contextlib import closing

from routerd.kernel import netlink
from routerd.kernel.messages import encode, ndmsg
from routerd.kernel.netlink import Netlink
from routerd.kernel.nexthops import Hop

HEADER = struct.Struct("=4xiH2x")  # interface, state
LINK_ADDRESS = 2
_ADDRESS = 1
_NO_ARP = 0x40  # the state of entries for multicast groups, and on tunnels


def entries(kernel: Netlink, family: int) -> Iterator[tuple[Hop, bytes]]:
    """Each with its link-layer address, which is empty if nobody has answered."""
    for body in kernel.dump(netlink.GET_NEIGHBOR, encode(ndmsg, family=family)):
        ifindex, state = HEADER.unpack_from(body)
        values = netlink.attributes(body, HEADER.size)
        if body[0] == family and not state & _NO_ARP:
            address = socket.inet_ntop(family, values[_ADDRESS])
            yield Hop(ifindex, address), values.get(LINK_ADDRESS, b"")


def stations(besides: Set[Hop]) -> list[Hop]:
    """One address of each further machine that this one has lately sent to; link-local if any."""
    found: dict[tuple[int, bytes | str], list[Hop]] = {}
    with closing(Netlink()) as kernel:
        for family in (socket.AF_INET, socket.AF_INET6):
            for hop, link_address in entries(kernel, family):
                if not hop.ipv6 or hop.gateway.startswith("fe80:"):
                    found.setdefault((hop.ifindex, link_address or hop.gateway), []).append(hop)
    return [addresses[-1] for addresses in found.values() if besides.isdisjoint(addresses)]
