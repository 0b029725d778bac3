"""A prefix with several origins stays with one, unless something fails or the operator says."""

from random import Random

import pytest

from protocol.wire.prefixes import shared_id
from tests.protocol.steering.world import World, network, prefix

DEFAULT, OUTSIDE = "0.0.0.0/0", "203.0.113.9"


def with_gateways(topology, gateways, *arguments, **settings):
    world = World(topology, *arguments, **settings)
    for name in gateways:
        world.announce(name, DEFAULT)
    world.run(1)
    return world


def exits(world):
    return {name: world.ends(name, OUTSIDE) for name in world.hosts}


@pytest.mark.parametrize("algorithm", ["adaptive", "q-routing", "ants-model"])
def test_load_moves_no_router_to_another_origin(algorithm):
    world = with_gateways("grid:3x3", ["r0", "r8"], algorithm)
    before = exits(world)
    assert all(len(ends) == 1 for ends in before.values())
    assert (before["r1"], before["r7"]) == ({"r0"}, {"r8"})
    random, names = Random(1), list(world.hosts)
    for _ in range(2):
        world.set_demands({(name, random.choice(["r0", "r8"])): 4e6 for name in names})
        for _ in range(20):
            world.run(0.1)
            assert exits(world) == before


def test_load_still_moves_traffic_between_the_paths_to_the_held_origin():
    world = with_gateways(network("a-b", "a-c", "b-g", "c-g", "a-d", "d-e", "e-h"), "gh")
    assert world.paths("a", OUTSIDE) == {("a", "b", "g"), ("a", "c", "g")}
    world.set_demands({("b", "g"): 4.9e6})
    world.run(8)
    assert world.paths("a", OUTSIDE) == {("a", "c", "g")}


def test_balancing_over_origins_is_a_choice():
    world = with_gateways(network("a-g", "a-h"), "gh")
    assert len(world.ends("a", OUTSIDE)) == 1
    world.configure("a", balanced=(prefix(DEFAULT),))
    world.run(5)
    assert world.ends("a", OUTSIDE) == {"g", "h"}


@pytest.mark.parametrize("fault", ["link_down", "blackhole"])
def test_a_failure_moves_it_and_the_repair_of_an_equal_origin_does_not(fault):
    world = with_gateways(network("a-b", "b-g", "b-h"), "gh")
    ((first,), (second,)) = world.ends("a", OUTSIDE), {"g", "h"} - world.ends("a", OUTSIDE)
    getattr(world, fault)("b", first)
    world.run(2.5)
    assert world.ends("a", OUTSIDE) == {second}
    world.link_up("b", first)
    world.run(4)
    assert world.ends("b", str(world.address(first))) == {first}
    assert world.ends("a", OUTSIDE) == {second}


def test_the_faster_way_wins_and_a_dead_origin_is_not_counted_up_to_the_slow_one():
    lan = [(ends, 1e10) for ends in ("a-b", "b-c", "c-a", "c-g")]
    world = with_gateways(network(*lan, ("a-h", 1e6)), "hg")
    assert world.ends("a", OUTSIDE) == {"g"}
    world.link_down("c", "g")
    world.run(0.2)
    held = (world.routers[name].steering.origins.held for name in "abc")
    assert {each[shared_id(prefix(DEFAULT))].origin for each in held} == {world.ids["h"]}
    assert world.ends("c", OUTSIDE) == {"h"}


@pytest.mark.parametrize("restarted", ["a", "b", "h"])
def test_a_planned_restart_keeps_the_origin(restarted, monkeypatch):
    world = with_gateways(network("a-b", "b-g", "b-h"), "h")
    world.announce("g", DEFAULT)
    world.run(1)
    if restarted == "h":  # the simulator's own start announces the router's address alone
        announce = type(world.routers["h"]).announce
        monkeypatch.setattr(
            type(world.routers["h"]),
            "announce",
            lambda r, own: announce(r, [*own, prefix(DEFAULT)]),
        )
    world.restart(restarted)
    world.run(0.4)
    for _ in range(30):
        assert world.ends("a", OUTSIDE) == {"h"}
        world.run(0.1)


def test_a_limit_on_paths_holds_and_both_ends_choose_alike():
    world = World(network("a-b", "a-c", "b-d", "c-d"), max_paths=1)
    world.run(3)
    assert world.paths("a", str(world.address("d"))) == {("a", "b", "d")}
    assert world.paths("d", str(world.address("a"))) == {("d", "b", "a")}


def test_a_failed_origin_is_used_and_learns_of_its_peers_only_when_all_have_failed():
    world = with_gateways(network("a-g", "g-b", "b-c", "c-h"), "gh")
    destination = shared_id(prefix(DEFAULT))

    def fail(name):
        with world.acting(name) as router:
            router.steering.origins.set_failed({destination})
        world.run(1)
        return world.hosts["g"].router.steering.origins.all_have_failed(destination)

    assert (fail("g"), world.ends("b", OUTSIDE)) == (False, {"h"})
    assert (fail("h"), world.ends("b", OUTSIDE)) == (True, {"g"})
