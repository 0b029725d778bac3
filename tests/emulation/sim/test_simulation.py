"""What a researcher asks of the simulator."""

import copy
import json
import pickle
from dataclasses import replace

import numpy
import pytest

from emulation.cli import main
from emulation.errors import InputError
from emulation.sim import Simulation
from emulation.sim.experiment import observe
from emulation.topology import Link, Topology, load
from emulation.topology.weights import capacity, optimised
from protocol.learners.q_routing import QParameters, QRouting

SLOW = {"hello": 0.25}  # cheap to simulate


def network(*links):
    routers = sorted({end for link in links for end in (link.a, link.b)})
    return Topology("test", tuple(routers), links)


@pytest.mark.parametrize(
    ("demands", "delay"),
    [
        ({("a", "c"): 1e6}, 0.030),
        ({("a", "c"): 1e6, ("b", "a"): 1e6}, 0.020),
        ({("a", "c"): 10e6}, 0.030 + 50 * 12000 / 5e6),  # the first queue is full
        ({("a", "b"): 20e6, ("c", "b"): 1e6}, (5 * 0.130 + 0.020) / 6),  # lost data has no delay
    ],
)
def test_delay_is_propagation_and_queues_of_what_arrives(demands, delay):
    line = network(Link("a", "b", delay=0.01), Link("b", "c", 50e6, delay=0.02))
    sim = Simulation(line, "shortest-path", **SLOW)
    sim.set_demands(demands)
    sim.run(2)
    assert observe(sim, 2).delay == pytest.approx(delay, rel=0.03)


@pytest.mark.parametrize("rate", [6.5e6, 10e6])
def test_equal_links_behind_a_bottleneck_have_no_queue(rate):
    links = (Link(a, b, delay=0.01) for a, b in ("ab", "bc", "cd"))
    sim = Simulation(Topology("line", tuple("abcd"), tuple(links)), "shortest-path", **SLOW)
    sim.run(2)
    sim.set_demands({("a", "d"): rate})
    sim.run(2)
    assert observe(sim, 2).delay == pytest.approx(0.030 + 50 * 12000 / 5e6, rel=0.03)


def test_ospf_goes_by_capacity_and_round_a_cut():
    links = Link("a", "b", 1e6), Link("a", "c", 10e6), Link("c", "b", 10e6)
    sim = Simulation(network(*links), "ospf", **SLOW)
    sim.run(2)
    assert sim.next_hops("a", "b") == {"c": 1.0}
    sim.link_down("c", "b")
    sim.run(1)
    assert (sim.next_hops("a", "b"), sim.next_hops("c", "b")) == ({"b": 1.0}, {"a": 1.0})


def test_optimised_ospf_carries_what_its_costs_promise():
    demands = {("r0", "r1"): 8e6}
    ring = replace(load("ring:4"), demands=demands)
    busiest = {}
    for name in ("ospf", "ospf-optimised"):
        sim = Simulation(ring, name, **SLOW)
        sim.run(2)
        sim.set_demands(demands)
        busiest[name] = observe(sim, 1).busiest
    promised = 1 / capacity(ring, demands, optimised(ring, demands))
    assert busiest == pytest.approx({"ospf": 1.6, "ospf-optimised": promised})
    assert promised < 1


@pytest.mark.parametrize(
    "params", [{"learning_rate": numpy.float32(0.25)}, QParameters(learning_rate=0.25)]
)
def test_it_takes_a_class_with_parameters_and_numpy_numbers(params):
    class Mine(QRouting):
        name = "mine"

    sim = Simulation(load("ring:3"), Mine, params, seed=numpy.int64(3), **SLOW)
    sim.set_demands({("r0", "r1"): numpy.float32(1e6), ("r1", "r2"): numpy.int64(10**6)})
    sim.run(numpy.float32(2))
    learner = sim.routers["r0"].learner
    assert (type(learner), learner.params.learning_rate) == (Mine, 0.25)
    assert json.dumps(sim.flow.delivered) == "2000000.0"


@pytest.mark.parametrize("seconds", [-1, float("nan"), "1s"])
def test_the_clock_only_goes_forward(seconds):
    sim = Simulation("line:2")
    with pytest.raises(InputError, match="seconds"):
        sim.run(seconds)
    assert sim.now == 0


@pytest.mark.parametrize("rate", [-1, float("nan"), float("inf"), "1Mbit"])
def test_a_bad_demand_is_refused_and_changes_nothing(rate):
    sim = Simulation(load("ring:3"), **SLOW)
    sim.set_demands({("r0", "r1"): 1e6})
    with pytest.raises(InputError, match="from r1 to r2"):
        sim.set_demands({("r1", "r2"): rate})
    assert observe(sim, 0.1).offered == 1e6


def test_recorded_tables_show_a_queue_being_learned():
    sim = Simulation(network(Link("a", "b")), "q-routing", **SLOW)
    rows = sim.record_tables(2, every=2)
    sim.set_demands({("a", "b"): 10e6})
    rows += sim.record_tables(2.5)
    q = {row.time: row.value for row in rows if row[1:] == ("a", "b", "b", "eth0", "q", row.value)}
    assert list(q) == [2, 3, 4, 4.5]
    assert q[2] < 0.01 < 0.1 < q[4]


@pytest.mark.parametrize("algorithm", ["adaptive", "q-routing", "ospf"])
def test_a_copy_and_a_pickle_go_on_as_the_original_does(algorithm):
    def future(sim):
        sim.link_down("r0", "r1")
        sim.run(1)
        return sim.flow, sim.tables(), [len(router.ports) for router in sim.routers.values()]

    sim = Simulation(load("ring:4"), algorithm, keys=(b"k" * 32,), **SLOW)
    sim.set_demands({("r0", "r1"): 7e6})
    sim.start_transfer("r1", "r3")
    sim.run(2)
    copied, pickled = copy.deepcopy(sim), pickle.loads(pickle.dumps(sim))
    assert future(copied) == future(sim) == future(pickled)


def test_a_long_network_is_copied_without_deep_recursion():
    assert len(pickle.loads(pickle.dumps(Simulation(load("ring:200")))).hosts["r0"].wires) == 2


@pytest.mark.parametrize(
    ("arguments", "problem"),
    [
        ("--algorithm q-routing --set learning_rat=0.1", "learning_rate"),
        ("--algorithm q-routing --set learning_rate=7", "<= 1"),
        ("--algorithm q-routing --set learning_rate", "KEY=VALUE"),
        ("--algorithm ospf --set cost=1", "no parameters"),
        ("--algorithm ospf --chaos 1", "loop guard"),
    ],
)
def test_the_command_refuses_bad_parameters(arguments, problem, capsys):
    assert main(["sim", "ring:3", *arguments.split()]) == 2
    assert problem in capsys.readouterr().err
