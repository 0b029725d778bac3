"""Links that lose packets, in the simulator."""

import random

import pytest

from emulation.sim.experiment import observe
from tests.protocol.simulated import network, port, running, share

DAMAGE = [{"loss": 0.02}, {"loss": 0.1}, {"loss": 0.25}, {"drop_over": 1000}]


@pytest.mark.parametrize("damage", DAMAGE, ids=str)
@pytest.mark.parametrize(("hidden", "delay"), [(False, 0), (True, 0.05)])
def test_traffic_leaves_a_lossy_link_and_returns_when_it_is_cured(damage, hidden, delay):
    sim = running(network("ring:3", hidden=hidden, delay=delay), jitter=delay / 5)
    sim.set_demands({("r0", "r1"): 3e6})
    sim.run(2)
    sim.degrade("r0", "r1", **damage)
    # With jitter, 2% must be proved by lost control datagrams, and this seed loses few at first.
    sim.run(5 if "drop_over" in damage else 15 if delay and damage["loss"] < 0.05 else 10)
    assert observe(sim, 10).loss < 0.002
    sim.link_up("r0", "r1")
    sim.run(25)
    assert observe(sim, 5).mean_hops < 1.2  # a burst may spill onto the detour


def test_loss_in_one_direction_leaves_the_other_in_use():
    sim = running(network("ring:3"))
    sim.set_demands({("r0", "r1"): 2e6, ("r1", "r0"): 2e6})
    sim.degrade("r0", "r1", loss=0.2, both=False)
    sim.run(15)
    assert port(sim, "r0", "r1").loss == pytest.approx(0.2, abs=0.07)
    assert port(sim, "r1", "r0").loss == 0
    assert (share(sim, "r0", "r1", "r1"), share(sim, "r1", "r0", "r0")) == (0, 1)


@pytest.mark.parametrize("hidden", [False, True])
def test_a_lossy_link_that_is_the_only_way_stays_in_use_with_its_capacity(hidden):
    sim = running(network("line:3", hidden=hidden))
    sim.set_demands({("r0", "r2"): 2e6})
    sim.degrade("r1", "r2", loss=0.25)
    sim.run(5)
    assert observe(sim, 20).loss == pytest.approx(0.25, abs=0.01)
    assert port(sim, "r1", "r2").capacity == pytest.approx(5e6, rel=0.05)


@pytest.mark.parametrize("hidden", [False, True])
def test_a_full_link_is_not_a_lossy_one(hidden):
    sim = running(network("line:2", hidden=hidden))
    sim.set_demands({("r0", "r1"): 7e6})
    sim.run(3)
    for _ in range(20):
        sim.run(0.5)
        assert port(sim, "r0", "r1").loss == 0
    assert port(sim, "r0", "r1").overrun
    assert not sim.routers["r1"].context.counters.neighbor_losses


def test_traffic_stays_off_a_slow_link_that_drops_large_packets():
    sim = running(network("ring:3", rate=500e3), hello=0.1)
    sim.set_demands({("r0", "r1"): 200e3})
    sim.degrade("r0", "r1", drop_over=1000)
    sim.run(40)
    assert observe(sim, 30).loss < 0.002


def test_loss_of_large_packets_is_forgotten_on_a_link_that_has_become_too_slow_to_test():
    sim = running(network("line:2"))
    sim.set_demands({("r0", "r1"): 1e6})
    sim.degrade("r0", "r1", drop_over=1000)
    sim.run(5)
    sim.set_demands({})
    sim.run(2)
    assert port(sim, "r0", "r1").loss > 0.5
    sim.degrade("r0", "r1", rate=128e3, drop_over=9000)
    sim.run(2)
    assert port(sim, "r0", "r1").loss == 0


def test_bursts_on_a_clean_link_are_not_taken_for_loss():
    sim, draw = running(network("line:2", hidden=True, rate=1e10)), random.Random(0).choice
    for _ in range(200):
        sim.set_demands({("r0", "r1"): draw([1e5, 1e6, 3e6, 9e6])})
        sim.run(draw([0.05, 0.1, 0.2, 0.4]))
        assert port(sim, "r0", "r1").loss == 0


@pytest.mark.parametrize("hidden", [False, True])
def test_bursty_traffic_does_not_drift_back_to_a_link_that_still_loses(hidden):
    sim, draw = running(network("ring:3", hidden=hidden)), random.Random(0).choice
    sim.degrade("r0", "r1", loss=0.1)
    sim.set_demands({("r0", "r1"): 1e6})
    sim.run(5)
    for _ in range(200):
        sim.set_demands({("r0", "r1"): draw([0, 1e5, 1e6, 3e6, 9e6])})
        sim.run(draw([0.05, 0.1, 0.2, 0.4]))
        assert port(sim, "r0", "r1").loss > 0.03


def test_a_passing_loss_leaves_no_bottleneck_behind():
    sim = running(network("ring:3", hidden=True, rate=1e10))
    sim.set_demands({("r0", "r1"): 3e6})
    sim.degrade("r0", "r1", loss=0.3)
    while not share(sim, "r0", "r1", "r2") and sim.now < 10:
        sim.run(0.05)
    sim.link_up("r0", "r1")
    sim.run(15)
    assert (port(sim, "r0", "r1").capacity, share(sim, "r0", "r1", "r1")) == (1e10, 1)


def test_loss_is_found_with_a_long_hold_time():
    sim = running(network("line:2"), hello=0.1, multiplier=40)
    sim.degrade("r0", "r1", loss=0.2, both=False)
    sim.run(10)
    assert port(sim, "r0", "r1").loss > 0.1
