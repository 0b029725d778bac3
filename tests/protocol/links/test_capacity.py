"""Capacity that no router is told, in the simulator."""

from dataclasses import replace

import pytest

from emulation.sim import Simulation
from emulation.sim.experiment import observe
from emulation.topology.demands import matrix, scale
from emulation.topology.optimum import optimum
from protocol.links.capacity import LIFE, Capacity
from protocol.links.interface import Interface
from tests.protocol.simulated import network, port, running, share

UPLINKS = {"r2": 2e6, "r3": 6e6, "r4": 16e6}  # from r0 to r1


def hidden(topology, trains=True, **options):
    """Without `trains`, the shapers pass any burst, so that only traffic shows their rate."""
    sim = Simulation(topology, **options)
    for wire in () if trains else sim.wires:
        wire.burst = 10**6
    sim.run(5)
    return sim


@pytest.mark.parametrize("rate", [64e3, 1e6, 50e6])
@pytest.mark.parametrize("delay", [0.0, 0.05])
def test_trains_find_an_idle_links_capacity_without_costing_the_session(rate, delay):
    sim = running(network("line:2", hidden=True, rate=rate, delay=delay), 12)
    link = port(sim, "r0", "r1")
    assert (link.capacity, link.capacity_source) == (pytest.approx(rate, rel=0.05), "learned")
    assert not sim.routers["r0"].context.counters.neighbor_losses


def test_a_link_without_a_bottleneck_keeps_its_drivers_speed_through_jitter_and_loss():
    sim = running(network("line:2", hidden=True, rate=1e10, delay=0.05), jitter=0.02)
    sim.set_demands({("r0", "r1"): 3e6})
    for change in ({}, {"loss": 0.1}, {"delay": 0.1}):
        sim.degrade("r0", "r1", **change)
        sim.run(20)
        assert port(sim, "r0", "r1").capacity_source == "driver"


@pytest.mark.parametrize(
    ("trains", "delay", "jitter"), [(True, 0, 0), (False, 0, 0), (True, 0.05, 0.01)]
)
def test_hidden_uplinks_are_filled_and_followed_when_the_fastest_falls_and_recovers(
    trains, delay, jitter
):
    sim = hidden(network("uplinks:2,6,16", hidden=True, delay=delay), trains, jitter=jitter)
    for fastest in (16e6, 4e6, 16e6):
        sim.degrade("r0", "r4", rate=fastest)
        sim.set_demands({("r0", "r1"): 0.8 * (8e6 + fastest)})
        sim.run(10 if trains else 20)  # without trains, a faster link must fill once to be learned
        assert observe(sim, 10).loss < 0.005
        assert port(sim, "r0", "r4").capacity == pytest.approx(fastest, rel=0.3)
    sim.set_demands({})
    sim.run(10)  # small steps take about six seconds to empty the other paths
    assert share(sim, "r0", "r1", "r4") == 1


def test_slight_random_loss_on_a_hidden_link_is_not_taken_for_a_lower_capacity():
    sim = hidden(network("ring:3", hidden=True, rate=5e6), seed=1)
    sim.set_demands({("r0", "r1"): 3e6})
    sim.run(5)
    sim.degrade("r0", "r1", loss=0.03)
    sim.run(15)
    assert port(sim, "r0", "r1").loss > 0.01
    assert port(sim, "r0", "r1").capacity == pytest.approx(5e6, rel=0.1)


def test_a_bottleneck_that_drops_without_queueing_is_not_taken_for_random_loss():
    topology = network("ring:3", hidden=True, rate=20e6)
    policed = replace(topology.links[0], rate=10e6, queue=4)
    sim = hidden(replace(topology, links=(policed, *topology.links[1:])), trains=False)
    sim.set_demands({("r0", "r1"): 22e6})
    sim.run(15)
    assert observe(sim, 10).loss < 0.01
    assert port(sim, "r0", "r1").capacity == pytest.approx(10e6, rel=0.3)


def test_a_network_of_hidden_links_carries_what_it_would_if_they_were_known():
    topology = network("sndlib/abilene", hidden=True)
    sim, demands = hidden(topology, hello=0.1), matrix(topology)
    sim.set_demands(scale(demands, 0.9 * optimum(topology, demands)))
    sim.run(10)
    assert observe(sim, 5).loss < 0.005


@pytest.mark.parametrize("rate", [1e6, 20e6])
def test_probing_takes_under_one_per_cent_of_a_link_even_while_it_is_suspect(rate):
    sim = Simulation(network("line:2", hidden=True, rate=rate))
    sent, transmit = [], sim._transmit

    def record(wire, datagram):
        if wire.sender.name == "r0":
            sent.append(datagram.data)
        transmit(wire, datagram)

    sim._transmit = record
    sim.set_demands({("r0", "r1"): rate / 2})
    sim.run(30)
    sim.degrade("r0", "r1", loss=0.1)
    sim.run(30)
    tests = [data for data in sent if data[40:41] == b"\x0a"]  # the block after the hello
    assert 0.001 < 8 * sum(len(data) + 62 for data in tests) / 60 / rate < 0.01


def test_a_slow_links_capacity_stands_between_its_rare_trains_and_ages_if_they_fail():
    capacity = Capacity(Interface("eth0", 1e9, "fe80::1", source="default"))
    capacity.on_trains(0, 64e3, lasts=2 * LIFE)
    capacity.age(3 * LIFE)
    assert capacity.rate == 64e3
    capacity.age(3 * LIFE + 1)
    assert capacity.rate == 128e3
