"""Packets for an IPv6 gateway that never answers wait in the kernel's neighbour entry for it.

The entry holds `unres_qlen_bytes` (208 kB by default), drops the oldest beyond that, and gives up
after 3 s. Lending it a real neighbour's link-layer address for a moment sends the packets there.
"""

import socket
from collections.abc import Container

from routerd.kernel import neighbor_cache, netlink
from routerd.kernel.messages import Message, encode, ndmsg
from routerd.kernel.netlink import Netlink, NetlinkError, Request
from routerd.kernel.nexthops import Hop

# The link-local addresses of MAC addresses that are reserved for documentation (RFC 7042).
GATEWAYS = tuple(f"fe80::200:5eff:fe00:{0x53B3 + number:x}" for number in range(32))

_REACHABLE = 0x02


def release(kernel: Netlink, queue: Hop, to: Hop | None) -> None:
    """Send what waits to a gateway on the same link, or discard it. The queue then starts anew.

    Refusals are normal: the entry exists only once a packet has come.
    """
    requests = [Request(netlink.DEL_NEIGHBOR, 0, _entry(queue))]
    if to and (address := _link_address(kernel, to)):
        lend = _entry(queue, state=_REACHABLE, NDA_LLADDR=address)
        requests.insert(0, Request(netlink.NEW_NEIGHBOR, netlink.REPLACE, lend))
    kernel.batch(requests)


def is_used(kernel: Netlink, queue: Hop) -> bool:
    return bool(_attributes(kernel, queue))


def discard_all(kernel: Netlink, ifindexes: Container[int]) -> None:
    found = neighbor_cache.entries(kernel, socket.AF_INET6)
    ours = [hop for hop, _ in found if hop.gateway in GATEWAYS and hop.ifindex in ifindexes]
    kernel.batch([Request(netlink.DEL_NEIGHBOR, 0, _entry(hop)) for hop in ours])


def _link_address(kernel: Netlink, hop: Hop) -> str | None:
    address = _attributes(kernel, hop).get(neighbor_cache.LINK_ADDRESS, b"")
    return address.hex(":") if len(address) == 6 else None


def _attributes(kernel: Netlink, hop: Hop) -> dict[int, bytes]:
    try:
        body = kernel.get(netlink.GET_NEIGHBOR, _entry(hop))
    except NetlinkError:
        return {}
    return netlink.attributes(body, neighbor_cache.HEADER.size)


def _entry(hop: Hop, **values: object) -> Message:
    return encode(ndmsg, family=socket.AF_INET6, ifindex=hop.ifindex, NDA_DST=hop.gateway, **values)
