"""The default learner's claims, in the simulator."""

import json
from dataclasses import replace
from statistics import fmean

import pytest

from emulation.cli import main
from emulation.sim import Simulation
from emulation.sim.experiment import observe
from emulation.topology import Link, Topology, load
from emulation.topology.demands import matrix, scale
from emulation.topology.optimum import optimum
from protocol import learners
from protocol.learners.runner import LearnerError
from tests.protocol.simulated import network


def started(topology, algorithm="adaptive"):
    sim = Simulation(topology, algorithm, hello=0.2)
    sim.run(2)
    return sim


def offer(sim, topology, share):
    demands = matrix(topology)
    sim.set_demands(scale(demands, share * optimum(topology, demands)))


def test_it_carries_what_shortest_paths_cannot_and_then_returns_to_them():
    topology = load("sndlib/nobel-us")
    adaptive, shortest = started(topology), started(topology, "shortest-path")
    for sim in (adaptive, shortest):
        offer(sim, topology, 0.9)
    adaptive.run(8)
    assert observe(shortest, 2).loss > 0.04
    assert observe(adaptive, 4).loss < 0.005
    for sim in (adaptive, shortest):
        offer(sim, topology, 0.1)
    adaptive.run(10)
    assert observe(adaptive, 1).mean_hops < 1.02 * observe(shortest, 1).mean_hops


def test_it_leaves_an_overflowing_link_for_a_long_detour_that_is_nearly_full():
    sim = started(load("ring:8"))
    sim.set_demands({("r0", "r1"): 0.94 * 2 * sim.wires[0].rate})
    sim.run(15)
    assert observe(sim, 15).loss < 0.01


@pytest.mark.parametrize(("routers", "seconds", "delay"), [(12, 5, 0.01), (24, 10, 0)])
def test_a_detour_round_a_long_ring_opens_in_time_and_stays_open(routers, seconds, delay):
    sim = started(network(f"ring:{routers}", delay=delay))
    sim.set_demands({("r0", "r1"): 1.7 * sim.wires[0].rate})
    sim.run(seconds)
    assert observe(sim, 5).loss < 0.01


def test_it_follows_demands_that_shift_every_three_seconds():
    topology = load("grid:3x3")
    losses = {}
    for algorithm in ("adaptive", "shortest-path"):
        sim, flows = started(topology, algorithm), []
        for seed in range(4):
            demands = matrix(topology, "gravity", seed)
            sim.set_demands(scale(demands, 0.85 * optimum(topology, demands)))
            flows.append(observe(sim, 3))
        losses[algorithm] = fmean(flow.loss for flow in flows[1:])
    assert losses["adaptive"] < 0.01 < 0.1 < losses["shortest-path"]


def test_it_adapts_to_a_failure_among_unequal_links():
    grid = load("grid:3x4")
    links = [
        replace(link, rate=(2e6, 5e6, 10e6)[n % 3], delay=(0.001, 0.01)[n % 2])
        for n, link in enumerate(grid.links)
    ]
    sim = started(replace(grid, links=tuple(links)))
    cut = links.pop(8)
    offer(sim, replace(grid, links=tuple(links)), 0.85)
    sim.run(3)
    sim.link_down(cut.a, cut.b)
    sim.run(8)
    assert observe(sim, 4).loss < 0.01


def test_an_idle_network_is_split_evenly_and_left_alone():
    sim = started(load("grid:3x3"))
    sim.set_demands({("r0", "r1"): 8e6})
    sim.run(8)
    assert "r3" in sim.next_hops("r0", "r1")
    sim.set_demands({})
    sim.run(20)
    assert sim.next_hops("r0", "r1") == {"r1": 1.0}
    assert sim.next_hops("r0", "r8") == pytest.approx({"r1": 0.5, "r3": 0.5}, abs=0.03)
    writes = [host.writes for host in sim.hosts.values()]
    sim.run(10)
    assert writes == [host.writes for host in sim.hosts.values()]


def test_a_resting_router_still_answers_to_congestion_further_on():
    sim = started(load("ring:4"))
    sim.run(10)
    sim.set_demands({("r1", "r2"): 4.5e6})  # no link of r0 carries any of it
    sim.run(5)
    assert sim.next_hops("r0", "r2").get("r1", 0) < 0.2


def test_the_command_reports_each_second(capsys):
    arguments = "sim ring:4 --algorithm shortest-path --load 90% --duration 4s --cut r0 r1 --json"
    assert main(arguments.split()) == 0
    losses = [second["loss"] for second in json.loads(capsys.readouterr().out)["seconds"]]
    assert losses[1] < 0.01 < 0.1 < losses[3]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [("--algorithm adaptiv", "did you mean 'adaptive'"), ("--cut r0 r2", "no link between")],
)
def test_the_command_names_a_mistake(capsys, arguments, cause):
    assert main(["sim", "ring:4", *arguments.split()]) == 2
    assert cause in capsys.readouterr().err


def test_a_detour_stays_open_through_short_pauses():
    sim, losses = started(load("ring:12")), []
    for _ in range(3):
        sim.set_demands({("r0", "r1"): 1.7 * sim.wires[0].rate})
        losses.append(observe(sim, 5).loss)
        sim.set_demands({})
        sim.run(0.8)
    assert max(losses[1:]) < 0.005


def reload(sim, name, algorithm):
    kind = learners.find(algorithm)
    with sim.acting(name) as router:
        router.configure(replace(router.settings, learner=kind, params=kind.Params()))


def test_no_old_quote_outlives_a_change_of_learner():
    sim = started(load("ring:4"))
    sim.set_demands({("r1", "r2"): 4.5e6})
    sim.run(4)
    assert sim.next_hops("r0", "r2").get("r1", 0) < 0.2
    reload(sim, "r1", "shortest-path")
    sim.set_demands({})
    sim.run(2)
    reload(sim, "r1", "adaptive")
    sim.run(8)
    assert sim.next_hops("r0", "r2") == pytest.approx({"r1": 0.5, "r3": 0.5}, abs=0.03)


def test_a_router_whose_links_have_become_very_slow_can_still_say_so():
    sim = started(load("ring:5"))
    for other in ("r0", "r2"):
        sim.degrade("r1", other, rate=1e3, both=False)
    sim.run(10)
    assert sim.next_hops("r0", "r2") == {"r4": 1}


def test_a_graceful_restart_keeps_off_a_drained_neighbour():
    sim = started(load("ring:4"), "shortest-path")
    sim.drain("r1")
    sim.run(1)
    sim.after_event = lambda _: "r1" not in sim.next_hops("r0", "r2") or pytest.fail("it is used")
    sim.restart("r0")
    sim.run(2)


@pytest.mark.parametrize("interval", [0, None, "in its constructor"])
def test_a_reload_to_a_broken_learner_changes_nothing(interval):
    class Broken(learners.find("shortest-path")):
        def __init__(self, node, params):
            super().__init__(node, params)
            self.interval = 1 / 0 if isinstance(interval, str) else interval

    sim = started(load("line:2"))
    router, before = sim.routers["r0"], sim.routers["r0"].settings
    with pytest.raises(LearnerError, match="failed in __init__"):
        router.configure(replace(before, learner=Broken, params=Broken.Params(), hello=1.0))
    sim.run(1)
    assert (router.context.settings, router.learner.name) == (before, "adaptive")


def test_two_slow_links_among_fast_ones_do_not_take_turns():
    links = [Link("r0", "m", rate=1e8)] + [Link("m", name) for name in "ab"]
    links += [Link(name, "r1", rate=1e8) for name in "ab"]
    sim = started(Topology("neck", ("r0", "r1", "m", "a", "b"), tuple(links)))
    sim.set_demands({("r0", "r1"): 0.85 * 10e6})
    sim.run(2)
    for _ in range(20):
        assert observe(sim, 0.5).loss < 0.01
        assert sim.next_hops("m", "r1")["a"] == pytest.approx(0.5, abs=0.15)
