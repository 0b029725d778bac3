"""Whom a daemon believes, and what it does with the rest."""

import json
import signal
import socket
import time
from ipaddress import ip_network

import pytest

from protocol.wire.messages import About, ProbeReply, Route
from protocol.wire.prefixes import pack
from tests.polling import eventually
from tests.routerd.live.mock import PATIENT_HELLO
from tests.routerd.live.network import KEY, lossless_stream, start, wait_until_routed

pytestmark = pytest.mark.lab

NEW_KEY = "second-key-for-these-tests"


def page(*prefixes):
    return b"".join(pack(ip_network(prefix)) for prefix in prefixes)


def test_only_a_router_with_the_key_becomes_a_neighbor(network):
    a, b = network.line(2)
    a.set_keys(KEY)
    a.start()
    b.start()
    eventually(lambda: a.dropped("unauthenticated"))
    assert "not authenticated" in b.log
    assert "not authenticated" not in a.log
    b.set_keys(NEW_KEY)
    b.reload()
    eventually(lambda: a.dropped("bad_key"))
    assert a.neighbors() == []
    assert a.routes() == {}
    b.set_keys(KEY)
    b.reload()
    wait_until_routed(a, b)


def test_keys_rotate_without_loss_and_are_never_shown(network):
    a, b = nodes = network.line(2)
    for node in nodes:
        node.set_keys(KEY)
    start(a, b)
    with lossless_stream(a, b):
        for keys in ((KEY, NEW_KEY), (NEW_KEY, KEY), (NEW_KEY,)):
            for node in nodes:
                node.set_keys(*keys)
                node.reload()
                time.sleep(0.15)  # some hellos pass in each mixed state
    assert [(node.losses(), node.dropped("bad_key")) for node in nodes] == [(0, 0), (0, 0)]
    a.set_keys(NEW_KEY, "too-short")
    refusal = a.routerd("reload")
    assert refusal.returncode == 2
    shown = [a.ask(what) for what in ("status", "neighbors", "routes", "learner", "circuits")]
    a.stop(signal.SIGUSR1)
    state = a.client.path.with_suffix(".sock.state").read_text()
    everything = json.dumps(shown) + a.log + refusal.stderr + state + b.metrics()
    assert not any(key in everything for key in (KEY, NEW_KEY, "too-short"))


def test_a_recorded_session_is_refused_also_after_a_restart(network, mock):
    a, b = network.line(2)
    a.set_keys(KEY)
    a.start()
    a.ask()
    neighbor = mock(b, a, KEY)
    neighbor.meet()
    neighbor.announce(0, page("10.9.0.0/16"))
    eventually(lambda: "10.9.0.0/16" in a.routes())
    neighbor.send_bytes(neighbor.sent[-1])
    eventually(lambda: a.dropped("replay") == 1)
    a.stop()
    a.start()
    a.ask()
    for datagram in neighbor.sent:
        neighbor.send_bytes(datagram)
    eventually(lambda: a.dropped("no_session") == 2)
    assert (a.neighbors(), a.routes()) == ([], {})


def test_only_on_link_datagrams_on_configured_interfaces_count(network, mock):
    left, router, right = network.line(3)
    router.start(interfaces=["eth1"])
    router.ask()
    elsewhere, distant = mock(right, router), mock(left, router)
    elsewhere.send(PATIENT_HELLO)
    distant.set_hop_limit(254)
    distant.send(PATIENT_HELLO)
    eventually(lambda: router.dropped("off_link") == 1)
    for neighbor in (elsewhere, distant):
        with pytest.raises(TimeoutError):
            neighbor.socket.recv(1)
    distant.set_hop_limit(255)
    distant.meet()
    eventually(lambda: router.neighbors() == [(left.ipv4, "eth1")])


def test_import_and_export_filters(network):
    a, b = network.line(2)
    b.configure(
        announce=[b.ipv4, b.ipv6, "10.7.0.0/16", "10.8.1.0/24", "10.8.2.0/24"],
        filters={"export": ["deny 10.7.0.0/16"]},
    )
    a.configure(filters={"import": ["allow 10.8.1.0/24", "deny 10.8.0.0/16"]})
    start(a, b)
    assert a.routes().keys() == {b.ipv4, b.ipv6, "10.8.1.0/24"}
    a.reload(filters={})
    b.reload(filters={"export": ["deny 10.8.1.0/24"]})
    eventually(lambda: a.routes().keys() == {b.ipv4, b.ipv6, "10.7.0.0/16", "10.8.2.0/24"})


def test_nonsense_is_counted_and_not_passed_on(network, mock):
    sender, a, b = network.line(3)
    start(a, b)
    neighbor = mock(sender, a)
    neighbor.meet()
    neighbor.send(About(float("nan"), b"adaptive"))
    neighbor.send(ProbeReply(0, -1.0))
    host_bits = bytes([4, 12, 10, 0x1F])
    for number, bad in enumerate([host_bits, page("127.0.0.0/8"), page("ff02::/16")]):
        neighbor.announce(number, bad)
    neighbor.announce(3, page("10.9.0.0/16"))
    eventually(lambda: b.routes().keys() == {a.ipv4, a.ipv6, "10.9.0.0/16"})
    assert a.routes().keys() == {b.ipv4, b.ipv6, "10.9.0.0/16"}
    assert (a.dropped("nonsense"), b.dropped("nonsense")) == (5, 0)


def test_the_neighbor_limit(network):
    a, b, c = network.line(3)
    start(a, b, limits={"neighbors": 1})
    c.start()
    eventually(lambda: "limits.neighbors (1) is reached" in b.log)
    assert (b.neighbors(), b.losses()) == ([(a.ipv4, "eth1")], 0)
    b.reload(limits={"neighbors": 2})
    wait_until_routed(a, b, c)


def test_past_the_limits_memory_and_logs_stay_flat_and_good_neighbors_stay(network, mock):
    sender, a, b = network.line(3)
    limits = {"routers": 20, "prefixes": 100, "message_rate": 500}
    start(a, b, limits=limits)
    neighbor = mock(sender, a)
    neighbor.meet()

    def excess(first, last):
        for n in range(first, last):
            neighbor.send(*(Route(1 << 24 | n << 8 | i, 1, 1, 1, 0, 0) for i in range(50)))
            neighbor.announce(
                n, b"".join(bytes([4, 32, 11, n >> 8, n % 256, i]) for i in range(20))
            )
            neighbor.send_bytes(b"not a datagram of ours")
            if n % 10 == 9:  # let it catch up, so that the socket's buffer is not what refuses
                eventually(lambda n=n: a.dropped("malformed") > n, every=0.005)

    def flood():
        for _ in range(100):
            neighbor.send(PATIENT_HELLO)
        return a.dropped("rate_limit") > 10

    started = time.monotonic()
    with lossless_stream(a, b):
        excess(0, 300)
        memory = a.memory()
        excess(300, 1200)
        a.reload(limits=limits | {"message_rate": 100})  # which even a busy machine can exceed
        eventually(flood, every=0)
    assert a.memory() - memory < 1 << 20
    for reason, key in [("router", "routers"), ("prefix", "prefixes"), ("rate", "message_rate")]:
        assert a.dropped(f"{reason}_limit") > 10
        assert f"limits.{key}" in a.log
    assert a.dropped("malformed") == 1200
    assert a.log.count("not a routerd datagram") <= 3 * (2 + (time.monotonic() - started) // 10)
    assert len(a.routes()) <= 100
    assert (a.losses(), b.losses()) == (0, 0)


def test_bad_control_requests_cost_only_their_connection(network):
    (a,) = network.line(1)
    a.start()
    a.ask()
    for request in (b"{\n", b'{"command": "shwo"}\n', b'{"command": "show"}\n', b"x" * 50_000):
        with socket.socket(socket.AF_UNIX) as connection:
            connection.connect(str(a.client.path))
            connection.sendall(request)
            if request.endswith(b"\n"):
                assert json.loads(connection.makefile().readline())["usage"]
    assert a.ask()["router_id"] == a.ipv4
