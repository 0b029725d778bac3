"""Setting circuits up and tearing them down, in the simulator."""

from ipaddress import ip_address, ip_network

import pytest

from protocol.circuits.choosers import CHOOSERS
from protocol.circuits.model import Flow, Install, Reason, State
from protocol.circuits.settings import CircuitSettings
from protocol.learners import BUILT_IN
from protocol.node import Port
from protocol.wire.prefixes import pack
from tests.protocol.circuits.simulated import (
    MBIT,
    assert_held_along_its_path,
    assert_idle,
    holders,
    joined,
    names,
    network,
    release,
    request,
    reserve,
)


@pytest.mark.parametrize("method", CHOOSERS)
def test_two_circuits_take_different_sides_of_a_ring_and_a_third_is_refused(method):
    sim = network("ring:4", {"method": method})
    first, second, third = (reserve(sim, "r0", "r2", 3 * MBIT, port) for port in (1, 2, 3))
    assert {names(sim, circuit.path)[1] for circuit in (first, second)} == {"r1", "r3"}
    assert (third.state, third.failure.reason) == (State.REFUSED, Reason.BANDWIDTH)
    release(sim, "r0", first)
    assert reserve(sim, "r0", "r2", 3 * MBIT, 3).path == first.path


@pytest.mark.parametrize("algorithm", BUILT_IN)
def test_circuits_work_beside_every_learner(algorithm):
    sim = network("ring:4", algorithm=algorithm)
    paths = [names(sim, reserve(sim, "r0", "r1", 3 * MBIT, port).path) for port in (1, 2)]
    assert sorted(paths) == [["r0", "r1"], ["r0", "r3", "r2", "r1"]]


@pytest.mark.parametrize("method", ["shadow-price", "rlte", "rlte-table", "min-hop", "l"])
def test_the_one_path_that_fits_is_found_on_a_cold_network(method):
    narrow = {"rate": 1 * MBIT}
    traps = [link for trap in "abc" for link in (("s", trap), (trap, "t", narrow))]
    topology = joined(*traps, ("s", "x"), ("x", "y"), ("y", "z"), ("z", "t"))
    for seed in range(3):
        sim = network(topology, {"method": method}, seed=seed)
        assert names(sim, reserve(sim, "s", "t", 3 * MBIT).path) == list("sxyzt")


def test_the_delay_budget_is_spent_hop_by_hop():
    slow, quick = {"delay": 0.02}, {"delay": 0.002}
    detour = [("s", "x", quick), ("x", "y", quick), ("y", "t", quick)]
    sim = network(joined(("s", "m", slow), ("m", "t", slow), *detour))
    circuit = reserve(sim, "s", "t", MBIT, max_delay=0.03)
    assert names(sim, circuit.path) == list("sxyt")
    assert circuit.delay == pytest.approx(3 * (0.002 + 8000 / 5e6), rel=0.2)
    assert reserve(sim, "s", "t", MBIT, 2, max_delay=0.009).failure.reason is Reason.DELAY


def test_parallel_links_are_booked_separately():
    sim = network(joined(("a", "b"), ("a", "b")))
    states = [reserve(sim, "a", "b", 3 * MBIT, port).state for port in (1, 2, 3)]
    assert states == [State.UP, State.UP, State.REFUSED]


def test_one_of_two_requests_racing_for_the_last_bandwidth_wins():
    sim = network(joined(("a", "m"), ("b", "m"), ("m", "n"), ("n", "t")))
    racers = [request(sim, source, "t", 3 * MBIT) for source in "ab"]
    sim.run(0.5)
    assert sorted(circuit.state for circuit in racers) == [State.REFUSED, State.UP]
    assert sum(holders(sim).values()) == 4


def test_refusals_name_their_cause_and_place():
    sim = network(joined(("a", "b"), ("b", "c", {"rate": MBIT})), {"limit": 2})

    def cause(circuit):
        return circuit.failure.reason, *names(sim, [circuit.failure.router])

    def towards(target):
        with sim.acting("a") as router:
            return router.circuits.request(Flow(ip_address("192.0.2.1"), target), MBIT)

    assert cause(reserve(sim, "a", "c", MBIT)) == (Reason.BANDWIDTH, "b")
    assert cause(towards(ip_address("198.51.100.1"))) == (Reason.NO_ROUTE, "a")
    assert cause(towards(sim.address("a"))) == (Reason.LOCAL, "a")
    assert reserve(sim, "a", "b", 1e4).state is State.UP
    assert cause(reserve(sim, "a", "b", 1e4)) == (Reason.DUPLICATE, "a")
    assert reserve(sim, "c", "b", 1e4).state is State.UP
    assert cause(reserve(sim, "a", "c", 1e4, 2)) == (Reason.LIMIT, "b")


def test_a_request_that_is_never_answered_times_out():
    sim = network("line:3", {"timeout": 2.0})
    sim.routers["r2"].circuits.on_message = lambda port, message: None
    assert reserve(sim, "r0", "r2", MBIT).failure.reason is Reason.TIMEOUT
    sim.run(3)
    assert_idle(sim)


def test_a_request_gets_through_queues_that_are_seconds_long():
    sim = network(joined(("a", "b", {"queue": 1000}), ("b", "c", {"queue": 1000})), multiplier=20)
    sim.set_demands({("a", "c"): 10 * MBIT, ("b", "c"): 10 * MBIT})
    sim.run(4)
    circuit = reserve(sim, "a", "c", MBIT)
    assert circuit.state is State.UP
    assert circuit.setup_time > 4


def test_a_circuit_outlives_its_soft_state_and_a_lease_does_not():
    sim = network("line:3")
    lasting, leased = reserve(sim, "r0", "r2", MBIT), reserve(sim, "r0", "r2", MBIT, 2, lease=5)
    sim.run(4)
    with sim.acting("r0") as router:
        router.circuits.renew(leased.id, 5)
    sim.run(4)
    assert leased.state is State.UP
    sim.run(40)
    assert (leased.state, lasting.reroutes) == (State.RELEASED, 0)
    assert holders(sim) == {"r0": 1, "r1": 1, "r2": 1}


def test_a_lost_teardown_is_made_good_by_the_timeout():
    sim = network("line:4")
    circuit = reserve(sim, "r0", "r3", MBIT)
    sim.loss = 1.0
    release(sim, "r0", circuit)
    sim.loss = 0.0
    sim.run(5)
    assert holders(sim) == {"r1": 1, "r2": 1, "r3": 1}
    sim.run(15)
    assert_idle(sim)


def test_a_cut_moves_the_circuit_or_reports_it_down_until_there_is_a_way():
    sim = network("ring:4")
    circuit = reserve(sim, "r0", "r2", 3 * MBIT)
    side = names(sim, circuit.path)[1]
    (other,) = {"r1", "r3"} - {side}
    sim.link_down(side, "r2")
    sim.run(0.1)
    assert names(sim, circuit.path) == ["r0", other, "r2"]
    assert side not in holders(sim)
    sim.link_down(other, "r2")
    sim.run(2)
    assert (circuit.state, circuit.failure.reason) == (State.DOWN, Reason.NO_ROUTE)
    assert not holders(sim)
    sim.link_up(side, "r2")
    sim.run(8)
    assert names(sim, circuit.path) == ["r0", side, "r2"]


def test_room_that_a_chooser_holds_back_from_new_calls_is_given_to_a_broken_circuit():
    sim = network("ring:4", {"method": "rlte"})
    circuit = reserve(sim, "r0", "r1", MBIT, max_delay=1.0)
    for router in sim.routers.values():
        router.circuits.chooser.choose = lambda call, residual, allowed: None
    sim.link_down(*names(sim, circuit.path)[:2])
    sim.run(1)
    assert (circuit.state, circuit.reroutes) == (State.UP, 1)
    assert reserve(sim, "r0", "r1", MBIT, 2).state is State.REFUSED


def test_the_newest_circuit_gives_way_when_a_link_or_its_share_shrinks():
    sim = network("line:3")
    circuits = [reserve(sim, "r0", "r2", MBIT, port) for port in (1, 2, 3)]
    sim.degrade("r1", "r2", rate=3 * MBIT)
    sim.run(3)
    assert [circuit.state for circuit in circuits] == [State.UP, State.UP, State.DOWN]
    with sim.acting("r1") as router:
        router.circuits.configure(CircuitSettings(share=0.5, method="sdl"))
    sim.run(1)
    assert [circuit.state for circuit in circuits] == [State.UP, State.DOWN, State.DOWN]


def test_admission_goes_by_the_measured_capacity_of_a_hidden_bottleneck():
    sim = network(joined(("a", "b", {"rate": 2 * MBIT, "hidden": True})))
    sim.run(8)
    assert reserve(sim, "a", "b", 2 * MBIT).failure.reason is Reason.BANDWIDTH
    assert reserve(sim, "a", "b", 1.4 * MBIT).state is State.UP


def test_a_slow_spoke_limits_only_its_own_circuits_on_a_hubs_interface():
    rates = {"slow": 2 * MBIT, "fast": 20 * MBIT}
    sim = network(joined(*(("hub", name, {"hidden": True}) for name in rates)), lan=["hub", *rates])
    for port in sim.routers["hub"].ports:
        (name,) = names(sim, [port.router])
        port.capacity, port.capacity_source = rates[name], "learned"
    held = [reserve(sim, "hub", "slow", MBIT), reserve(sim, "hub", "fast", 10 * MBIT)]
    held.append(reserve(sim, "hub", "slow", MBIT / 4, 2))
    sim.run(5)
    assert [circuit.state for circuit in held] == [State.UP] * 3
    assert reserve(sim, "hub", "slow", MBIT, 3).state is State.REFUSED
    # The bottleneck to the fast one may be the hub's own uplink, which carries both.
    assert reserve(sim, "hub", "fast", 5.5 * MBIT, 2).state is State.REFUSED


def test_only_a_large_and_lasting_fall_of_a_learned_capacity_costs_circuits():
    sim = network("line:2")
    circuits = [reserve(sim, "r0", "r1", MBIT, port) for port in (1, 2, 3, 4)]
    layer = sim.routers["r0"].circuits
    (port,) = sim.routers["r0"].ports

    def up_after_a_refresh_at(capacity):
        with sim.acting("r0"):
            port.capacity, port.capacity_source = capacity, "learned"
            layer.signalling.refresh_at = 0.0
            layer.on_timer()
        return sum(circuit.state is State.UP for circuit in circuits)

    estimates = (4.3, 4.3, 2.5, 5, 2.5, 2.5)
    assert [up_after_a_refresh_at(mbit * MBIT) for mbit in estimates] == [4, 4, 4, 4, 4, 2]


@pytest.mark.parametrize("method", ["shadow-price", "rlte", "l"])
def test_a_link_of_last_resort_gets_only_the_circuits_that_fit_nowhere_else(method, monkeypatch):
    sim = network("ring:4", {"method": method})
    ends = {(sim.ids["r1"], "eth0"), (sim.ids["r0"], "eth0")}
    marked = property(lambda port: (port.router, port.interface) in ends, lambda port, value: None)
    monkeypatch.setattr(Port, "last_resort", marked)
    paths = [names(sim, reserve(sim, "r0", "r1", 3 * MBIT, port).path) for port in (1, 2)]
    assert paths == [["r0", "r3", "r2", "r1"], ["r0", "r1"]]


@pytest.mark.parametrize("for_a_while_at_both", [False, True])
def test_the_circuit_follows_a_prefix_that_moves(for_a_while_at_both):
    sim = network("line:3")

    def announce(name, *prefixes):
        with sim.acting(name) as router:
            router.announce([pack(ip_network(each)) for each in (sim.address(name), *prefixes)])
        sim.run(1)

    announce("r0", "192.0.2.0/24")
    if for_a_while_at_both:
        announce("r2", "192.0.2.0/24")
    with sim.acting("r1") as router:
        circuit = router.circuits.request(Flow(sim.address("r1"), ip_address("192.0.2.9")), MBIT)
    sim.run(1)
    old = names(sim, circuit.path)[-1]
    (new,) = {"r0", "r2"} - {old}
    announce(old)
    announce(new, "192.0.2.0/24")
    sim.run(6)
    assert names(sim, circuit.path) == ["r1", new]


def test_a_crashed_ingress_leaves_nothing_behind():
    sim = network("line:3")
    reserve(sim, "r0", "r2", MBIT)
    sim.kill("r0")
    sim.run(5)
    assert_idle(sim)


@pytest.mark.parametrize("name", ["r0", "r1", "r2"])
def test_a_planned_restart_keeps_the_reservation(name):
    sim = network("line:3")
    key = reserve(sim, "r0", "r2", 3 * MBIT).key
    sim.restart(name)
    sim.run(20)
    (circuit,) = sim.routers["r0"].circuits.ingress.circuits.values()
    assert (circuit.state, circuit.key) == (State.UP, key)
    assert_held_along_its_path(sim, circuit)
    assert reserve(sim, "r0", "r2", 3 * MBIT, 2).state is State.REFUSED


def test_acceptance_waits_for_the_kernel_and_goes_round_one_that_refuses():
    sim = network(joined(("s", "m"), ("m", "t"), ("s", "x"), ("x", "y"), ("y", "t")))
    middle = sim.routers["m"].circuits
    middle.enforce()
    circuit = request(sim, "s", "t", MBIT)
    sim.run(0.1)
    assert circuit.state is State.SIGNALLING
    (install,) = [effect for effect in middle.effects if isinstance(effect, Install)]
    with sim.acting("m"):
        middle.confirm(install.hop, installed=False)
    sim.run(0.1)
    assert names(sim, circuit.path) == list("sxyt")
    assert "m" not in holders(sim)


def test_rewards_teach_the_ingress_of_a_narrow_link_that_it_cannot_see():
    topology = joined(("s", "a"), ("a", "t", {"rate": MBIT}), ("s", "b"), ("b", "t"))
    sim = network(topology, {"method": "rlte", "attempts": 1})
    accepted = []
    for _ in range(60):
        circuit = reserve(sim, "s", "t", 2 * MBIT)
        accepted.append(circuit.state is State.UP)
        release(sim, "s", circuit)
    assert not all(accepted[:20])
    assert sum(accepted[20:]) >= 38
