"""Datagrams between two namespaces: which socket takes them, and what a failure does."""

import asyncio
import contextlib
import socket
import time

import asyncio_dgram.aio
import pytest

from protocol.shared.effects import Datagram
from protocol.wire.codec import BLOCK, HEADER, KIND_OF, PORT
from protocol.wire.messages import CALM, Hello
from routerd.transport.datagrams import MAX_RETRYING, Transport
from tests.namespaces import Namespace

pytestmark = pytest.mark.lab

OURS, THEIRS = "10.0.0.1", "10.0.0.2"
URGENT = bytes(HEADER.size + 20)
HELLO = bytes(HEADER.size) + BLOCK.pack(KIND_OF[Hello].code, 1) + bytes([CALM])


class Link:
    def __init__(self, router, peer):
        self.router, self.peer = router, peer
        self.arrivals, self.drops, self.calls = [], [], 0
        self.transport = Transport(self.on_arrivals, lambda *drop: self.drops.append(drop))
        self.wanted = {("a", False): router.index("a")}
        self.transport.listen(self.wanted)

    def on_arrivals(self, arrivals):
        self.calls += 1
        assert arrivals[0][1] != b"fatal"
        self.arrivals += [(name, by.address, data, by.on_link) for name, data, by in arrivals]

    def send(self, address=THEIRS):
        self.transport.send(Datagram("a", OURS, address, URGENT))

    async def until(self, count):
        deadline = time.monotonic() + 30
        while len(self.arrivals) < count:
            assert time.monotonic() < deadline
            await asyncio.sleep(0.002)


def on_a_link(test):
    def run(monkeypatch):
        router, far = Namespace(), Namespace()
        router.connect("a", far, "a")
        router.ip(f"address add {OURS}/24 dev a")
        far.ip(f"address add {THEIRS}/24 dev a")

        async def main(peer):
            link = Link(router, peer)
            with contextlib.closing(link.transport):
                peer.sendto(URGENT, (OURS, PORT))  # once it has arrived, the stream is open
                await link.until(1)
                link.arrivals.clear()
                await test(link, monkeypatch)

        with contextlib.closing(router), contextlib.closing(far), far.socket() as peer:
            peer.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, 255)
            peer.bind((THEIRS, PORT))
            peer.settimeout(30)
            with router.entered():
                asyncio.run(main(peer))

    return run


def watch_streams(monkeypatch):
    """Gives the depth of the stream's queue after each datagram."""
    depths, original = [], asyncio_dgram.aio.Protocol.datagram_received

    def received(protocol, *arguments):
        original(protocol, *arguments)
        depths.append(protocol._recvq.qsize())

    monkeypatch.setattr(asyncio_dgram.aio.Protocol, "datagram_received", received)
    return depths


@on_a_link
async def test_the_stream_takes_what_is_urgent_and_never_piles_it_up(link, monkeypatch):
    depths = watch_streams(monkeypatch)
    for data in [HELLO] + [URGENT] * 100:
        link.peer.sendto(data, (OURS, PORT))
    await link.until(101)
    assert link.arrivals == [("a", THEIRS, data, True) for data in [HELLO] + [URGENT] * 100]
    assert depths and max(depths) <= 2


@on_a_link
async def test_the_hop_limit_is_told_and_a_bug_does_not_deafen(link, _):
    link.peer.sendto(b"fatal", (OURS, PORT))
    async with asyncio.timeout(30):
        while link.calls < 2:  # the first opened the stream
            await asyncio.sleep(0.01)
    link.peer.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, 254)
    link.peer.sendto(URGENT, (OURS, PORT))
    await link.until(1)
    assert link.arrivals[0][2:] == (URGENT, False)


@on_a_link
async def test_a_send_is_done_on_return_and_a_failure_names_its_neighbour(link, _):
    link.transport.send(Datagram("a", "10.0.0.77", "10.0.0.3", URGENT))  # not an address of ours
    link.send()
    assert link.peer.recv(100) == URGENT
    assert link.drops == [("send_error", "cannot send to 10.0.0.3 on a: Network is unreachable")]


@on_a_link
async def test_what_a_stuck_link_cannot_take_is_dropped_and_not_kept(link, _):
    link.router.tc("qdisc add dev a root tbf rate 8bit burst 1600 limit 100mb")
    for _ in range(20_000):  # the socket's buffer fills before the queue does
        link.send()
        if link.drops:
            break
    assert link.drops == [("queue_full", "")]
    while len(link.drops) <= MAX_RETRYING:
        await asyncio.sleep(0.01)


@on_a_link
async def test_an_interface_that_flaps_at_every_turn_is_heard_again(link, _):
    for turns in range(5):
        link.transport.listen({})
        link.transport.listen(link.wanted)
        for _ in range(turns):
            await asyncio.sleep(0)
    await asyncio.sleep(0.05)
    link.peer.sendto(URGENT, (OURS, PORT))
    await link.until(1)
    assert not link.transport.warnings
