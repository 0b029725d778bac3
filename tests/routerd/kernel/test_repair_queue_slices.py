"""A long wait for a repair, on a real kernel. The test stands in for the timer."""

import socket
from ipaddress import ip_network

import pytest

from routerd.host import repair_queues
from routerd.host.repair_queues import RepairQueues, queue_beside
from routerd.kernel.fib import Fib, Hop
from routerd.kernel.neighbor_queue import GATEWAYS

pytestmark = pytest.mark.lab

BURST = 20


class Waiting:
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
        self.queues = RepairQueues(self.fib.divert)
        for destination in (1, 2):
            self.fib.set_next_hops(destination, {self.queue: 1.0}, None)
            self.fib.set_prefix(ip_network(f"10.{destination}.0.0/16"), destination)
            bench.call(self.queues.enter, destination, self.neighbor)

    def fill(self, slices):
        for number in range(slices):
            for _ in range(BURST):
                with socket.socket(type=socket.SOCK_DGRAM) as sender:
                    sender.sendto(bytes([number]), ("10.1.0.1", 9))
            self.tick()

    def tick(self):
        self.bench.call(self.queues._on_timer, self.queue)

    def repair(self, destination):
        self.fib.set_next_hops(destination, {self.neighbor: 1.0}, self.queue)
        self.queues.leave(destination, is_repaired=True)
        self.bench.call(self.queues.release)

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
def waiting(bench, monkeypatch):
    monkeypatch.setattr(repair_queues, "SLICE", 1000)
    bench.router.sysctl("ipv6/neigh/a/retrans_time_ms", 60_000)
    waiting = Waiting(bench)
    yield waiting
    waiting.receiver.close()
    waiting.queues.close(())
    waiting.fib.close(keep=True)


def test_slices_leave_one_at_a_time_once_no_route_leads_into_them(waiting):
    waiting.fill(3)
    waiting.fib.reconcile()  # which must not undo the diversion
    waiting.bench.spin(0.2)
    assert waiting.gateways() == {GATEWAYS[3]}
    waiting.repair(1)
    waiting.tick()
    assert not waiting.arrivals()
    waiting.repair(2)
    for number in range(3):
        assert waiting.arrivals() == [number] * BURST
        waiting.tick()
    assert (waiting.gateways(), waiting.entries()) == ({GATEWAYS[0]}, set())


def test_a_further_failure_holds_back_the_rest(waiting):
    waiting.fill(2)
    waiting.repair(1)
    waiting.repair(2)
    assert waiting.arrivals() == [0] * BURST
    waiting.bench.call(waiting.queues.enter, 2, waiting.neighbor)
    waiting.tick()
    assert not waiting.arrivals()
    waiting.repair(2)
    assert waiting.arrivals() == [1] * BURST


def test_slices_are_bounded_and_none_outlasts_the_daemon(waiting):
    waiting.fill(len(GATEWAYS) + 3)
    assert waiting.entries() == {*GATEWAYS}
    waiting.fib.close(keep=False)
    waiting.queues.close(())
    assert (waiting.gateways(), waiting.entries(), waiting.arrivals()) == (set(), set(), [])


def test_a_successor_takes_a_diverted_queue_for_no_neighbour_and_removes_it(waiting, bench):
    waiting.fill(2)
    successor = bench.call(Fib, 254, 20, bench.monitor.links, 127, lambda _: None)
    assert successor.adopt()
    assert successor.gateways == []
    successor.close(keep=False)
    RepairQueues(successor.divert).close([waiting.queue.ifindex])
    assert (waiting.gateways(), waiting.entries()) == (set(), set())
