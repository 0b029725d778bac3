"""What routers do when there is nothing to do, counted so that it cannot creep back."""

from collections import Counter

import pytest

from emulation.sim import Simulation
from protocol.links.interface import Timing
from protocol.neighbors.liveness import State
from protocol.node import BACKUP_ONLY
from routerd.transport.endpoint import is_calm
from tests.protocol.simulated import network

IP_AND_UDP = 48  # bytes


class Counting(Simulation):
    """The daemon reads calm datagrams when its timer fires, so only other ones wake it."""

    def __init__(self, *arguments, **options):
        self.counts, self.bytes = Counter(), Counter()
        super().__init__(*arguments, **options)

    def _wake(self, host):
        self.counts["timers"] += self.now == host.wake_at
        super()._wake(host)

    def _transmit(self, wire, datagram):
        self.counts["datagrams"] += 1
        self.counts["urgent"] += not is_calm(datagram.data)
        self.bytes[wire] += IP_AND_UDP + len(datagram.data)
        super()._transmit(wire, datagram)

    def _write(self, host, writes):
        self.counts["writes"] += len(writes.routes) if writes else 0
        super()._write(host, writes)

    def per_router_and_second(self, seconds):
        self.counts.clear()
        self.bytes.clear()
        self.run(seconds)
        return Counter({key: n / seconds / len(self.hosts) for key, n in self.counts.items()})


def quiet_links(sim):
    neighbors = (n for router in sim.routers.values() for n in router.neighbors.by_port.values())
    return [each.is_quiet for each in neighbors]


def make_backup(sim):
    link = sim.wires[:2]
    for wire in link:
        told = wire.describe(wire.sender.link_local)._replace(last_resort=BACKUP_ONLY)
        wire.describe = lambda _, told=told: told
        with sim.acting(wire.sender.name) as router:
            router.set_interfaces(wire.sender.interfaces())
    return link


@pytest.mark.parametrize("hidden", [False, True])
def test_an_idle_network_does_next_to_nothing(hidden):
    sim = Counting(network("grid:3x3", hidden=hidden))
    sim.run(8)
    rates = sim.per_router_and_second(62)
    assert all(quiet_links(sim))
    assert rates["timers"] + rates["urgent"] < 3
    assert rates["datagrams"] < 3.6  # for 2.7 neighbours
    assert rates["writes"] == 0
    assert max(sim.bytes.values()) * 8 / 62 < 2000


def test_one_demand_costs_only_along_its_path():
    sim = Counting(network("grid:4x4"))
    sim.run(4)
    sim.set_demands({("r0", "r1"): 2e6})
    sim.run(4)
    rates = sim.per_router_and_second(10)
    assert quiet_links(sim).count(False) == 2
    assert rates["timers"] + rates["urgent"] < 9
    assert rates["datagrams"] < 9
    assert rates["writes"] < 0.5
    sim.set_demands({})
    sim.run(8)
    assert all(quiet_links(sim))


def test_an_idle_backup_link_costs_under_300_megabytes_a_month():
    sim = Counting(network("ring:3", hidden=True))
    link = make_backup(sim)
    sim.run(20)
    sim.per_router_and_second(300)
    assert sum(sim.bytes[wire] for wire in link) * 30 * 86400 / 300 < 300e6


@pytest.mark.parametrize("both", [True, False])
@pytest.mark.parametrize("ring", [3, 6])
@pytest.mark.parametrize("after", [0.01, 0.3, 0.7])
def test_traffic_that_starts_onto_a_link_that_died_while_quiet_is_soon_back(after, ring, both):
    sim = Simulation(network(f"ring:{ring}", delay=0.01))
    sim.run(4)
    assert all(quiet_links(sim))
    sim.blackhole("r0", "r1", both=both)
    sim.run(after)
    sim.set_demands({("r0", "r1"): 1e6})
    sim.run(0.5)
    assert ("r0", "r1") not in sim.unreachable_pairs()


def test_a_single_packet_tests_its_link_and_leaves_it_quiet():
    sim = Counting(network("ring:3"))
    sim.run(4)
    for cut, way in ((False, "r1"), (True, "r2")):
        if cut:
            sim.blackhole("r0", "r1")
        with sim.acting("r0") as router:
            router.on_traffic("eth0")
        sim.run(0.2)
        assert sim.next_hops("r0", "r1") == {way: 1}
        assert all(quiet_links(sim)) != cut


def test_a_quiet_link_keeps_its_neighbour_through_lost_hellos_and_loses_a_dead_one():
    sim = Simulation(network("line:2"), "shortest-path")
    sim.run(4)
    for _ in range(10):
        sim.blackhole("r0", "r1")
        sim.run(0.25)
        sim.link_up("r0", "r1")
        sim.run(3.1)
    assert not sim.routers["r0"].context.counters.neighbor_losses
    sim.kill("r1")
    sim.run(2.16)
    assert not sim.routers["r0"].ports


@pytest.mark.parametrize("why", ["its hello is given", "it cannot watch for traffic"])
def test_one_end_can_keep_a_link_attentive(why):
    sim = Simulation(network("line:3"), overrides={"r0": {"hello": 0.05} if "given" in why else {}})
    if "watch" in why:
        sim.hosts["r0"].watch = lambda neighbors: False
    sim.run(8)
    assert quiet_links(sim) == [False, False, True, True]


def test_an_interface_can_have_timers_of_its_own():
    sim = Counting(network("line:3"))
    host = sim.hosts["r1"]
    first, second = host.interfaces()
    with sim.acting("r1") as router:
        router.set_interfaces([first._replace(timing=Timing(0.5, 3, 0.5)), second])
    sim.set_demands({("r0", "r2"): 1e6})
    sim.run(4)
    holds = [
        n.liveness.hold for r in ("r0", "r2") for n in sim.routers[r].neighbors.by_port.values()
    ]
    assert holds == [1.5, 0.15]


def run_until(sim, condition):
    for _ in range(1000):
        if condition():
            return
        sim.run(0.005)
    pytest.fail("it never happened")


@pytest.mark.parametrize("lost", ["a hello", "a hello and a poll", "a packet's poll"])
def test_a_far_neighbour_on_a_quiet_link_outlasts_a_lost_datagram(lost):
    sim = Simulation(network("line:2", delay=0.3), "shortest-path")
    make_backup(sim)
    sim.run(20)
    (neighbor,) = sim.routers["r0"].neighbors.by_port.values()
    liveness, states = neighbor.liveness, set()
    sim.after_event = lambda _: states.add(liveness.state)
    for _ in range(10):
        assert neighbor.is_quiet
        if "hello" in lost:
            run_until(sim, lambda before=liveness.heard_at: liveness.heard_at > before)
            sim.blackhole("r1", "r0", both=False)
            sim.run(2.6)
            sim.degrade("r1", "r0", loss=0)
        if "poll" in lost:
            sim.blackhole("r0", "r1", both=False)
            if "packet" in lost:
                with sim.acting("r0") as router:
                    router.on_traffic("eth0")
            run_until(sim, lambda: liveness.state is not State.UP)
            sim.degrade("r0", "r1", loss=0)
        sim.run(10)
        assert list(sim.routers["r0"].neighbors.by_port.values()) == [neighbor]
        assert states == {State.UP, State.OVERDUE}


def test_a_daemon_that_was_late_on_a_quiet_link_does_not_slow_a_later_cut():
    sim = Simulation(network("ring:3"), "shortest-path")
    sim.run(4)
    (port,) = [each for each in sim.routers["r0"].ports if each.router == sim.ids["r1"]]
    liveness = sim.routers["r0"].neighbors.by_port[port].liveness
    run_until(sim, lambda before=liveness.heard_at: liveness.heard_at > before)
    sim.run(0.8)
    sim.freeze("r1", 0.7)
    sim.run(10)
    sim.set_demands({("r0", "r1"): 1e6})
    sim.run(0.5)
    sim.blackhole("r0", "r1")
    sim.run(0.2)
    assert sim.next_hops("r0", "r1") == {"r2": 1}
