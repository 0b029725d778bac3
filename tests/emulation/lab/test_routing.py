"""Real daemons route real packets around every kind of fault.

a --- b        The short way from a to b is their own link, and the long way is over d and c.
|     |        e hangs on c by two parallel links.
d --- c === e
"""

import os
import shutil
import socket
import subprocess
import urllib.error
import urllib.request

import pytest

from emulation.lab import Lab, reach
from emulation.topology import Link, Topology
from tests.polling import eventually

pytestmark = pytest.mark.lab

SQUARE = Topology(
    "square", tuple("abcde"), tuple(Link(*ends) for ends in ("ab", "bc", "cd", "da", "ce", "ce"))
)


@pytest.fixture(scope="module")
def square():
    with Lab(SQUARE) as lab:
        yield lab


@pytest.fixture
def lab(square):
    square.wait_until_routed()
    yield square
    for link in SQUARE.links:
        square.link_up(link.a, link.b)
    assert square.crashes() == {}
    for name in set(square.routers) - square.running():
        square.start(name)
    assert square.ttl_expiries() == 0


def hops_taken(lab, source, destination, flows=20):
    """The length of the path of each of some flows that arrived, told by their packets' TTL."""
    hops = []
    with lab.socket(destination) as receiver:
        receiver.bind((lab.address(destination), 0))
        receiver.setsockopt(socket.IPPROTO_IP, 12, 1)  # IP_RECVTTL
        receiver.settimeout(0.2)
        try:
            for _ in range(flows):
                with lab.socket(source) as sender:
                    sender.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, 64)
                    sender.sendto(b"x", receiver.getsockname())
                _, ((_, _, ttl),), _, _ = receiver.recvmsg(1, 64)
                hops.append(65 - max(ttl))
        except OSError:
            pass
    return hops


def wait_for_hops(lab, source, destination, hops):
    eventually(lambda: hops_taken(lab, source, destination) == [hops] * 20, timeout=60)


def scrape(lab, name):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
        lab.metrics_url(name), timeout=20
    ) as response:
        return response.read().decode()


@pytest.mark.parametrize("version", [4, 6])
def test_all_pairs_deliver(lab, version):
    eventually(lambda: lab.unreachable_pairs(version) == [])


def test_labs_authenticate_by_default(lab):
    assert lab.client("a").show("status")["authenticated"]


@pytest.mark.parametrize(
    ("fault", "a", "b", "options"),
    [
        ("link_down", "a", "b", {}),
        ("blackhole", "b", "c", {}),
        ("blackhole", "c", "d", {"both": False}),
        ("degrade", "d", "a", {"loss": 1.0}),
    ],
)
def test_traffic_leaves_a_broken_link_and_returns(lab, fault, a, b, options):
    wait_for_hops(lab, a, b, 1)
    getattr(lab, fault)(a, b, **options)
    wait_for_hops(lab, a, b, 3)
    wait_for_hops(lab, b, a, 3)
    lab.wait_until_routed()
    lab.link_up(a, b)
    wait_for_hops(lab, a, b, 1)
    wait_for_hops(lab, b, a, 1)


def test_either_parallel_link_is_enough(lab):
    for link in (4, 5):
        lab.blackhole("c", "e", link=link)
        wait_for_hops(lab, "a", "e", 3)
        wait_for_hops(lab, "e", "a", 3)
        lab.link_up("c", "e")


@pytest.mark.parametrize("end", ["kill", "stop"])
def test_traffic_avoids_a_router_without_daemon_and_returns(lab, end):
    getattr(lab, end)("b")
    eventually(lambda: lab.next_hops("a", "c") == {"d": 1} and not lab.next_hops("a", "b"))
    wait_for_hops(lab, "a", "c", 2)
    left_behind = lab.exec("b", ["ip", "route", "show", "proto", "179"]).stdout
    assert bool(left_behind) == (end == "kill")
    lab.restart("b")
    lab.link_down("a", "d")  # so that only b is left to carry it
    wait_for_hops(lab, "a", "c", 2)


def test_a_partition_withdraws_routes(lab):
    lab.link_down("c", "e")

    def withdrawn(version):
        to_e = [lab.next_hops(name, "e", version) for name in "abcd"]
        return not any(to_e + [lab.next_hops("e", name, version) for name in "abcd"])

    eventually(lambda: withdrawn(4) and withdrawn(6))
    cut_off = sorted(pair for name in "abcd" for pair in ((name, "e"), ("e", name)))
    eventually(lambda: lab.unreachable_pairs() == cut_off)


def test_metrics_pass_promtool(lab):
    if not shutil.which("promtool") and os.environ.get("CI") != "true":
        pytest.skip("promtool is missing")
    text = scrape(lab, "c")
    assert "routerd_link_delay_seconds{" in text
    checked = subprocess.run(
        ["promtool", "check", "metrics"], input=text, capture_output=True, text=True
    )
    assert (checked.returncode, checked.stdout + checked.stderr) == (0, "")


def test_series_of_a_departed_neighbor_go_away(lab):
    label = f'neighbor="{lab.router_id("d")}"'
    eventually(lambda: label in scrape(lab, "a"))
    lab.stop("d")
    eventually(lambda: label not in scrape(lab, "a"))
    assert f'neighbor="{lab.router_id("b")}"' in scrape(lab, "a")
    with pytest.raises(urllib.error.HTTPError, match="502"):
        scrape(lab, "d")


def test_a_route_can_stand_for_a_packet_in_a_large_lab(monkeypatch):
    monkeypatch.setattr(reach, "MOST_PAIRS", 10)
    with Lab("line:4", start=False) as lab:
        pairs, by_route = reach.beyond_sample(reach.all_pairs(lab.routers))
        assert (len(pairs), len(by_route)) == (12, 11)
        for version in (4, 6):
            assert lab._undelivered(pairs, version, 1, by_route) == pairs
        for name in lab.routers:
            lab.start(name)
        lab.wait_until_routed()
        eventually(lambda: not lab.unreachable_pairs())
