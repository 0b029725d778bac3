"""A ring of four real routers with 5 Mbit/s links, as Mininet's TCLink shapes them."""

import json
import os
import signal
import subprocess
import sys
import time
from itertools import pairwise

import pytest

from emulation.bench.circuits.observe import PATIENT, circuits_held, client, kernel_state, metric
from emulation.lab import Lab
from emulation.traffic import UdpLoad
from routerd.circuits.client import Refused
from routerd.client import Client
from routerd.errors import DaemonError
from tests.polling import eventually
from tests.routerd.circuits.real import (
    LINK_RATE,
    answers,
    kernel_states,
    links_taken,
    names,
    release_all,
    reserve,
    routerd,
)

pytestmark = pytest.mark.lab

OTHER_SIDE = {"r1": "r3", "r3": "r1"}


@pytest.fixture(scope="module")
def ring():
    with Lab("ring:4", config=PATIENT) as lab:
        lab.wait_until_routed()
        yield lab, kernel_states(lab)


@pytest.fixture
def lab(ring):
    """Every test also shows that releasing leaves rules and qdiscs as they were."""
    lab, before = ring
    yield lab
    release_all(lab, before)
    assert not lab.crashes()


def links_of(lab, path):
    return set(pairwise(names(lab, path)))


def only_circuit(lab):
    (circuit,) = client(lab, "r0").circuits()
    return circuit


def test_two_circuits_take_different_sides_and_a_third_is_refused(lab):
    flow = ["--src", lab.address("r0"), "--dst", lab.address("r2"), "--bandwidth", "3Mbit"]
    first, second, third = (
        routerd(lab, "r0", "reserve", *flow, "--proto", "udp", "--dport", port, "--json")
        for port in (5001, 5002, 5003)
    )
    assert [run.returncode for run in (first, second, third)] == [0, 0, 3]
    assert "not enough bandwidth" in third.stderr
    circuits = [json.loads(run.stdout) for run in (first, second)]
    assert {names(lab, circuit["path"])[1] for circuit in circuits} == {"r1", "r3"}
    for circuit, port in zip(circuits, (5001, 5002), strict=True):
        assert links_taken(lab, "r0", "r2", port) == links_of(lab, circuit["path"])
    assert links_taken(lab, "r0", "r2", 5003) == set()

    path = " > ".join(names(lab, circuits[0]["path"]))
    assert path in routerd(lab, "r0", "show", "circuits").stdout
    assert metric(lab, "r0", "routerd_circuit_reserved_bytes_per_second") == 6e6 / 8
    assert metric(lab, "r0", 'routerd_circuit_refusals_total{reason="bandwidth"}') >= 1
    assert metric(lab, "r0", "routerd_circuit_setup_seconds_count") >= 2
    assert routerd(lab, "r0", "release", circuits[0]["id"]).returncode == 0
    again = routerd(lab, "r0", "release", circuits[0]["id"])
    assert again.returncode == 1
    assert "no circuit with id" in again.stderr


def test_an_impossible_delay_bound_is_refused(lab):
    with pytest.raises(Refused, match="delay bound") as refusal:
        reserve(lab, "r0", "r2", "1Mbit", 5001, max_delay="2ms")
    assert refusal.value.reason == "delay"
    assert reserve(lab, "r0", "r2", "1Mbit", 5001, max_delay="500ms").state == "up"


@pytest.mark.parametrize("version", [4, 6])
def test_packets_take_the_long_way_round_if_the_circuit_does(lab, version):
    circuits = {port: reserve(lab, "r0", "r1", "3Mbit", port, version) for port in (5001, 5002)}
    assert sorted(len(circuit.path) for circuit in circuits.values()) == [2, 4]
    for port, circuit in circuits.items():
        for bound in (True, False):
            assert links_taken(lab, "r0", "r1", port, version, bound) == links_of(lab, circuit.path)


def test_the_narrower_of_two_overlapping_flows_wins(lab):
    ingress, ends = client(lab, "r0"), (lab.address("r0"), lab.address("r2"))
    wide, narrow = ingress.reserve(*ends, "3Mbit"), ingress.reserve(*ends, "3Mbit", dport=5001)
    assert links_taken(lab, "r0", "r2", 5001) == links_of(lab, narrow.path)
    assert links_taken(lab, "r0", "r2", 5002) == links_of(lab, wide.path)


@pytest.mark.parametrize("version", [4, 6])
def test_a_reserved_flow_is_safe_from_a_flood_and_from_a_greedy_circuit(lab, version):
    side = names(lab, reserve(lab, "r0", "r2", "3Mbit", 5001, version).path)[1]
    greedy = [reserve(lab, side, "r2", "300kbit", port, version) for port in (5002,)]
    while len(greedy[-1].path) > 2:  # the chooser explores now and then
        client(lab, side).release(greedy.pop().id)
        greedy.append(reserve(lab, side, "r2", "300kbit", 5002, version))
    lost_before = sum(metric(lab, name, "routerd_neighbor_losses") for name in lab.routers)
    flood = {("r0", side): 3 * LINK_RATE, (side, "r2"): 3 * LINK_RATE}
    with (
        UdpLoad(lab, flood, flows=40, version=version) as best_effort,
        UdpLoad(lab, {(side, "r2"): LINK_RATE}, flows=1, port=5002, version=version) as excess,
        UdpLoad(lab, {("r0", "r2"): 3e6}, flows=1, port=5001, version=version) as reserved,
    ):
        time.sleep(0.5)  # for the queues to fill
        carried = reserved.measure(2)
        flooding, exceeding = (load.between(0.5, 2.5) for load in (best_effort, excess))
    assert carried.sent > 100
    assert carried.loss < 0.005
    assert flooding.loss > 0.2
    assert carried.mean_delay < flooding.mean_delay / 3
    assert 0.2e6 < exceeding.throughput < 0.5e6
    assert sum(metric(lab, name, "routerd_neighbor_losses") for name in lab.routers) == lost_before


def test_the_daemon_reads_capacity_and_load_through_the_scheduler(lab):
    side = names(lab, reserve(lab, "r0", "r2", "3Mbit", 5001).path)[1]

    def link():
        neighbors = lab.client("r0").show("neighbors")
        return next(each for each in neighbors if each["router_id"] == lab.router_id(side))

    with UdpLoad(lab, {("r0", "r2"): 3e6}, flows=1, port=5001):
        eventually(lambda: 0.5 < link()["utilisation"] < 0.7)
    assert link()["capacity"] == LINK_RATE


def test_best_effort_makes_way_for_a_busy_circuit(lab):
    side = names(lab, reserve(lab, "r0", "r2", "4Mbit", 5001).path)[1]
    with (
        UdpLoad(lab, {("r0", "r2"): 4e6}, flows=1, port=5001),
        UdpLoad(lab, {("r0", "r2"): 4e6}, flows=200),
    ):
        eventually(lambda: lab.next_hops("r0", "r2").get(side, 0) < 0.25)


def test_a_cut_moves_the_circuit(lab):
    side = names(lab, reserve(lab, "r0", "r2", "3Mbit", 5001).path)[1]
    lab.link_down(side, "r2")
    try:
        moved = ["r0", OTHER_SIDE[side], "r2"]
        eventually(lambda: names(lab, only_circuit(lab).path) == moved)
        assert links_taken(lab, "r0", "r2", 5001) == set(pairwise(moved))
    finally:
        lab.link_up(side, "r2")
    eventually(lambda: all(len(lab.client(name).show("neighbors")) == 2 for name in lab.routers))
    lab.wait_until_routed()


@pytest.mark.parametrize(
    "damage",
    [
        "ip rule del priority 17900",
        "ip route flush table $(ip rule | awk '/^17900/ {print $(NF-2); exit}')",
        "for d in eth0 eth1; do tc filter del dev $d parent b3: prio 4; done; true",
        "for d in eth0 eth1; do tc qdisc del dev $d parent b3:1001; done; true",
    ],
)
def test_what_is_deleted_by_hand_comes_back(lab, damage):
    circuit = reserve(lab, "r0", "r2", "3Mbit", 5001)
    intact = kernel_state(lab, "r0")
    lab.exec("r0", ["sh", "-c", damage], check=True)
    eventually(lambda: kernel_state(lab, "r0") == intact)
    eventually(lambda: links_taken(lab, "r0", "r2", 5001) == links_of(lab, circuit.path))


def test_a_planned_restart_keeps_the_circuit_and_its_packets(lab):
    circuit = reserve(lab, "r0", "r2", "3Mbit", 5001)
    side = names(lab, circuit.path)[1]
    before = kernel_states(lab)
    with UdpLoad(lab, {("r0", "r2"): 2e6}, flows=1, port=5001) as load:
        for name in ("r0", side):
            lab.restart(name)
            eventually(lambda name=name: answers(lab, name))
        assert load.settled(0, load.now()).loss == 0
    assert only_circuit(lab) == circuit
    assert kernel_states(lab) == before
    assert links_taken(lab, "r0", "r2", 5001) == links_of(lab, circuit.path)


@pytest.mark.parametrize("end", ["kill", "stop"])
def test_a_daemon_that_ends_leaves_nothing_and_the_circuit_moves(lab, ring, end):
    side = names(lab, reserve(lab, "r0", "r2", "3Mbit", 5001).path)[1]
    getattr(lab, end)(side)
    assert (kernel_state(lab, side) == ring[1][side]) == (end == "stop")
    eventually(lambda: names(lab, only_circuit(lab).path) == ["r0", OTHER_SIDE[side], "r2"])
    lab.start(side)
    eventually(lambda: kernel_state(lab, side) == ring[1][side])
    lab.wait_until_routed()


def test_a_request_whose_client_hangs_up_is_withdrawn(lab):
    flow = {"src": lab.address("r0"), "dst": lab.address("r2"), "bandwidth": "1Mbit"}
    accepted = 'routerd_circuit_requests_total{result="accepted"}'
    before, egress = metric(lab, "r0", accepted), lab.pid("r2")
    os.kill(egress, signal.SIGSTOP)
    try:
        with pytest.raises(DaemonError, match="timed out"):
            Client(lab.sites["r0"].socket, timeout=0.3).request("reserve", **flow)
        eventually(lambda: not client(lab, "r0").circuits(), every=0.01)
    finally:
        os.kill(egress, signal.SIGCONT)
    eventually(lambda: circuits_held(lab) == 0)
    assert metric(lab, "r0", accepted) == before


HOLDER = """
import sys, time
from routerd.circuits.client import CircuitClient
with CircuitClient(sys.argv[1]).hold(sys.argv[2], sys.argv[3], "1Mbit", lease="1s"):
    time.sleep(1.5)
    print("holding", flush=True)
    time.sleep(60)
"""


def test_a_client_that_dies_leaks_nothing(lab):
    words = [lab.sites["r0"].socket, lab.address("r0"), lab.address("r2")]
    with subprocess.Popen([sys.executable, "-c", HOLDER, *words], stdout=subprocess.PIPE) as holder:
        try:
            assert holder.stdout.readline() == b"holding\n"
            assert only_circuit(lab).state == "up"
        finally:
            holder.kill()
    eventually(lambda: circuits_held(lab) == 0)
