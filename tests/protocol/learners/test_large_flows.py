"""Large flows under the default learner, in the simulator."""

from dataclasses import replace
from ipaddress import ip_network
from random import Random
from statistics import fmean

import pytest

from emulation.sim.network import Host
from emulation.topology import Link, Topology
from protocol.wire.prefixes import pack
from tests.protocol.simulated import network, running


def transfers_on(topology, count, seconds, **options):
    sim = running(topology, 2, hello=0.2, **options)
    transfers = [sim.start_transfer("r0", "r1") for _ in range(count)]
    sim.run(seconds)
    return sim, transfers


def megabits(transfers):
    return sorted(round(each.rate / 1e6) for each in transfers)


@pytest.mark.parametrize("hidden", [False, True])
@pytest.mark.parametrize("name", ["ring:3", "uplinks:5,5", "uplinks:2,6,16"])
def test_a_lone_transfer_never_moves_and_no_share_does(name, hidden):
    sim = running(network(name, hidden=hidden), hello=0.1)
    shares, transfer = sim.next_hops("r0", "r1"), sim.start_transfer("r0", "r1")
    for _ in range(20):
        sim.run(0.5)
        assert sim.next_hops("r0", "r1") == pytest.approx(shares, abs=0.001)
    assert (transfer.moves, transfer.rate) == (0, max(wire.rate for wire in sim.wires))


def test_a_lone_transfer_on_a_lan_shows_as_load_and_stays():
    sim, (transfer,) = transfers_on(network("lan:3"), 1, 10)
    assert min(port.utilisation for port in sim.routers["r0"].ports) > 0.7
    assert (transfer.moves, len(transfer.path)) == (0, 1)


@pytest.mark.parametrize(
    ("name", "rates"),
    [
        ("uplinks:5,5,5,5", [5, 5, 5, 5]),
        ("ring:3", [5, 5]),
        ("ring:6", [5, 5]),
        ("uplinks:2,6,16", [8, 8]),  # the next best path gives less than half of the best
        ("uplinks:2,6,16", [6, 8, 8]),
    ],
)
def test_transfers_take_paths_of_their_own_where_that_gains_and_then_rest(name, rates):
    sim, transfers = transfers_on(network(name), len(rates), 5)
    moves = [each.moves for each in transfers]
    sim.run(8)
    assert (megabits(transfers), [each.moves for each in transfers]) == (rates, moves)


def test_more_transfers_than_paths_move_only_for_a_gain():
    _, transfers = transfers_on(network("uplinks:4,4"), 3, 35)
    assert megabits(transfers) == [2, 2, 4]
    assert sum(each.moves for each in transfers) <= 1


def test_flows_that_fit_one_link_stay_on_it():
    sim = running(network("ring:3"), 2, hello=0.2)
    transfers = [sim.start_transfer("r0", "r1", limit=1.5e6) for _ in range(2)]
    sim.run(8)
    assert [len(each.path) for each in transfers] == [1, 1]


def test_a_transfer_returns_from_its_detour_and_leaves_a_lossy_link():
    sim, transfers = transfers_on(network("ring:3"), 2, 5)
    direct, detoured = sorted(transfers, key=lambda each: len(each.path))
    sim.stop_transfer(direct)
    sim.run(5)
    assert len(detoured.path) == 1
    sim.degrade("r0", "r1", loss=0.1)
    sim.run(8)
    assert len(detoured.path) == 2


def test_the_router_with_the_choice_acts_for_a_bottleneck_further_on():
    fast = [Link("r0", name, rate=1e9) for name in "ab"]
    links = (*fast, Link("a", "r1"), Link("b", "r1"))
    for seed in range(3):
        _, transfers = transfers_on(Topology("far", ("r0", "r1", *"ab"), links), 2, 6, seed=seed)
        assert megabits(transfers) == [5, 5]


def test_a_flow_is_released_when_its_router_begins_to_announce_the_target():
    sim, _ = transfers_on(network("ring:3"), 2, 5)
    assert sim.hosts["r0"].pins
    with sim.acting("r0") as router:
        router.announce([*router.prefixes.own, pack(ip_network(sim.address("r1")))])
    assert not sim.hosts["r0"].pins


@pytest.mark.parametrize(("lan", "ways"), [((), 2), (("r0", "r1", "r2"), 1)])
def test_a_detour_over_the_switch_that_it_came_by_is_no_candidate(lan, ways):
    sim = running(network("ring:3"), 2, hello=0.2, lan=lan)
    assert len(sim.routers["r0"].learner._paths_to(sim.ids["r1"]).idle) == ways


def test_without_samples_a_transfer_stays_and_an_overload_still_spreads(monkeypatch):
    monkeypatch.setattr(Host, "sample", lambda *_: None)
    sim = running(network("ring:3"), 2, hello=0.2)
    transfer = sim.start_transfer("r0", "r1", limit=4.7e6)
    sim.run(8)
    assert transfer.moves == 0
    sim.stop_transfer(transfer)
    sim.set_demands({("r0", "r1"): 7e6})
    sim.run(5)
    assert sim.next_hops("r0", "r1").get("r2", 0) > 0.2


def test_a_transfer_stays_on_a_detour_whose_router_has_yet_to_sample_it():
    for seed in range(4):  # it depends on when that router's round falls
        sim = running(network("ring:3"), 8, seed=seed)
        sim.set_demands({("r0", "r1"): 1.5e6})
        sim.run(3)
        transfer = sim.start_transfer("r0", "r1")
        sim.run(5)
        assert (transfer.moves, len(transfer.path)) == (1, 2)


def test_a_lone_transfer_stays_on_a_path_whose_routers_cannot_sample(monkeypatch):
    sim = running(network("uplinks:5,5"), 2, hello=0.2)
    for name in ("r2", "r3"):
        monkeypatch.setattr(sim.hosts[name], "sample", lambda _: None)
    transfer = sim.start_transfer("r0", "r1")
    sim.run(6)
    assert transfer.moves == 0


def test_a_fat_tree_carries_far_more_than_hashing_alone():
    topology, rng = network("fattree:4"), Random(0)
    topology = replace(topology, links=tuple(replace(k, queue=10) for k in topology.links))
    sources = [name for name in topology.routers if name.startswith("edge")] * 2
    targets = sources.copy()
    while any(a[:5] == b[:5] for a, b in zip(sources, targets, strict=True)):
        rng.shuffle(targets)
    sim = running(topology, 1.5, hello=0.2)
    transfers = [sim.start_transfer(*pair) for pair in zip(sources, targets, strict=True)]
    sim.run(0.1)
    hashed = fmean(each.rate for each in transfers)
    sim.run(8)
    assert fmean(each.rate for each in transfers) > 1.25 * hashed
