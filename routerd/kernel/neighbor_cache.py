"""Reading the kernel's ARP and neighbour discovery cache."""

import socket
import struct
import time
from collections.abc import Iterator, Set
from contextlib import closing, suppress

from routerd.kernel import netlink
from routerd.kernel.messages import encode, ndmsg
from routerd.kernel.netlink import Netlink, NetlinkError
from routerd.kernel.nexthops import Hop

REFRESH = 5.0  # seconds for which a known MAC address is believed, since it may change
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


class LinkAddresses:
    """Who has which MAC address. The cache is read again on a miss, at most once a second."""

    def __init__(self) -> None:
        self._macs: dict[Hop, bytes] = {}
        self._owners: dict[tuple[int, bytes], tuple[str, ...]] = {}
        self._read_at = 0.0

    def of(self, ifindex: int, address: str) -> bytes:
        """Empty if it is unknown."""
        if (
            hop := Hop(ifindex, address)
        ) not in self._macs or time.monotonic() > self._read_at + REFRESH:
            self._read()
        return self._macs.get(hop, b"")

    def owners(self, ifindex: int, mac: bytes) -> tuple[str, ...]:
        if mac and (ifindex, mac) not in self._owners:
            self._read()
        return self._owners.get((ifindex, mac), ())

    def _read(self) -> None:
        if time.monotonic() < self._read_at + 1:
            return
        self._macs, self._owners, self._read_at = {}, {}, time.monotonic()
        with suppress(NetlinkError), closing(Netlink()) as kernel:
            for family in (socket.AF_INET, socket.AF_INET6):
                self._macs |= {hop: mac for hop, mac in entries(kernel, family) if mac}
        for hop, mac in self._macs.items():
            self._owners[hop.ifindex, mac] = *self._owners.get((hop.ifindex, mac), ()), hop.gateway


def stations(besides: Set[Hop]) -> list[Hop]:
    """One address of each further machine that this one has lately sent to; link-local if any."""
    found: dict[tuple[int, bytes | str], list[Hop]] = {}
    with closing(Netlink()) as kernel:
        for family in (socket.AF_INET, socket.AF_INET6):
            for hop, link_address in entries(kernel, family):
                if not hop.ipv6 or hop.gateway.startswith("fe80:"):
                    found.setdefault((hop.ifindex, link_address or hop.gateway), []).append(hop)
    return [addresses[-1] for addresses in found.values() if besides.isdisjoint(addresses)]
