"""What is cheap to undo follows a suspicion. What is not waits until the neighbour is down."""

from ipaddress import ip_network

import pytest

from emulation.sim import Simulation
from emulation.topology import Link, Topology
from protocol.routes.table import SLICE
from protocol.wire.prefixes import pack, shared_id
from tests.protocol.simulated import network, running

DEFAULT_ROUTE = pack(ip_network("0.0.0.0/0"))


def sessions_lost(sim):
    return sum(sum(each.context.counters.neighbor_losses.values()) for each in sim.routers.values())


def run_checking(sim, seconds, check):
    sim.after_event = lambda _: check() or pytest.fail(f"untrue at {sim.now:.3f} s")
    sim.run(seconds)
    sim.after_event = None


def outage(sim, source, destination, both=True, cut=("r0", "r1")):
    """Seconds from a silent cut until the pair's packets arrive again."""
    began = sim.now
    sim.blackhole(*cut, both=both)
    while (source, destination) in sim.unreachable_pairs() and sim.now < began + 3:
        sim.run(0.005)
    return sim.now - began


@pytest.mark.parametrize("both", [True, False])
@pytest.mark.parametrize("hidden", [True, False])
@pytest.mark.parametrize("ring", [3, 6])
def test_traffic_leaves_a_silent_link_within_the_hold_time_every_time(ring, hidden, both):
    sim = running(network(f"ring:{ring}", hidden=hidden, rate=1e10))
    sim.set_demands({("r0", "r1"): 1e6})
    for lasts in (0.3, 0.8, 2, 0.1):
        sim.run(4)
        assert 0.09 < outage(sim, "r0", "r1", both) < 0.17
        sim.run(lasts)
        sim.link_up("r0", "r1")


@pytest.mark.parametrize("gap", [0.3, 0.9])
@pytest.mark.parametrize("fault", [("stall", "r1", "r2"), ("freeze", "r1"), ("freeze", "r2")])
def test_the_only_path_stays_in_every_kernel_while_its_link_or_a_daemon_stalls(fault, gap):
    sim = running(network("line:4", delay=0.002))
    for _ in range(5):
        getattr(sim, fault[0])(*fault[1:], gap)
        run_checking(sim, 2, lambda: not sim.unreachable_pairs())
    assert not sessions_lost(sim)
    assert not any(port.loss for each in sim.routers.values() for port in each.ports)


@pytest.mark.parametrize("gap", [0.3, 1.5])
def test_a_link_learns_from_a_false_alarm_and_forgets_it(gap):
    sim = running(network("ring:3"))
    sim.set_demands({("r0", "r1"): 1e6})
    sim.run(1)
    sim.stall("r0", "r1", gap)
    sim.run(0.25)
    assert sim.next_hops("r0", "r1") == {"r2": 1}
    sim.run(8)
    lost = sessions_lost(sim)
    for _ in range(3):
        sim.stall("r0", "r1", gap)
        run_checking(sim, 4, lambda: "r1" in sim.next_hops("r0", "r1"))
    assert sessions_lost(sim) == lost
    sim.run(60)
    assert outage(sim, "r0", "r1") < 0.17


def test_a_daemons_lateness_is_not_held_against_its_link():
    sim = running(network("ring:3"))
    sim.set_demands({("r0", "r1"): 1e6})
    sim.freeze("r1", 0.6)
    run_checking(sim, 7, lambda: sim.next_hops("r1", "r0") == {"r0": 1})
    assert outage(sim, "r0", "r1") < 0.17


def with_gateways(*pairs):
    names = tuple(dict.fromkeys("".join(pairs)))
    sim = Simulation(Topology("gateways", names, tuple(Link(*pair) for pair in pairs)))
    for name in "GH":
        with sim.acting(name) as router:
            router.announce([*router.prefixes.own, DEFAULT_ROUTE])
    sim.run(4)
    return sim


def gateways_of(sim, name):
    if name in "GH":
        return {name}
    wires = sim.hosts[name].forwarding(shared_id(DEFAULT_ROUTE))
    return {each for wire in wires for each in gateways_of(sim, wire.receiver.name)}


def test_a_gateway_is_kept_through_a_stall_and_changed_once_it_is_down():
    sim = with_gateways("aG", "ab", "bc", "cH", "za")
    sim.stall("a", "G", 0.9)
    run_checking(sim, 2, lambda: gateways_of(sim, "z") == {"G"})
    sim.blackhole("a", "G")
    sim.run(2.5)
    assert gateways_of(sim, "z") == {"H"}


@pytest.mark.parametrize("links", ["aG ab bG ac cd dH", "aG ab bc cd dG Ge eH"])
def test_another_path_to_the_same_gateway_is_taken_on_a_suspicion(links):
    sim = with_gateways(*links.split())
    sim.set_demands({("a", "G"): 1e6})
    sim.run(1)
    sim.blackhole("a", "G")
    sim.run(0.3)
    assert [wire.receiver.name for wire in sim.hosts["a"].forwarding(shared_id(DEFAULT_ROUTE))] == [
        "b"
    ]


@pytest.mark.parametrize(("seconds", "gateway"), [(1.5, "G"), (8, "H")])
@pytest.mark.parametrize("damage", [{"loss": 0.3}, {"drop_over": 1000}], ids=str)
def test_only_a_lasting_loss_changes_the_gateway(damage, seconds, gateway):
    sim = with_gateways("aG", "ab", "bc", "cH")
    sim.set_demands({("a", "G"): 1e6})
    sim.degrade("a", "G", **damage)
    sim.run(seconds)
    assert gateways_of(sim, "a") == {gateway}
    sim.link_up("a", "G")
    if gateway == "G":
        run_checking(sim, 8, lambda: gateways_of(sim, "a") == {"G"})


def test_a_step_works_on_a_bounded_number_of_destinations():
    sim = running(network("line:2"), 1)
    with sim.acting("r1") as router:
        for destination in range(0xF000_0000, 0xF000_0000 + 3 * SLICE):
            router.routes.set_local(destination, True)
    sim.run(1)
    assert len(sim.hosts["r0"].routes) == 3 * SLICE + 1
    written = []
    sim.after_event = lambda _: written.append(len(sim.changed))
    sim.link_down("r0", "r1")
    sim.run(0.001)
    assert (max(written), sum(written)) == (SLICE, 3 * SLICE + 2)
