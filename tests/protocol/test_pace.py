"""A router with many routes to work on sends fewer hellos, and is not taken for dead."""

import pytest

from emulation.sim.trial import chaos_trial
from protocol.neighbors.pace import BUSY_GRACE
from protocol.router import MANY_ROUTES
from protocol.wire.messages import Hello
from tests.protocol.simulated import network, running


def busy_ring(routers=MANY_ROUTES):
    sim = running(network(f"ring:{routers}"))
    with sim.acting("r0") as router:
        router.routes.reconsider_all()
    return sim


def neighbors(sim, name):
    return len(sim.routers[name].ports)


@pytest.mark.parametrize("dies_after", [0.001, 0.5])
@pytest.mark.parametrize(("routers", "is_kept"), [(3, False), (MANY_ROUTES, True)])
def test_neighbours_wait_longer_for_a_busy_router(routers, is_kept, dies_after):
    sim = busy_ring(routers)
    sim.run(dies_after)
    sim.kill("r0")
    sim.run(0.4)
    assert neighbors(sim, "r1") == 1 + is_kept
    sim.run(0.3)
    assert neighbors(sim, "r1") == 1


@pytest.mark.parametrize("seed", range(6))
def test_a_long_link_survives_the_loss_of_the_first_hello_that_asks_for_patience(seed):
    sim = running(network("line:2", delay=0.08), seed=seed)
    router = sim.routers["r0"]
    (neighbor,) = router.neighbors.by_port.values()
    with sim.acting("r0"):
        router.sender.pace.expect_work()
    sim.blackhole("r0", "r1", both=False)
    while neighbor.our_hold < BUSY_GRACE:
        sim.run(0.001)
    sim.link_up("r0", "r1")
    sim.run(1)
    assert not sim.routers["r1"].context.counters.neighbor_losses


@pytest.mark.parametrize("seed", range(6))
def test_busy_routers_make_no_cycle_under_faults(monkeypatch, seed):
    monkeypatch.setattr("protocol.router.MANY_ROUTES", 3)
    chaos_trial(seed, hello=0.05)


def test_it_sends_fewer_hellos_unpolled_and_then_returns_to_its_timers():
    sim = busy_ring()
    sent = sim.routers["r0"].context.counters.sent

    def hellos_in_a_second():
        before = sent[Hello]
        sim.run(1)
        return (sent[Hello] - before) / neighbors(sim, "r0")

    assert hellos_in_a_second() < 10
    sim.run(0.3)
    assert hellos_in_a_second() >= 20
    assert not any(each.context.counters.neighbor_losses for each in sim.routers.values())
    sim.kill("r0")
    sim.run(0.16)
    assert neighbors(sim, "r1") == 1


@pytest.mark.parametrize(("dies_after", "is_kept"), [(0, False), (0.1, True)])
def test_it_waits_longer_only_for_a_neighbour_that_fell_silent_during_the_work(dies_after, is_kept):
    sim = busy_ring()
    sim.run(dies_after)
    sim.kill("r1")
    sim.run(0.3)
    assert neighbors(sim, "r0") == 1 + is_kept
    sim.run(0.25)
    assert neighbors(sim, "r0") == 1
