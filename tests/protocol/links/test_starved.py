"""A daemon that waits for the CPU must not blame its links."""

from random import Random

import pytest

from protocol.links import clock
from protocol.links.delay import RoundTrip
from protocol.links.receipts import Receipts
from protocol.wire.messages import ProbeReply
from tests.protocol.simulated import network, port, running


def test_a_datagram_that_is_read_late_is_not_lost():
    receipts = Receipts()
    for counter in (1, 2, 3):
        receipts.expect(counter, now=0.0, large=False)
    assert not list(receipts.on_report(highest=3, seen=0b001, overdue=1.0))
    settled = receipts.on_report(highest=3, seen=0b101, overdue=1.0)
    assert [receipt.arrived for receipt in settled] == [True, False, True]


def test_waiting_for_the_cpu_does_not_raise_a_delay_but_a_longer_link_does():
    rng, trip = Random(0), RoundTrip()
    trip.add(0.02, queued=False)
    for _ in range(500):
        trip.add(0.02 + rng.expovariate(1 / 0.03), queued=False)
        assert trip.delay == 0.01
    for _ in range(16):
        trip.add(0.06 + rng.uniform(0, 0.001), queued=False)
    assert trip.delay == pytest.approx(0.03, abs=0.001)


def test_delays_are_measured_while_timers_run_late():
    sim = running(network("line:2"), hello=0.2)
    on_time = sim._at

    def late(time, action, *arguments):
        if action == sim._wake:
            (host,) = arguments
            time = host.wake_at = time + 0.03
        on_time(time, action, *arguments)

    sim._at = late
    sim.run(2)
    assert sim.routers["r0"].context.is_starved
    sim.degrade("r0", "r1", delay=0.02)
    sim.run(10)
    assert port(sim, "r0", "r1").delay == pytest.approx(0.02, abs=0.001)


def test_a_new_links_delay_is_believed_once_round_trips_agree():
    trip = RoundTrip()
    for seconds in (0.3, 0.11, 0.0204, 0.07, 0.0211):
        trip.add(seconds, queued=False)
        assert not trip.is_firm
    trip.add(0.0202, queued=False)
    assert (trip.is_firm, trip.delay) == (True, 0.0101)

    trip = RoundTrip()
    for _ in range(16):
        trip.add(0.05, queued=True)
    assert trip.is_firm


def test_learners_get_the_first_guess_of_a_delay_at_once():
    sim = running(network("line:2"))
    (neighbor,) = sim.routers["r0"].neighbors.by_port.values()
    neighbor.gauge.round_trip = RoundTrip()
    neighbor.gauge.on_reply(10.04, ProbeReply(clock.stamp(10.0), 0.0), None)
    assert neighbor.port.delay == pytest.approx(0.02, abs=1e-5)
    assert not neighbor.port.delay_is_firm


def test_a_starved_router_reports_a_gap_one_report_later():
    sim = running(network("line:2"))
    (neighbor,) = sim.routers["r0"].neighbors.by_port.values()
    now, meter = sim.routers["r0"].now, sim.hosts["r0"]
    before = neighbor.report(now, meter).highest
    neighbor.accept(before + 2, now)
    first, second = (neighbor.report(now, meter, is_starved=True) for _ in range(2))
    assert (first.highest, first.seen & 0b111) == (before, 0b111)
    assert (second.highest, second.seen & 0b111) == (before + 2, 0b101)
