"""The default learner on links of different speeds, in the simulator."""

from dataclasses import replace
from statistics import fmean

import pytest

from emulation.sim.experiment import observe
from tests.protocol.simulated import network, running, share


def scaled(name, factor):
    topology = network(name)
    links = [replace(link, rate=link.rate * factor) for link in topology.links]
    if factor > 1:  # the simulator's traffic comes in steps, which a queue must hold
        links = [replace(link, queue=round(link.queue * factor)) for link in links]
    return replace(topology, links=tuple(links))


@pytest.mark.parametrize("factor", [0.05, 1, 5000])
def test_two_fast_hops_beat_a_slow_link_at_any_scale(factor):
    sim = running(scaled("detour:2,20", factor), 2)
    assert share(sim, "r0", "r1", "r1") == share(sim, "r1", "r0", "r0") == 0


def test_delay_still_counts():
    sim = running(network("ring:3"), 1)
    sim.degrade("r0", "r1", delay=0.05)
    sim.run(14)
    assert share(sim, "r0", "r1", "r2") == 1


@pytest.mark.parametrize("factor", [1, 5000])
def test_slower_uplinks_take_only_what_overflows_the_fastest(factor):
    sim = running(scaled("uplinks:2,6,16", factor), 2)
    sim.set_demands({("r0", "r1"): 1.3 * 16e6 * factor})
    sim.run(2)
    sim.set_demands({("r0", "r1"): 0.95 * 16e6 * factor})
    sim.run(6)
    shares = []
    for _ in range(10):
        sim.run(0.5)
        shares.append(share(sim, "r0", "r1", "r4"))
    assert fmean(shares) > 0.9
    sim.set_demands({("r0", "r1"): 0.8 * 24e6 * factor})
    sim.run(10)
    assert observe(sim, 10).loss < 0.001
