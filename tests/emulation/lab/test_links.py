"""Shaping and faults, measured with packets over static routes."""

import json
import os
import shutil
import socket
import struct
import time
from contextlib import contextmanager, suppress

import pytest

from emulation.errors import InputError, LabError
from emulation.lab import Lab
from emulation.topology import Link, Topology
from tests.emulation.lab.static_routes import Idle, add_route, routed_line
from tests.polling import eventually

pytestmark = pytest.mark.lab

SO_TIMESTAMPNS = 35
HEADERS = 14 + 20 + 8


@pytest.fixture(scope="module")
def line():
    with routed_line() as lab:
        yield lab


@pytest.fixture
def lab(line):
    yield line
    line.link_up("a", "b")
    line.link_up("b", "c")
    line.wait_until_routed()


@contextmanager
def udp(lab, source, destination):
    with lab.socket(source) as sender, lab.socket(destination) as receiver:
        receiver.bind((lab.address(destination), 0))
        receiver.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
        sender.connect(receiver.getsockname())
        yield sender, receiver


def arrivals(receiver, quiet=0.3):
    """Payloads with the kernel's time of arrival, until none has come for a while."""
    found = []
    receiver.settimeout(quiet)
    with suppress(TimeoutError):
        while True:
            payload, ((_, _, stamp),), _, _ = receiver.recvmsg(2048, 64)
            seconds, nanoseconds = struct.unpack("ll", stamp)
            found.append((payload, seconds + nanoseconds / 1e9))
    return found


def delays(lab, source, destination, count=20):
    with udp(lab, source, destination) as (sender, receiver):
        for _ in range(count):
            sender.send(struct.pack("d", time.time()))
            time.sleep(0.002)
        found = [(*struct.unpack("d", payload), at) for payload, at in arrivals(receiver)]
    assert found == sorted(found)
    return [at - sent for sent, at in found]


def has_carrier(lab, router, interface):
    (link,) = json.loads(lab.exec(router, ["ip", "-json", "link", "show", interface]).stdout)
    assert "UP" in link["flags"]
    return "LOWER_UP" in link["flags"]


@pytest.mark.parametrize("rate", [5e6, 1e6])
def test_a_burst_leaves_at_the_rate_of_the_link_and_overflows_its_queue(lab, rate):
    if rate != lab.topology.links[0].rate:
        lab.degrade("a", "b", rate=rate)

    def shaped():
        drops = lab.link_counters()[0][0].drops
        with udp(lab, "a", "c") as (sender, receiver):
            for _ in range(60):
                sender.send(bytes(1500 - HEADERS))
            times = [at for _, at in arrivals(receiver)]
        assert 20 <= len(times) <= 26  # the queue, and the few that the burst lets through
        assert lab.link_counters()[0][0].drops - drops == 60 - len(times)
        return 15 * 1500 * 8 / (times[-1] - times[-16]) == pytest.approx(rate, rel=0.05)

    eventually(shaped)


def test_delay_is_added_in_both_directions_and_keeps_the_order(lab):
    lab.degrade("a", "b", delay=0.03)

    def delayed():
        there, back = delays(lab, "a", "c"), delays(lab, "c", "a")
        return len(there + back) == 40 and 0.03 <= min(there + back) <= max(there + back) < 0.045

    eventually(delayed)
    assert lab.wire_overruns() == 0
    lab.link_up("a", "b")
    eventually(lambda: min(delays(lab, "a", "c"), default=1) < 0.005)


def test_a_delay_in_the_topology_survives_a_cut():
    topology = Topology("pair", ("a", "b"), (Link("a", "b", delay=0.02),))
    with Lab(topology, daemon=Idle()) as lab:
        add_route(lab, "a", "b", {0: 1})
        eventually(lambda: 0.02 <= min(delays(lab, "a", "b"), default=0) < 0.025)
        lab.link_down("a", "b")
        lab.link_up("a", "b")
        eventually(lambda: 0.02 <= min(delays(lab, "a", "b"), default=0) < 0.025)


def test_loss_takes_its_share(lab):
    lab.degrade("b", "c", loss=0.3, link=1)
    with udp(lab, "b", "c") as (sender, receiver):
        received = 0
        for _ in range(25):
            for _ in range(40):
                sender.send(b"x")
            received += len(arrivals(receiver, quiet=0.01))
        received += len(arrivals(receiver))
    assert received == pytest.approx(700, abs=70)


def test_a_blackhole_keeps_carrier_and_tells_the_sender_nothing(lab):
    before = lab.link_counters()[0][0]
    lab.blackhole("a", "b")
    with udp(lab, "a", "b") as (sender, receiver):
        sender.setsockopt(socket.IPPROTO_IP, 11, 1)  # IP_RECVERR: a local drop would now raise
        for _ in range(10):
            sender.send(b"x")
        assert arrivals(receiver) == []
    after = lab.link_counters()[0][0]
    assert after.packets >= before.packets + 10
    assert after.drops == before.drops
    assert has_carrier(lab, "a", "eth0") and has_carrier(lab, "b", "eth0")
    assert lab.unreachable_pairs() == [("a", "b"), ("a", "c"), ("b", "a"), ("c", "a")]


def test_a_blackhole_can_go_one_way(lab):
    lab.blackhole("b", "a", both=False)
    assert lab.link_states()[0].blackholed == (False, True)
    assert lab.unreachable_pairs(version=6) == [("b", "a"), ("c", "a")]


def test_a_cut_takes_carrier_from_both_ends_of_just_the_links_meant(lab):
    lab.link_down("b", "c", link=2)
    assert not has_carrier(lab, "b", "eth2") and not has_carrier(lab, "c", "eth1")
    assert lab.unreachable_pairs() == []
    lab.link_down("b", "c")
    assert [state.up for state in lab.link_states()] == [True, False, False]
    assert lab.unreachable_pairs() == [("a", "c"), ("b", "c"), ("c", "a"), ("c", "b")]


@pytest.mark.parametrize("delay", [0.0, 0.002])
def test_tcp_arrives_intact_in_single_frames(lab, delay):
    lab.degrade("a", "b", delay=delay)
    data = os.urandom(60_000)
    with (
        lab.socket("c", type=socket.SOCK_STREAM) as listener,
        lab.socket("a", type=socket.SOCK_STREAM) as client,
        lab.socket("b", socket.AF_PACKET, socket.SOCK_RAW) as tap,
    ):
        tap.bind(("eth0", 0x0800))
        listener.bind((lab.address("c"), 0))
        listener.listen()
        client.settimeout(30)
        client.connect(listener.getsockname())
        with listener.accept()[0] as server:
            for end in (client, server):  # a FIN that is sent again would disturb the next test
                end.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            client.sendall(data)
            assert server.recv(len(data), socket.MSG_WAITALL) == data
        assert max(len(tap.recv(1 << 16)) for _ in range(40)) == 1514


@pytest.mark.parametrize("version", [4, 6])
def test_next_hops_and_a_loop_are_read_from_the_kernel(lab, version):
    assert lab.next_hops("c", "c", version) == {}
    add_route(lab, "b", "c", {0: 1, 1: 2, 2: 1}, version)
    assert lab.next_hops("b", "c", version) == {"a": 0.25, "c": 0.75}
    expired = lab.ttl_expiries()
    add_route(lab, "b", "c", {0: 1}, version)
    assert lab.unreachable_pairs(version) == [("a", "c"), ("b", "c")]
    eventually(lambda: lab.ttl_expiries() - expired == 6)  # three tries for each of two pairs
    add_route(lab, "b", "c", {1: 1}, version)


@pytest.mark.parametrize(
    ("fault", "arguments", "message"),
    [
        ("link_down", {"b": "c"}, "no link joins a and c; a is linked to: b"),
        ("link_down", {"b": "B"}, "no router named 'B'; did you mean 'b'"),
        ("link_down", {"b": "b", "link": 1}, "link 1 does not join a and b"),
        ("degrade", {"b": "b"}, "say what to degrade"),
        ("degrade", {"b": "b", "rate": 1e6, "loss": 5}, "loss must be from 0 to 1"),
        ("degrade", {"b": "b", "rate": 0}, "rate must be from"),
        ("degrade", {"b": "b", "delay": float("nan")}, "delay must be from"),
    ],
)
def test_a_bad_fault_changes_nothing(line, fault, arguments, message):
    before = line.link_states()
    with pytest.raises(InputError, match=message):
        getattr(line, fault)("a", **arguments)
    assert line.link_states() == before


def test_a_lab_whose_shaping_did_not_take_is_refused(tmp_path, monkeypatch):
    real = shutil.which("tc", path=os.environ["PATH"] + ":/usr/sbin:/sbin")
    (tmp_path / "tc").write_text(f'#!/bin/sh\nsed "s/rate 5000000/rate 9000000/" | {real} "$@"\n')
    (tmp_path / "tc").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    with pytest.raises(LabError, match="did not apply the shaper on eth0 of r0"):
        Lab("line:2", daemon=Idle())
