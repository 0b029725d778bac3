"""Nothing that a clean link, its counters or a busy daemon do passes for a fault."""

from random import Random

import pytest

from emulation.sim import Simulation
from emulation.sim.experiment import observe
from emulation.sim.network import Host
from protocol.links.delay import RoundTrip
from protocol.links.interface import Count
from protocol.links.receipts import Receipts, Tally
from protocol.neighbors.window import Window
from tests.protocol.simulated import network, port, running, share


def miscount(monkeypatch, factor=1.0, refresh=0.0):
    true, kept = Host.received, {}

    def received(host, interface):
        key = host, interface, host.clock() // refresh if refresh else host.clock()
        return Count(factor * kept.setdefault(key, true(host, interface).bytes))

    monkeypatch.setattr(Host, "received", received)


ODDITIES = {
    "headers": ({"factor": 0.79}, {}),
    "stale counters": ({"refresh": 1.0}, {}),
    "reordering": ({}, {"reorder": 0.3}),
    "jitter": ({}, {"jitter": 0.04}),
    "busy daemons": ({}, {}),
}


@pytest.mark.parametrize("oddity", ODDITIES)
def test_a_clean_link_shows_no_loss_and_no_bottleneck_and_a_real_loss_is_found(monkeypatch, oddity):
    counting, options = ODDITIES[oddity]
    miscount(monkeypatch, **counting)
    sim, rng = running(network("ring:3", hidden=True, rate=1e10), **options), Random(0)
    for _ in range(100):
        sim.set_demands({("r0", "r1"): rng.choice([1e5, 1e6, 9e6, 4e7])})
        if oddity == "busy daemons":
            sim.freeze(rng.choice(["r0", "r1"]), rng.uniform(0, 0.09))
        sim.run(rng.choice([0.1, 0.2, 0.4]))
        link = port(sim, "r0", "r1")
        assert (link.loss, link.capacity) == (0, 1e10)
    sim.degrade("r0", "r1", loss=0.1)
    sim.run(8)
    assert share(sim, "r0", "r1", "r2") == 1


def test_a_bottleneck_is_learned_through_counters_that_are_a_second_old(monkeypatch):
    miscount(monkeypatch, refresh=1.0)
    sim = running(network("line:2", hidden=True, rate=2e8, queue=1000))
    sim.set_demands({("r0", "r1"): 3e8})
    sim.run(6)
    assert port(sim, "r0", "r1").capacity == pytest.approx(2e8, rel=0.15)
    assert port(sim, "r0", "r1").loss == 0


def test_a_physical_port_is_never_faster_than_its_line_rate_and_is_relieved():
    sim = Simulation(network("ring:3", rate=1e9, queue=1000), physical=True)
    sim.run(3)
    sim.set_demands({("r0", "r1"): 0.98e9})
    for _ in range(20):
        sim.run(0.5)
        assert port(sim, "r0", "r1").capacity <= 1e9
    assert observe(sim, 2).loss == 0
    assert share(sim, "r0", "r1", "r2") > 0.1


def test_a_datagram_that_is_read_late_is_not_lost():
    receipts = Receipts()
    for counter in (1, 2, 3):
        receipts.expect(counter, now=0.0)
    assert receipts.settle(highest=3, seen=0b001, overdue=1.0)[0] == Tally()
    assert receipts.settle(highest=3, seen=0b101, overdue=1.0)[0] == Tally(arrived=2, lost=1)


def test_what_our_own_socket_dropped_is_not_reported_as_lost():
    window = Window()
    window.accept(3)
    window.excuse()
    for counter in (6, 8):
        window.accept(counter)
    assert window.arrived & 0xFF == 0b1111_1101
    window.accept(7)
    assert window.gaps == 0


def test_waiting_for_the_cpu_does_not_raise_a_delay_but_a_longer_link_does():
    rng, trip = Random(0), RoundTrip()
    trip.add(0.02, queued=False)
    for _ in range(500):
        trip.add(0.02 + rng.expovariate(1 / 0.03), queued=False)
        assert trip.delay == 0.01
    for _ in range(16):
        trip.add(0.06 + rng.uniform(0, 0.001), queued=False)
    assert trip.delay == pytest.approx(0.03, abs=0.001)


def test_delays_are_measured_by_a_daemon_that_is_always_late():
    sim = running(network("line:2"))
    sim.degrade("r0", "r1", delay=0.02)
    for _ in range(120):
        sim.freeze("r0", 0.11)
        sim.run(0.12)
    assert sim.routers["r0"].view.is_starved
    for link in (port(sim, "r0", "r1"), port(sim, "r1", "r0")):
        assert link.delay == pytest.approx(0.02, abs=0.001)


def test_a_new_links_delay_is_believed_once_round_trips_agree():
    trip = RoundTrip()
    for seconds in (0.3, 0.11, 0.0204, 0.07, 0.0211):
        trip.add(seconds, queued=False)
        assert trip.delay and not trip.is_firm
    trip.add(0.0202, queued=False)
    assert (trip.is_firm, trip.delay) == (True, 0.0101)

    trip = RoundTrip()
    for _ in range(16):
        trip.add(0.05, queued=True)
    assert trip.is_firm
