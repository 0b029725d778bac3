"""Which routers can reach which, found by sending packets."""

import random
import select
import socket
import struct
import time
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import pairwise

from emulation.lab.plan import LinkState
from emulation.topology.model import Topology

Pair = tuple[str, str]

PACKETS_PER_SECOND = 10_000
MOST_PAIRS = 2500  # of 50 routers
_MSG_PROBE = 0x10  # the kernel looks the route up, and sends nothing
_BURST = 20  # well below a link's queue
_SENDER = struct.Struct("!I")


def connected_pairs(topology: Topology, states: Sequence[LinkState], alive: set[str]) -> list[Pair]:
    """The pairs that routing could join: over working links, through live routers."""
    alive = alive.union(topology.switches)
    islands = {name: {name} for name in alive}
    for link, state in zip(topology.links, states, strict=True):
        if state.carries and link.a in alive and link.b in alive:
            joined = islands[link.a] | islands[link.b]
            islands.update(dict.fromkeys(joined, joined))
    return [(a, b) for a, b in all_pairs(topology.routers) if b in islands.get(a, ())]


def host_pairs(connected: Iterable[Pair], routers: Mapping[str, str]) -> list[Pair]:
    """To each host: from the routers that reach its own, and from a host beside it.

    `routers` gives the router of each host.
    """
    behind: dict[str, list[str]] = {}
    for host, router in routers.items():
        behind.setdefault(router, []).append(host)
    afar = [(a, host) for a, b in connected for host in behind.get(b, ())]
    return afar + [pair for hosts in behind.values() for pair in pairwise(hosts)]


def all_pairs(routers: Sequence[str]) -> list[Pair]:
    """In an order that spreads successive packets over senders and receivers."""
    count = len(routers)
    return [(routers[i], routers[(i + k) % count]) for k in range(1, count) for i in range(count)]


def beyond_sample(pairs: Sequence[Pair]) -> tuple[list[Pair], set[Pair]]:
    """The pairs in the order in which to try them, and those for which a route must do as proof.

    A packet for each pair would keep every router of a large lab busy, and so take minutes.
    """
    if len(pairs) <= MOST_PAIRS:
        return list(pairs), set()
    sample = random.Random(0).sample(pairs, MOST_PAIRS // 10)
    others = set(pairs).difference(sample)
    return [pair for pair in pairs if pair in others] + sample, others


def first_missing(send: Callable[[list[Pair]], list[Pair]], pairs: list[Pair]) -> list[Pair]:
    """Try a few pairs, and ever more while most deliver. Returns those left, the failed first.

    Traffic makes routers attentive, which takes CPU from a large lab that is still starting.
    """
    count, missing = _BURST, list[Pair]()
    while pairs and len(missing) < _BURST // 2:
        missing += send(pairs[:count])
        pairs, count = pairs[count:], 2 * count
    return missing + pairs


def undelivered(
    sockets: Mapping[str, socket.socket],
    pairs: Iterable[Pair],
    patience: float,
    tries: int,
    by_route: Container[Pair] = (),
) -> list[Pair]:
    """Send a datagram for each pair between bound sockets, and again for those that were lost."""
    names = list(sockets)
    payloads = {name: _SENDER.pack(index) for index, name in enumerate(names)}
    addresses = {name: sock.getsockname() for name, sock in sockets.items()}
    owners = {sock.fileno(): name for name, sock in sockets.items()}
    missing = dict.fromkeys(pairs)
    poller = select.poll()
    for sock in sockets.values():
        sock.setblocking(False)
        poller.register(sock, select.POLLIN)

    def collect(seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while missing:
            ready = poller.poll(max(0.0, deadline - time.monotonic()) * 1000)
            if not ready:
                return
            for descriptor, _ in ready:
                payload = sockets[owners[descriptor]].recv(64)
                if len(payload) == _SENDER.size and (sender := int.from_bytes(payload)) < len(
                    names
                ):
                    missing.pop((names[sender], owners[descriptor]), None)

    for a, b in [pair for pair in missing if pair in by_route]:
        with suppress(OSError):
            sockets[a].sendto(payloads[a], _MSG_PROBE, addresses[b])
            del missing[a, b]
    for _ in range(tries):
        for count, (a, b) in enumerate([pair for pair in missing if pair not in by_route], 1):
            with suppress(OSError):  # no route
                sockets[a].sendto(payloads[a], addresses[b])
            if count % _BURST == 0:
                collect(_BURST / PACKETS_PER_SECOND)
        collect(patience)
    return list(missing)
