"""A steady wish is installed. Where wishes form a cycle, the smallest share in it gives way."""

from dataclasses import replace
from random import Random

import networkx
import pytest

from emulation.sim import Simulation
from emulation.topology import Link, Topology, load
from protocol.node import Flow
from tests.protocol.odd_learners import Obedient


class Wishing(Simulation):
    """Every router wishes as it is told for r0, and the routes are checked after each event."""

    def __init__(self, topology, **options):
        super().__init__(topology, "tests.protocol.odd_learners:Obedient", hello=0.25, **options)
        self.run(1)
        self.after_event = self._check

    def _check(self, _):
        if self.changed:
            assert self.find_cycle(self.changed) is None
            assert not self.unreachable_pairs()

    def wish(self, **wishes):
        for name, shares in wishes.items():
            with self.acting(name) as router:
                assert isinstance(router.learner, Obedient)
                router.learner.obey(self.ids["r0"], {self.ids[n]: s for n, s in shares.items()})

    def hops(self, name):
        return set(self.next_hops(name, "r0"))

    def overruled(self, name):
        return self.routers[name].routes.overruled(self.ids["r0"])


def wheel(size):
    """A ring of routers that each have a link to r0."""
    rim = [f"r{n}" for n in range(1, size + 1)]
    pairs = [*zip(rim, rim[1:] + rim[:1], strict=True), *((name, "r0") for name in rim)]
    return Topology("wheel", ("r0", *rim), tuple(Link(a, b, delay=0.005) for a, b in pairs))


def test_of_two_neighbours_that_wish_for_each_other_the_smaller_share_gives_way():
    sim = Wishing(load("ring:3"))
    sim.wish(r1={"r2": 0.3, "r0": 0.7})
    sim.run(0.5)
    assert sim.hops("r1") == {"r0", "r2"}
    sim.wish(r2={"r1": 0.45, "r0": 0.55})
    sim.run(0.5)
    assert (sim.hops("r1"), sim.hops("r2")) == ({"r0"}, {"r0", "r1"})
    assert (sim.overruled("r1"), sim.overruled("r2")) == (pytest.approx(0.3), 0)
    sim.wish(r2={"r1": 0.1, "r0": 0.9})
    sim.run(0.5)
    assert (sim.hops("r1"), sim.hops("r2")) == ({"r0", "r2"}, {"r0"})


def test_even_a_routers_largest_share_gives_way_to_a_larger_one():
    sim = Wishing(load("ring:3"))
    sim.wish(r2={"r1": 0.6, "r0": 0.4})
    sim.run(0.5)
    sim.wish(r1={"r2": 0.9, "r0": 0.1})
    sim.run(0.5)
    assert (sim.hops("r1"), sim.hops("r2")) == ({"r0", "r2"}, {"r0"})


def test_a_smaller_share_prevails_for_as_long_as_its_router_would_drop_packets_without_it():
    sim = Wishing(load("ring:3"))
    sim.wish(r1={"r2": 0.3, "r0": 0.7}, r2={"r1": 0.6, "r0": 0.4})
    for load_share, hops in ((0.8, {"r0"}), (1.5, {"r0", "r2"}), (0.8, {"r0"})):
        sim.set_demands({("r1", "r0"): load_share * sim.wires[0].rate})
        sim.run(6)
        for _ in range(10):
            assert (sim.hops("r1"), "r1" in sim.hops("r2")) == (hops, "r2" not in hops)
            sim.run(0.2)


@pytest.mark.parametrize(("load_share", "seconds"), [(1.5, 2), (1.1, 8)], ids=["brief", "slight"])
def test_not_every_overload_makes_a_hop_needed(load_share, seconds):
    sim = Wishing(load("ring:3"))
    sim.wish(r1={"r2": 0.3, "r0": 0.7}, r2={"r1": 0.6, "r0": 0.4})
    sim.run(1)
    sim.set_demands({("r1", "r0"): load_share * sim.wires[0].rate})
    for _ in range(seconds * 5):
        sim.run(0.2)
        assert sim.hops("r1") == {"r0"}


def test_traffic_for_other_destinations_does_not_keep_a_hop_needed():
    sim = Wishing(load("ring:3"))
    rate = sim.wires[0].rate
    sim.wish(r1={"r2": 0.3, "r0": 0.7}, r2={"r1": 0.6, "r0": 0.4})
    sim.set_demands({("r1", "r0"): 1.5 * rate})
    sim.run(6)
    assert sim.hops("r1") == {"r0", "r2"}
    sim.set_demands({("r1", "r0"): 0.5 * rate, ("r1", "r2"): 0.8 * rate})
    sim.run(3)
    assert (sim.hops("r1"), sim.hops("r2")) == ({"r0"}, {"r0", "r1"})


def test_a_hop_that_a_large_flow_is_held_to_outweighs_any_share():
    sim = Wishing(load("ring:3"))
    sim.wish(r1={"r0": 1}, r2={"r1": 0.9, "r0": 0.1})
    sim.run(0.5)
    flow = Flow(bytes(4), sim.address("r0").packed, 6, 1, 2)
    with sim.acting("r1") as router:
        (port,) = [each for each in router.ports if each.router == sim.ids["r2"]]
        router.view.pin(flow, sim.ids["r0"], port)
    assert not sim.hosts["r1"].pins  # r2 still forwards to r1
    sim.run(0.5)
    assert (sim.hosts["r1"].pins, sim.hops("r2")) == ({flow: port}, {"r0"})
    assert sim.next_hops("r1", "r0")["r0"] > 0.999
    sim.after_event = None
    sim.link_down("r2", "r0")
    sim.run(0.01)
    assert (sim.hosts["r1"].pins, sim.hops("r2")) == ({}, {"r1"})


def test_in_a_long_cycle_a_share_comes_back_once_the_one_that_pushed_it_out_has_shrunk():
    sim = Wishing(wheel(3))
    sim.wish(r2={"r3": 0.6, "r0": 0.4}, r3={"r1": 0.5, "r0": 0.5})
    sim.run(1)
    sim.wish(r1={"r2": 0.9, "r0": 0.1})
    sim.run(2)
    assert [name for name in ("r1", "r2", "r3") if sim.overruled(name)] == ["r3"]
    sim.wish(r1={"r2": 0.2, "r0": 0.8})
    sim.run(10)
    assert [name for name in ("r1", "r2", "r3") if sim.overruled(name)] == ["r1"]


def test_without_the_guard_nothing_counts_as_overruled():
    sim = Wishing(load("ring:3"), loop_guard=False)
    sim.after_event = None
    sim.wish(r1={"r2": 1})
    assert (sim.hops("r1"), sim.overruled("r1")) == ({"r2"}, 0)


@pytest.mark.parametrize("seed", range(4))
def test_one_that_has_given_way_does_not_race_the_winner(seed):
    sim = Wishing(wheel(3), seed=seed, jitter=0.05)
    sim.wish(r1={"r2": 0.15, "r0": 0.85})
    sim.run(0.5)
    guard = sim.routers["r1"].routes.guards[sim.ids["r0"]]
    ranks, sim.after_event = [guard.rank], lambda _: ranks.append(guard.rank)
    sim.wish(r2={"r1": 0.4, "r0": 0.6})
    sim.run(0.6)
    assert sim.hops("r2") == {"r0", "r1"}
    assert max(ranks) == ranks[0]


@pytest.mark.parametrize("smallest", range(4))
def test_in_a_long_cycle_the_smallest_share_gives_way_and_then_nothing_moves(smallest):
    sim = Wishing(wheel(5))
    shares = {n: 0.1 if n == smallest + 1 else 0.4 for n in range(1, 6)}
    for n, share in shares.items():  # r5 comes last, and finds the order against it
        sim.wish(**{f"r{n}": {f"r{n % 5 + 1}": share, "r0": 1 - share}})
        sim.run(0.8)
    sim.run(2)
    for _ in range(60):
        assert [n for n in shares if sim.overruled(f"r{n}")] == [smallest + 1]
        sim.run(0.1)


def test_a_whole_detour_turns_round_at_once():
    ring = load("ring:24")
    sim = Wishing(replace(ring, links=tuple(replace(each, delay=0.001) for each in ring.links)))
    sim.after_event = None
    sim.wish(**{f"r{n}": {f"r{(n + 1) % 24}": 0.9, f"r{n - 1}": 0.1} for n in range(1, 24)})
    sim.run(0.5)
    assert all(f"r{(n + 1) % 24}" in sim.hops(f"r{n}") for n in range(1, 24))


@pytest.mark.parametrize("through", [{"r1": 1}, {"r3": 1}], ids=["directly", "by way of a third"])
def test_a_wish_for_a_neighbour_that_leads_back_is_followed_soon_after_that_one_turns(through):
    sim = Wishing(wheel(3))
    sim.wish(r3={"r1": 1}, r2=through)
    sim.run(1)
    sim.wish(r1={"r2": 1})
    sim.run(3)
    assert (sim.hops("r1"), sim.overruled("r1")) == ({"r0"}, 1)
    sim.wish(r2={"r0": 1})
    sim.run(0.4)
    assert sim.hops("r1") == {"r2"}


@pytest.mark.parametrize("seed", range(4))
def test_wishes_without_a_cycle_are_all_installed(seed):
    topology, rng = load("grid:3x3"), Random(seed)
    graph = networkx.Graph([(link.a, link.b) for link in topology.links])
    sim = Wishing(topology, seed=seed)
    for _ in range(2):
        order, wishes = ["r0"], {}
        while border := sorted(networkx.node_boundary(graph, order)):
            name = rng.choice(border)
            wishes[name] = {other: rng.uniform(0.05, 1) for other in graph[name] if other in order}
            order.append(name)
        sim.wish(**wishes)
        sim.run(3)
        assert {name: sim.hops(name) for name in wishes} == {n: set(w) for n, w in wishes.items()}
