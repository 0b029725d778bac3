"""A dead daemon's kernel forwards on, and so does a restarting one's. Neither may close a cycle."""

from dataclasses import replace
from random import Random
from unittest.mock import patch

import pytest

from emulation.sim import Simulation
from emulation.topology import Link, Topology
from protocol.routes.silence import Silence


def chain(**options):
    """v reaches d through w, x and y. When y loses d, the way back to v looks like a way out."""
    pairs = [("y", "d"), ("x", "y"), ("w", "x"), ("v", "w"), ("v", "y")]
    topology = Topology("chain", tuple("dyxwv"), tuple(Link(a, b) for a, b in pairs))
    sim = Simulation(topology, "tests.protocol.odd_learners:Obedient", **options)
    sim.run(1)
    for name, hop in (("v", "w"), ("w", "x")):
        with sim.acting(name) as router:
            router.learner.obey(sim.ids["d"], {sim.ids[hop]: 1})
    sim.run(1)
    assert [set(sim.next_hops(name, "d")) for name in "vwxy"] == [{"w"}, {"x"}, {"y"}, {"d"}]
    sim.after_event = lambda _: pytest.fail("a cycle") if sim.find_cycle(sim.changed) else None
    return sim


def tempt(sim):
    """y wishes for v, which would close the cycle."""
    with sim.acting("y") as router:
        router.learner.obey(sim.ids["d"], {sim.ids["v"]: 1})


def is_held_back(sim):
    routes = sim.routers["y"].routes
    return routes.frozen_for(routes.guards[sim.ids["d"]]) > 0


@pytest.mark.parametrize("dies_after", [-0.05, 0.5])
def test_a_daemon_dies_beside_one_in_a_long_planned_restart(dies_after):
    sim = chain()
    if dies_after < 0:
        sim.kill("x")
    sim.run(max(-dies_after, 0))
    sim.restart_with_notice("w", takes=6)
    sim.run(max(dies_after, 0))
    sim.kill("x")
    tempt(sim)
    sim.run(5)
    assert is_held_back(sim)
    sim.run(7)
    assert not is_held_back(sim)


def test_a_daemon_dies_together_with_one_that_has_slow_timers():
    sim = chain(overrides={"w": {"hello": 2.0}})
    sim.kill("x")
    sim.kill("w")
    tempt(sim)
    sim.run(5)
    assert sim.next_hops("v", "d") == {"w": 1}
    assert is_held_back(sim)
    sim.run(5)
    assert not is_held_back(sim)


def test_with_the_usual_timers_the_wait_is_short():
    sim = chain()
    sim.kill("x")
    sim.run(3.2)
    assert is_held_back(sim)
    sim.run(1.2)  # a quiet link's hold time is a second longer
    assert not is_held_back(sim)


def test_after_two_neighbours_crash_neither_takes_the_others_new_session_for_safety():
    sim = chain(hello=0.5)
    sim.blackhole("w", "v", both=False)  # v goes on believing in the w that was
    for name in "wx":
        sim.kill(name)
        sim.restart(name)
    sim.run(1)
    assert len(sim.routers["x"].ports) == 2
    assert sim.routers["x"].routes.barred_for()


def test_after_a_crash_a_dead_router_on_the_lan_is_outwaited_though_no_route_led_to_it():
    links = [Link(*pair) for pair in ("ab", "ac", "bc")]
    sim = Simulation(Topology("lan", tuple("abc"), tuple(links)), lan="abc")
    sim.run(1)
    sim.kill("a")
    sim.kill("b")
    host = sim.hosts["a"]
    host.routes = {sim.ids["c"]: host.routes[sim.ids["c"]]._replace(backup=None)}
    sim.restart("a")
    sim.run(1)
    assert len(sim.routers["a"].ports) == 1
    assert sim.routers["a"].routes.barred_for()


def test_a_planned_restart_does_not_cut_short_the_wait_after_a_crash():
    links = [Link(*pair) for pair in ("ab", "ac", "bc", "ad")]
    sim = Simulation(Topology("lan", tuple("abcd"), tuple(links)), lan="abc")
    sim.run(1)
    sim.restart_with_notice("b", takes=10)
    sim.run(0.5)
    sim.after_event = lambda _: pytest.fail("a cycle") if sim.find_cycle(sim.changed) else None
    sim.kill("a")
    sim.link_down("a", "d")
    sim.restart("a")
    sim.run(1)
    sim.restart("a")
    sim.run(1)
    assert sim.routers["a"].routes.barred_for()


def test_a_router_back_from_a_planned_restart_leads_no_new_neighbour_into_an_unheard_one():
    pairs = [("d", "y"), ("y", "x"), ("x", "w"), ("w", "y")]
    sim = Simulation(Topology("kite", tuple("dyxw"), tuple(Link(*p) for p in pairs)), hello=0.5)
    sim.link_down("w", "y")
    sim.link_down("w", "x")
    sim.run(2)
    sim.after_event = lambda _: pytest.fail("a cycle") if sim.find_cycle(sim.changed) else None
    sim.restart_with_notice("x", takes=7)
    sim.run(0.5)
    sim.blackhole("y", "x", both=False)  # x will not hear that y has crashed
    sim.kill("y")
    sim.link_down("d", "y")
    sim.restart("y")
    sim.link_up("w", "y")
    sim.link_up("w", "x")
    sim.run(7)
    assert sim.next_hops("w", "x") == {"x": 1}
    assert sim.next_hops("x", "y") == {"y": 1}
    assert not sim.next_hops("x", "d")
    assert "until it answers" in sim.notices["x", "unheard_neighbor"].text


def test_routes_through_a_restarting_neighbour_return_with_it_after_a_new_session():
    sim = chain()
    sim.restart_with_notice("w", takes=4)
    sim.run(0.3)
    sim.restart_with_notice("x", takes=0.3)
    sim.run(1)
    sim.link_down("x", "y")
    sim.link_up("x", "y")
    sim.run(1)
    assert (sim.next_hops("y", "x"), sim.next_hops("x", "w")) == ({"x": 1}, {"w": 1})
    sim.run(3)
    assert not sim.unreachable_pairs()
    assert len(sim.routers["x"].view.distances(sim.ids["v"])) == 2


def test_a_crash_that_leaves_no_routes_is_outwaited_all_the_same():
    sim = chain()
    for name in "xy":
        sim.kill(name)
    sim.hosts["x"].routes = {}
    sim.restart("x")
    sim.run(1)
    assert sim.routers["x"].routes.barred_for()


def test_after_a_lone_crash_routes_are_taken_as_soon_as_all_neighbours_are_back():
    sim = chain()
    sim.kill("x")
    sim.restart("x")
    sim.run(0.6)
    assert not sim.routers["x"].routes.barred_for()


def test_a_hold_that_comes_and_goes_with_cpu_load_is_announced_once():
    sim = chain(hello=0.3)
    far, announced = sim.routers["v"].routes.guards[sim.ids["d"]], []
    for _ in range(3):
        sim.freeze("d", 0.9)
        sim.run(1)
        for _ in range(3):
            sim.run(3)
            announced.append(far.hold)
    assert announced == [2] * 9


@pytest.mark.parametrize(("hello", "within"), [(0.05, 2), (0.3, 62)])
def test_a_long_hold_is_forgotten_when_its_router_takes_quicker_timers(hello, within):
    sim = chain(hello=0.3, overrides={"d": {"hello": 0.5}})
    far = sim.routers["v"].routes.guards[sim.ids["d"]]
    assert far.hold == 2
    with sim.acting("d") as router:
        router.configure(replace(router.context.settings, hello=hello))
    sim.run(within)
    assert far.hold == 0


def test_destinations_that_froze_together_share_one_search_of_the_holds():
    silence = Silence()
    for router in range(100):
        silence.note(router, 5, True, 0.0)
    with patch.object(silence, "_find_end", wraps=silence._find_end) as search:
        for router in range(100):
            silence.note(router, 5, True, 1.0)
            assert silence.ends(1.0, 2.0) > 6
    assert search.call_count == 1


def test_a_remembered_end_is_never_out_of_date():
    silence, rng = Silence(), Random(1)
    for now in range(1000):
        silence.note(rng.randrange(4), rng.choice([0, 3, 20]), rng.random() < 0.5, now)
        if rng.random() < 0.2:
            silence.ends(now // 10 * 10, now // 10 * 10 + 1)
            silence.forget_past(now + 0.9)
        question = now // 10 * 10, now // 10 * 10 + 1
        assert silence.ends(*question) == silence._find_end(*question)
