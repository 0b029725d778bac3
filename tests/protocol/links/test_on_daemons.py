"""Loss and hidden bottlenecks on real daemons, proved by packets through real kernels."""

import contextlib
import tempfile
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import pytest

from emulation.lab import Lab
from emulation.traffic import UdpLoad
from tests.polling import eventually
from tests.protocol.simulated import network
from tests.routerd.live.machine import flows_arrive
from tests.routerd.live.network import ROUTERD, Network, join, start

pytestmark = pytest.mark.lab

PATIENT = {"timers": {"multiplier": 40}}  # so that a busy machine loses no neighbour
DEADLINE = 90


def link(lab, router, neighbor):
    shown = lab.client(router).show("neighbors")
    (found,) = [each for each in shown if each["router_id"] == lab.router_id(neighbor)]
    return found


def wait_until_learned(lab, router, neighbor):
    eventually(lambda: link(lab, router, neighbor)["capacity_source"] == "learned", DEADLINE)


def wait_for_delivery(load, least_hops, most_hops):
    def is_delivered():
        totals = load.measure(1)
        assert totals.sent and totals.loss < 0.01
        return least_hops <= totals.mean_hops <= most_hops

    eventually(is_delivered, DEADLINE)


def test_loss_in_one_direction_is_avoided_and_shown_while_the_other_stays_in_use():
    with Lab("ring:3", config=PATIENT) as lab:
        lab.wait_until_routed()
        lab.degrade("r0", "r1", loss=0.2, both=False)
        with UdpLoad(lab, {("r0", "r1"): 1e6}, flows=100) as load:
            wait_for_delivery(load, 2, 2)
            load.set_demands({("r1", "r0"): 1e6})
            wait_for_delivery(load, 1, 1)
        eventually(lambda: 0.1 < link(lab, "r0", "r1")["loss"] < 0.3, DEADLINE)
        assert link(lab, "r1", "r0")["loss"] == 0

        table = lab.exec("r0", [*ROUTERD, "show", "neighbors"]).stdout
        (row,) = [line.split() for line in table.splitlines() if "(r1)" in line]
        capacity, source, _, loss = row[5:9]
        assert (capacity, source) == ("5Mbit", "shaper")
        assert float(loss.removesuffix("%")) > 1

        with build_opener(ProxyHandler({})).open(lab.metrics_url("r0"), timeout=30) as answer:
            series = [line.rpartition(" ") for line in answer.read().decode().splitlines()]
        metrics = {name: value for name, _, value in series}
        labels = f'interface="eth0",neighbor="{lab.router_id("r1")}"'
        assert float(metrics[f"routerd_link_loss_ratio{{{labels}}}"]) > 0.01
        assert float(metrics[f"routerd_link_capacity_bytes_per_second{{{labels}}}"]) == 5e6 / 8
        assert f'routerd_link_capacity_info{{{labels},source="shaper"}}' in metrics


def test_hidden_bottlenecks_50_ms_away_are_learned_and_share_more_than_one_can_carry():
    with Lab(network("ring:3", rate=3e6, hidden=True, delay=0.05), config=PATIENT) as lab:
        lab.wait_until_routed()
        with UdpLoad(lab, {("r0", "r1"): 4e6}, flows=200) as load:
            wait_until_learned(lab, "r0", "r1")
            wait_for_delivery(load, 1.2, 1.8)


@pytest.fixture
def namespaces():
    with (
        tempfile.TemporaryDirectory(prefix="routerd-test-") as directory,
        contextlib.closing(Network(Path(directory))) as made,
    ):
        yield made


def test_a_lossy_port_of_a_switch_is_avoided_through_another_neighbour_on_the_same_lan(namespaces):
    a, b, c, switch = (namespaces.add() for _ in range(4))
    switch.ip("link add br0 up type bridge")
    for node in (a, b, c):
        node.connect("eth0", switch, f"port{node.number}")
        switch.ip(f"link set port{node.number} master br0")
    join(b, c)
    start(a, b, c)
    hook = f"type filter hook egress device port{b.number} priority 0"
    drop = "numgen random mod 100 < 20 drop"
    switch.run("nft", f"table netdev faults {{ chain lossy {{ {hook}; {drop}; }}; }}")

    def is_avoided():
        loss = {each["router_id"]: each["loss"] for each in a.ask("neighbors")}
        assert loss[b.ipv4] > 0.05 and loss[c.ipv4] == 0
        return flows_arrive(a, b, b.ipv4, flows=200)

    eventually(is_avoided, DEADLINE)
