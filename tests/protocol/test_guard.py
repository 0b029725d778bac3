"""Whatever a learner wishes for, the installed next hops form no cycle."""

from itertools import combinations, pairwise

import pytest

from emulation.sim import Simulation
from emulation.sim.trial import TrialFailed, chaos_trial
from emulation.topology import Link, Topology, load
from protocol.node import Port
from protocol.routes.guard import Guard
from protocol.wire.messages import INFINITY, Route
from protocol.wiring.timers import BATCH
from tests.protocol.steering.world import World
from tests.protocol.wire_pair import Tapped

ODD = "tests.protocol.odd_learners:"


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("algorithm", ["adaptive", ODD + "Fickle"])
def test_no_cycle_after_any_event_and_all_reachable_once_quiet(algorithm, seed):
    chaos_trial(seed, algorithm=algorithm)


def test_without_the_guard_the_same_trial_finds_a_cycle_and_names_its_seed():
    with pytest.raises(TrialFailed, match="seed 3: a forwarding loop"):
        chaos_trial(3, load("grid:3x3"), ODD + "Fickle", loop_guard=False)


def test_a_learner_gets_the_longest_detour_that_there_is():
    sim = Tapped("ring:8", ODD + "Clockwise")
    sim.run(5)
    assert all(sim.next_hops(f"r{n}", "r0") == {f"r{(n + 1) % 8}": 1.0} for n in range(1, 8))


def test_a_safe_backup_carries_traffic_before_the_router_has_heard_of_the_cut():
    sim = Tapped("ring:3")
    sim.kill("r2")  # so that only its kernel can react
    sim.link_down("r2", "r0")
    assert sim.next_hops("r2", "r0") == {"r1": 1.0}


def test_without_a_backup_a_cut_is_mended_in_a_few_round_trips_and_waits_for_no_batch():
    topology = load("grid:3x3")
    for link in topology.links:
        sim = Tapped("grid:3x3", "adaptive")
        sim.link_down(link.a, link.b)
        sim.run(BATCH / 10)
        assert not sim.unreachable_pairs(), link


@pytest.mark.parametrize("lan", [(), ("r1", "r2", "r3")], ids=["links", "a LAN"])
def test_two_failures_at_once_make_no_cycle_and_are_mended(lan):
    pairs = ("01", "02", "12", "13", "23", "34", "40")
    links = tuple(Link(f"r{a}", f"r{b}", delay=0.01) for a, b in pairs)
    topology = Topology("house", tuple(f"r{n}" for n in range(5)), links)
    for cuts in combinations(links[:-1], 2):  # the network stays connected
        sim = Simulation(topology, "shortest-path", hello=0.25, lan=lan)
        sim.after_event = lambda _, sim=sim: sim.find_cycle(sim.changed) and pytest.fail("a cycle")
        sim.run(0.5)
        for link in cuts:
            sim.link_down(link.a, link.b)
        sim.run(5 if lan else 0.3)  # a LAN keeps its carrier
        assert not sim.unreachable_pairs(), cuts


def test_a_repair_that_turns_a_mesh_round_crosses_it_once_each_way():
    """The mesh reaches "end" by one corner. The way out is a chain at the opposite one."""
    mesh, chain = load("grid:3x3"), ("r8", "a", "b", "c", "d", "e", "end")
    pairs = [(link.a, link.b) for link in mesh.links] + [("r0", "end"), *pairwise(chain)]
    links = tuple(Link(a, b, delay=0.01) for a, b in pairs)
    sim = Simulation(Topology("mesh", mesh.routers + chain[1:], links), "shortest-path", hello=2.0)
    sim.run(2.5)
    assert sim.routers["r8"].routes.guards[sim.ids["end"]].dominators == (sim.ids["r0"],)
    sim.link_down("r0", "end")
    sim.run(2 * (3 + 5) * 0.01 + 0.005)  # a try over three links, and then five to "a"
    assert not sim.unreachable_pairs()


def test_a_router_rises_over_a_neighbour_that_splits_instead_of_withdrawing():
    sim = Tapped("ring:4", "adaptive")  # r2 reaches r0 through r1 and r3
    guard, ranks = sim.routers["r1"].routes.guards[sim.ids["r0"]], set()
    sim.after_event = lambda _: ranks.add(guard.rank)
    sim.link_down("r1", "r0")
    sim.run(0.1)
    assert sim.next_hops("r1", "r0") == {"r2": 1.0}
    assert INFINITY not in ranks


def test_a_planned_restart_changes_no_route_anywhere():
    sim = Tapped("grid:3x3", "adaptive")
    sim.run(1)
    writes = {name: host.writes for name, host in sim.hosts.items() if name != "r4"}
    sim.after_event = lambda _: (
        pytest.fail("a gap") if sim.changed and sim.unreachable_pairs() else 0
    )
    sim.restart("r4")
    sim.run(4)
    assert len(sim.routers["r4"].ports) == 4
    assert writes == {name: sim.hosts[name].writes for name in writes}


def test_a_router_that_leaves_is_out_of_every_path_before_it_stops():
    sim = Tapped("ring:5")
    with sim.acting("r1") as router:
        router.leave()
    sim.run(0.05)
    assert router.routes.is_unused
    assert sim.next_hops("r0", "r2") == {"r4": 1.0}


def test_a_router_that_leaves_is_in_use_until_its_shared_prefix_is_let_go():
    sim = World("ring:3")
    for name in ("r1", "r2"):
        sim.announce(name, "0.0.0.0/0")
    sim.run(1)
    sim.restart_with_notice("r0", takes=5)  # its kernel goes on sending to r1
    sim.run(0.5)
    with sim.acting("r1") as router:
        router.leave()
    sim.run(1)
    in_use = [guard for guard in router.routes.guards.values() if guard.floor < INFINITY]
    assert all(guard.local for guard in in_use)
    assert not router.routes.is_unused


def test_the_longest_distance_on_the_wire_can_be_passed_on():
    guard, port = Guard(destination=9, router=1), Port(2, "eth0")
    guard.hear(port, Route(9, distance=INFINITY, rank=8, serial=1, grant=0, flags=0))
    assert guard.distances[port] == INFINITY


def test_a_seed_replays_a_run():
    def run(seed):
        sim = Simulation(load("grid:3x3"), seed=seed, loss=0.05, jitter=0.01, hello=0.25)
        sim.set_demands({("r0", "r8"): 9e6, ("r2", "r6"): 5e6})
        sim.run(3)
        return sim.flow, [router.context.counters for router in sim.routers.values()]

    assert run(1) == run(1) != run(2)


def test_a_link_that_is_taken_out_of_use_with_its_carrier_on_makes_no_cycle():
    sim = Tapped("ring:5")
    sim.after_event = lambda _: pytest.fail("a cycle") if sim.find_cycle(sim.changed) else None
    for interface in sim.hosts["r0"].interfaces():
        with sim.acting("r0") as router:
            router.set_interfaces([interface])
        sim.run(3)
    assert not sim.unreachable_pairs()
