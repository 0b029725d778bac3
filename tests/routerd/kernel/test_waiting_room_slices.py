"""A long wait for a repair, on a real kernel. The test stands in for the timer."""

import socket
from ipaddress import ip_network

import pytest

from routerd.host import waiting_room
from routerd.host.waiting_room import WaitingRoom, queue_beside
from routerd.kernel.fib import Fib, Hop
from routerd.kernel.neighbor_queue import GATEWAYS

pytestmark = pytest.mark.lab

BURST = 20


class Room:
    """Destinations 1 and 2 wait on link a."""

    def __init__(self, bench):
        self.bench = bench
        bench.router.ip(
            "address add 10.0.0.1/32 dev lo",
            "neighbor add fe80::1 lladdr 02:00:00:00:00:01 dev a",
        )
        bench.peer.ip("link set dev a address 02:00:00:00:00:01", "address add 10.1.0.1/8 dev a")
        with bench.peer.entered():
            self.receiver = socket.socket(type=socket.SOCK_DGRAM)
        self.receiver.bind(("10.1.0.1", 9))
        self.receiver.settimeout(0.01)
        self.neighbor = Hop(bench.link("a").index, "fe80::1")
        self.queue = queue_beside(self.neighbor)
        self.fib = bench.call(Fib, 254, 20, bench.monitor.links, 127, lambda _: None)
        self.room = WaitingRoom(self.fib.divert)
        for destination in (1, 2):
            self.fib.set_next_hops(destination, {self.queue: 1.0}, None)
            self.fib.set_prefix(ip_network(f"10.{destination}.0.0/16"), destination)
            bench.call(self.room.enter, destination, self.neighbor)

    def fill(self, slices):
        for number in range(slices):
            for _ in range(BURST):
                with socket.socket(type=socket.SOCK_DGRAM) as sender:
                    sender.sendto(bytes([number]), ("10.1.0.1", 9))
            self.tick()

    def tick(self):
        self.bench.call(self.room._on_timer, self.queue)

    def repair(self, destination):
        self.fib.set_next_hops(destination, {self.neighbor: 1.0}, self.queue)
        self.room.leave(destination, is_repaired=True)
        self.bench.call(self.room.release)

    def arrivals(self):
        found = []
        try:
            while True:
                found += self.receiver.recv(1)
        except TimeoutError:
            return found

    def gateways(self):
        return {each.get("gateway") for each in self.bench.router.show("nexthop")} & {*GATEWAYS}

    def entries(self):
        entries = self.bench.router.show("neighbor show nud all")
        return {each["dst"] for each in entries} & {*GATEWAYS}


@pytest.fixture(params=["this kernel", pytest.param("stock", marks=pytest.mark.stock_kernel)])
def room(bench, monkeypatch):
    monkeypatch.setattr(waiting_room, "SLICE", 1000)
    bench.router.sysctl("ipv6/neigh/a/retrans_time_ms", 60_000)
    room = Room(bench)
    yield room
    room.receiver.close()
    room.room.close(())
    room.fib.close(keep=True)


def test_slices_leave_one_at_a_time_once_no_route_leads_into_them(room):
    room.fill(3)
    room.fib.reconcile()  # which must not undo the diversion
    room.bench.spin(0.2)
    assert room.gateways() == {GATEWAYS[3]}
    room.repair(1)
    room.tick()
    assert not room.arrivals()
    room.repair(2)
    for number in range(3):
        assert room.arrivals() == [number] * BURST
        room.tick()
    assert (room.gateways(), room.entries()) == ({GATEWAYS[0]}, set())


def test_a_further_failure_holds_back_the_rest(room):
    room.fill(2)
    room.repair(1)
    room.repair(2)
    assert room.arrivals() == [0] * BURST
    room.bench.call(room.room.enter, 2, room.neighbor)
    room.tick()
    assert not room.arrivals()
    room.repair(2)
    assert room.arrivals() == [1] * BURST


def test_slices_are_bounded_and_none_outlasts_the_daemon(room):
    room.fill(len(GATEWAYS) + 3)
    assert room.entries() == {*GATEWAYS}
    room.fib.close(keep=False)
    room.room.close(())
    assert (room.gateways(), room.entries(), room.arrivals()) == (set(), set(), [])


def test_a_successor_takes_a_diverted_queue_for_no_neighbour_and_removes_it(room, bench):
    room.fill(2)
    successor = bench.call(Fib, 254, 20, bench.monitor.links, 127, lambda _: None)
    assert successor.adopt()
    assert successor.gateways == []
    successor.close(keep=False)
    WaitingRoom(successor.divert).close([room.queue.ifindex])
    assert (room.gateways(), room.entries()) == (set(), set())
