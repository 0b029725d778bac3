"""A daemon that waits for the CPU must not blame its links."""

from random import Random

import pytest

from protocol.links.delay import RoundTrip
from protocol.links.receipts import Receipts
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
