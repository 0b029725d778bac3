"""Drained routers and links, in the simulator."""

import pytest

from protocol.steering.levels import LIFE
from tests.protocol.simulated import network, running, share
from tests.released.simulated import Mixed


def lossless(sim, seconds):
    for _ in range(round(seconds / 0.05)):
        sim.run(0.05)
        assert sim.flow.loss < 1e-6
        assert not sim.find_cycle()


def carried(sim, router):
    return sum(wire.offered for wire in sim.hosts[router].wires.values())


@pytest.mark.parametrize("algorithm", ["adaptive", "shortest-path", "q-routing"])
def test_transit_leaves_a_drained_router_without_loss_and_returns(algorithm):
    sim = running(network("ring:7"), algorithm=algorithm)
    sim.set_demands({("r0", "r3"): 1e6, ("r3", "r0"): 1e6, ("r4", "r2"): 1e5})
    sim.run(1)
    assert carried(sim, "r2") > 0.5e6
    sim.drain("r2")
    lossless(sim, 4)
    for _ in range(20):
        lossless(sim, 0.1)
        assert carried(sim, "r2") == 0
    assert not sim.routers["r2"].steering.last_resort.still_carried()
    assert not sim.unreachable_pairs()
    sim.undrain("r2")
    lossless(sim, 8)
    assert algorithm == "q-routing" or carried(sim, "r2") > 1.9e6  # which need not look again


def test_a_link_drained_at_one_end_empties_in_both_directions_and_stays_so_over_a_restart():
    sim = running(network("ring:5", delay=0.01))
    sim.set_demands({("r0", "r1"): 1e6, ("r1", "r0"): 1e6})
    sim.run(1)
    sim.drain("r0", "r1")
    lossless(sim, 4)
    sim.restart("r0")
    for _ in range(30):
        assert share(sim, "r0", "r1", "r4") == share(sim, "r1", "r0", "r2") == 1
        lossless(sim, 0.1)


def test_a_drained_link_that_is_the_only_way_stays_in_use_and_says_so():
    sim = running(network("line:3"))
    sim.set_demands({("r0", "r2"): 1e6})
    sim.drain("r1")
    lossless(sim, 3)
    assert sim.routers["r1"].steering.last_resort.still_carried() == {"eth0": 1, "eth1": 1}


def levels_sent(sim):
    counts = [router.context.counters.sent.items() for router in sim.routers.values()]
    names = "Level", "LevelAck", "Reluctance"
    return sum(n for each in counts for kind, n in each if kind.__name__ in names)


def agree(sim):
    """Whether each router has exactly what its neighbours have told it."""
    levels = {router.id: router.steering.last_resort.levels for router in sim.routers.values()}
    return all(
        levels[port.router].told
        == {d: heard[port] for d, heard in levels[router.id].heard.items() if port in heard}
        for router in sim.routers.values()
        for port in router.ports
    )


def reload(sim):
    with sim.acting("r1") as router:
        router.configure(router.settings)


def flap_on_bad_links(sim):
    sim.loss, sim.reorder, sim.repeats = 0.3, 0.3, 0.2
    for _ in range(5):
        sim.undrain("r1")
        sim.run(0.3)
        sim.drain("r1")
        sim.run(0.3)
    sim.loss = sim.reorder = sim.repeats = 0.0


EVENTS = {  # and whether r1 is still drained
    "nothing": (lambda sim: None, True),
    "reload": (reload, True),
    "a neighbour restarts": (lambda sim: sim.restart("r0"), True),
    "changes are lost and overtaken": (flap_on_bad_links, True),
    "undrained just before a restart": (lambda sim: (sim.undrain("r1"), sim.restart("r1")), False),
}


@pytest.mark.parametrize("event", EVENTS)
def test_levels_hold_without_being_repeated(event):
    sim = running(network("line:3"), algorithm="shortest-path", hello=0.5, multiplier=10)
    sim.drain("r1")
    sim.run(2)
    action, is_drained = EVENTS[event]
    action(sim)
    sim.run(LIFE + 4)
    before = levels_sent(sim)
    sim.run(3)
    assert levels_sent(sim) == before > 0
    assert agree(sim)
    assert bool(sim.routers["r0"].steering.last_resort.levels.heard) == is_drained


@pytest.mark.parametrize("old", [{"r0", "r2"}, {"r1", "r3"}])
def test_a_drain_lasts_beside_routers_that_forget_levels(old):
    sim = Mixed(network("ring:7"), old=old, release="79eefcd", hello=0.5)
    sim.run(3)
    sim.drain("r2")
    sim.run(LIFE + 3)
    assert share(sim, "r0", "r3", "r6") == share(sim, "r1", "r3", "r0") == 1
    sim.undrain("r2")
    sim.run(4)
    assert share(sim, "r1", "r3", "r2") > 0.9
