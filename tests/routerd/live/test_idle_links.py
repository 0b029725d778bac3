"""Links go quiet without traffic, and the kernel tells the daemon of the first packet."""

import pytest

from tests.polling import eventually
from tests.routerd.live.network import join, start
from tests.routerd.live.traffic import small_packets

pytestmark = pytest.mark.lab


def quiet(node):
    return {each["router_id"]: each["quiet"] for each in node.ask("neighbors")}


def test_on_a_lan_only_the_neighbour_that_gets_traffic_is_woken(network):
    a, b, c, switch = (network.add() for _ in range(4))
    switch.ip("link add name lan up type bridge mcast_snooping 0")
    for node in (a, b, c):
        node.connect("eth0", switch, f"port{node.number}")
        switch.ip(f"link set port{node.number} master lan")
    start(a, b, c, capacity={"eth*": "100Gbit"})
    eventually(lambda: quiet(a) == {b.ipv4: True, c.ipv4: True}, timeout=60)
    with small_packets(a, b):
        eventually(lambda: quiet(a) == {b.ipv4: False, c.ipv4: True})
        eventually(lambda: quiet(b) == {a.ipv4: False, c.ipv4: True})


def test_one_packet_finds_that_a_quiet_link_has_died(network):
    """Hellos are so rare here that nothing else could."""
    a, b, c, switch = (network.add() for _ in range(4))
    switch.ip("link add name wire up type bridge mcast_snooping 0")
    for node in (a, b):
        node.connect("eth0", switch, f"port{node.number}")
        switch.ip(f"link set port{node.number} master wire")
        join(node, c)
    timers = {"multiplier": 20, "interfaces": {"eth0": {"idle_hello": "55s"}}}
    start(a, b, c, timers=timers, capacity={"eth*": "1Gbit"})
    eventually(lambda: quiet(a).get(b.ipv4) and quiet(b).get(a.ipv4), timeout=60)
    switch.ip("link set port2 nomaster")
    assert not a.reaches(b, b.ipv4)
    eventually(lambda: a.show(f"route get {b.ipv4}")[0]["dev"] == "eth3", timeout=20)
    assert a.reaches(b, b.ipv4)
