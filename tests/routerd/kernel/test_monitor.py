"""What the monitor makes of real kernel events."""

import socket
from ipaddress import ip_interface

import pytest

pytestmark = pytest.mark.lab


def test_links_follow_the_kernel(bench):
    link = bench.link("a")
    assert (link.up, link.loopback, link.mtu, link.speed) == (True, False, 1500, 1e10)
    assert bench.link("lo").loopback
    assert bench.link("lo").addresses == ()
    bench.peer.ip("link set dev b down")
    bench.router.ip(
        "link set dev a down",
        "link set dev a name wan.5 mtu 1400 up",
        "address add 10.0.0.1 peer 10.0.0.2/32 dev wan.5",
        "link del dev c",
    )
    bench.until(lambda: not bench.link("c") and not bench.link("b").up)
    renamed = bench.monitor.links[link.index]
    assert (renamed.name, renamed.mtu) == ("wan.5", 1400)
    assert renamed.addresses == (ip_interface("10.0.0.1/32"),)
    bench.router.sysctl("ipv6/conf/b/disable_ipv6", 1)
    bench.until(lambda: not bench.link("b").ipv6 and not bench.link("b").link_local)
    assert "links" in bench.events


def test_a_tentative_address_is_not_usable(bench):
    bench.router.sysctl("ipv6/conf/all/accept_dad", 1)
    bench.router.sysctl("ipv6/conf/a/dad_transmits", 1000)
    bench.router.ip(
        "address flush dev a", "address add fe80::5/64 dev a", "link set dev a mtu 1300"
    )
    bench.until(lambda: bench.link("a").mtu == 1300)
    assert (bench.link("a").ipv6, bench.link("a").link_local) == (True, None)


def test_a_port_that_leaves_a_bridge_still_exists(bench):
    bench.router.ip(
        "link add name br type bridge", "link set dev a master br", "link set dev a nomaster"
    )
    bench.until(lambda: bench.link("br"))
    assert bench.link("a").link_local


def test_foreign_routes_are_noticed_in_any_table_and_when_their_nexthop_goes(bench):
    bench.router.ip("nexthop add id 7 blackhole")
    for change in ("route add 10.5.0.0/16 nhid 7 table 1000", "nexthop del id 7"):
        bench.events.clear()
        bench.monitor.watch_routes = True
        bench.router.ip(change)
        bench.until(lambda: "routes" in bench.events)


def test_rules_and_qdiscs(bench):
    bench.router.ip("rule add pref 5 table 9 protocol 179", "rule add pref 6 table 9")
    bench.router.ip("rule del pref 6")
    bench.router.tc("qdisc add dev a root pfifo")
    bench.until(lambda: "qdisc" in bench.events)
    assert "damage" not in bench.events
    bench.router.ip("rule del pref 5")
    bench.until(lambda: "damage" in bench.events)


def test_an_overflow_causes_a_resync(bench):
    bench.monitor._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    flood = [f"route add 10.1.{n}.0/24 dev a" for n in range(200)]
    bench.router.ip("link set dev b mtu 1300", *flood, "link set dev b mtu 1400", "link del dev c")
    bench.until(lambda: bench.monitor.overflows)
    assert (bench.link("b").mtu, bench.link("c")) == (1400, None)
    assert bench.events[:2] == ["links", "damage"]
