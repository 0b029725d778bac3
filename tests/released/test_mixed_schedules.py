"""Today's loop guard and a release's make no cycle together."""

import pytest

from emulation.topology import load
from tests.released.simulated import Mixed, mixed_trial
from tests.released.source import RELEASES

pytestmark = pytest.mark.parametrize("release", RELEASES)


@pytest.mark.parametrize("seed", range(6))
def test_no_cycle_after_any_event_and_all_reachable_once_quiet(seed, release):
    mixed_trial(seed, release=release)


@pytest.mark.parametrize("old", [["r1", "r3", "r5"], ["r0", "r2", "r4"]])
def test_a_repair_passes_through_routers_of_both_kinds(old, release):
    sim = Mixed(load("ring:6"), old=old, release=release, hello=0.25)
    sim.run(1)
    assert all(isinstance(sim.routers[name], sim.release.router.Router) for name in old)
    sim.after_event = lambda _: pytest.fail("a cycle") if sim.find_cycle(sim.changed) else None
    sim.link_down("r0", "r1")
    sim.run(0.02)
    assert not sim.unreachable_pairs()


def test_todays_router_continues_the_sessions_that_a_released_one_paused(release):
    sim = Mixed(load("ring:4"), old=["r1", "r2"], release=release, hello=0.25)
    sim.run(1)
    sim.after_event = lambda _: pytest.fail("an outage") if sim.unreachable_pairs() else None
    sim.upgrade("r1")
    sim.run(4)
    assert not isinstance(sim.routers["r1"], sim.release.router.Router)
    assert len(sim.routers["r1"].ports) == 2
    assert not any(router.context.counters.neighbor_losses for router in sim.routers.values())
