"""Stopping, crashing, restarting and reloading."""

import json
import signal

import pytest

from tests.polling import eventually
from tests.routerd.live.network import KEY, ROUTERD, join, lossless_stream, start, wait_until_routed

pytestmark = pytest.mark.lab

SYSCTLS = ["ipv4/ip_forward", "ipv6/conf/all/forwarding", "ipv4/fib_multipath_hash_policy"]


def test_sigterm_withdraws_and_cleans_up(network):
    a, b = network.line(2)
    before = [a.sysctl(key) for key in SYSCTLS]
    start(a, b, timers={"hello": "500ms", "multiplier": 100})  # no timeout can explain it
    a.stop()
    assert (a.routes(), a.show("nexthop")) == ({}, [])
    assert [a.sysctl(key) for key in SYSCTLS] == before
    assert not a.client.path.exists()
    eventually(lambda: b.routes() == {})


def test_after_kill_9_ours_is_adopted_or_removed_and_the_rest_left_alone(network):
    a, b, c = network.line(3)
    b.ip(
        "route add 10.50.0.0/16 dev eth1 metric 20",
        "nexthop add id 7 dev lo",
        "rule add pref 100 to 10.51.0.0/16 table 9",
    )
    for link in ("eth1", "eth3"):
        b.tc(f"qdisc add dev {link} root handle 1: tbf rate 10mbit burst 5000 limit 50000")

    def untouched():
        qdiscs = [line.split()[1:5] for line in b.run("tc", "qdisc").stdout.splitlines()]
        return b.show("rule"), b.show("route show 10.50.0.0/16"), b.show("nexthop get id 7"), qdiscs

    before, sysctls = untouched(), [b.sysctl(key) for key in SYSCTLS]
    start(a, b, c, timers={"hello": "500ms", "multiplier": 12})
    reserved = a.routerd("reserve", "--src", a.ipv4, "--dst", c.ipv4, "--bandwidth", "1Mbit")
    assert reserved.returncode == 0, reserved.stderr
    assert untouched() != before
    with lossless_stream(b, a):  # the old routes must serve while b outwaits a's slower timers
        b.stop(signal.SIGKILL)
        c.stop()
        b.start(timers={"multiplier": 20})
        eventually(lambda: b.routes().keys() == {a.ipv4, a.ipv6} and untouched() == before)
        wait_until_routed(a, b)
    assert "is down: restarted" in a.log
    b.stop()
    assert [each["id"] for each in b.show("nexthop")] == [7]
    assert [b.sysctl(key) for key in SYSCTLS] == sysctls


def test_a_router_that_stops_beside_a_restarting_one_takes_no_routes_until_that_one_is_back(
    network,
):
    a, b, c = network.line(3)
    start(a, b, c)
    a.stop(signal.SIGUSR1)  # its kernel goes on forwarding to b
    b.stop()
    b.start(timers={"hello": "500ms", "multiplier": 60})  # which make its wait long
    eventually(lambda: b.neighbors() == [(c.ipv4, "eth3")])
    eventually(lambda: b.warns("no new routes"))
    assert b.routes() == {}
    a.start()
    wait_until_routed(a, b, c)
    b.stop()
    assert not list(b.directory.glob("*.state"))


@pytest.mark.parametrize("by_reload", [False, True])
def test_after_a_crash_the_predecessors_slower_timers_are_outwaited(network, by_reload):
    a, b, c = network.line(3)
    slow = {"hello": "1s", "multiplier": 60}
    a.start()
    c.start()
    b.start(timers={"multiplier": 20} if by_reload else slow)
    wait_until_routed(a, b, c)
    b.reload(timers=slow)
    a.process.send_signal(signal.SIGSTOP)  # it will not hear that b has gone
    try:
        b.stop(signal.SIGKILL)
        b.start(timers={})
        eventually(lambda: b.ask()["uptime"] > 3)
        assert b.warns("no new routes")
        assert "no new routes" in b.log
    finally:
        a.process.send_signal(signal.SIGCONT)
    eventually(lambda: not b.warns("no new routes"))
    wait_until_routed(a, b, c)


def test_a_second_daemon_needs_a_table_of_its_own(network):
    a, b, c = network.line(3)
    start(a, b, interfaces=["eth1", "eth2"])
    second = [*ROUTERD, "run", "--interface", "eth3", "--socket", b.directory / "second.sock"]
    refused = b.run(*second, check=False, timeout=30)
    assert refused.returncode == 1
    assert "already running" in refused.stderr
    twin = network.add()
    twin.entered = b.entered
    c.start()
    twin.start(interfaces=["eth3"], metrics="off", kernel={"table": 100, "metric": 77})
    eventually(lambda: b.routes("100").keys() == {c.ipv4, c.ipv6})
    assert {route["metric"] for route in b.routes("100").values()} == {77}
    twin.stop()
    assert b.routes("100") == {}
    assert b.reaches(a)


def test_planned_restarts_lose_no_packet(network):
    a, b, c = nodes = network.line(3)
    for node in nodes:
        node.set_keys(KEY)
    b.configure(state_file="state.json")
    start(a, b, c)
    with lossless_stream(a, c), lossless_stream(c, a):
        assert b.routerd("stop", "--restart").returncode == 0
        b.process.wait(30)
        b.start()
        a.stop(signal.SIGUSR1)
        a.start()
        eventually(lambda: min(a.ask()["uptime"], b.ask()["uptime"]) > 3)  # past the sweep
    assert [node.losses() for node in nodes] == [0, 0, 0]
    c.reload(announce=["10.9.0.0/16"])
    eventually(lambda: "10.9.0.0/16" in a.routes())


def test_a_session_whose_link_went_down_during_the_restart_is_not_continued(network):
    a, b = network.line(2)
    start(a, b)
    b.stop(signal.SIGUSR1)
    a.ip("link set eth2 down")
    eventually(lambda: a.losses() == 1)
    a.ip("link set eth2 up")
    start(b)
    wait_until_routed(a, b)
    assert b.losses() == 0  # a continued session would have ended with the new handshake


def test_a_damaged_or_newer_state_file_means_a_cold_start(network):
    a, b = network.line(2)
    start(a, b, state_file="state.json")
    a.stop(signal.SIGUSR1)
    b.stop()
    cut, newer = a.directory / "state.json", b.directory / "state.json"
    state = json.loads(newer.read_text())
    assert state["version"] == 1
    assert newer.stat().st_mode & 0o077 == 0
    newer.write_text(json.dumps(state | {"version": 2}))
    cut.write_bytes(cut.read_bytes()[:-20])
    start(a, b)
    eventually(lambda: "cold start" in a.log and "cold start" in b.log)


def test_reload_applies_a_good_config_and_refuses_a_bad_one_whole(network):
    a, b = network.line(2)
    start(a, b)
    with lossless_stream(b, a):
        a.configure(announce=[a.ipv4, "10.8.0.0/16"], algorithm="shortest-path")
        a.process.send_signal(signal.SIGHUP)
        eventually(lambda: b.routes().keys() == {a.ipv4, "10.8.0.0/16"})
        assert a.ask()["algorithm"] == "shortest-path"
        a.configure(announce=["10.9.0.0/16"], timers={"helo": "1s"})
        refusal = a.routerd("reload")
        assert refusal.returncode == 2
        assert "did you mean 'hello'" in refusal.stderr
        a.configure(timers={}, kernel={"table": 7})
        a.process.send_signal(signal.SIGHUP)
        eventually(lambda: "cannot change while running" in a.log)
    assert a.ask()["announced"] == [f"{a.ipv4}/32", "10.8.0.0/16"]
    assert (a.losses(), b.losses()) == (0, 0)


def test_a_frozen_daemon_is_routed_around_and_comes_back(network):
    a, b, c, d = nodes = network.line(4)
    join(d, a)
    start(*nodes, timers={})
    b.process.send_signal(signal.SIGSTOP)
    eventually(lambda: b.ipv4 not in a.routes() and b.ipv4 not in c.routes())
    assert a.reaches(c)
    b.process.send_signal(signal.SIGCONT)
    wait_until_routed(*nodes)
    assert b.ask()["late_timers"]


def test_a_stepped_wall_clock_changes_nothing(network):
    """The machine's clock is not ours to step, so the daemon's view of it is."""
    script = """
import signal, sys, time
from routerd.cli import main
real, steps = time.time, [0, 20 * 365 * 86400, -20 * 365 * 86400]
time.time = lambda: real() + steps[0]
time.time_ns = lambda: int(time.time() * 1e9)
signal.signal(signal.SIGUSR2, lambda *_: steps.pop(0))
sys.exit(main())
"""
    a, b = network.line(2)
    for node in (a, b):
        node.set_keys(KEY)
    a.start([ROUTERD[0], "-c", script])
    b.start()
    wait_until_routed(a, b)
    with lossless_stream(a, b):
        for prefix in ("10.8.0.0/16", "10.9.0.0/16"):
            a.process.send_signal(signal.SIGUSR2)
            a.reload(announce=[prefix])
            eventually(lambda prefix=prefix: prefix in b.routes())
    assert len({line[:4] for line in a.log.splitlines()}) == 3  # years
    assert (a.losses(), b.losses()) == (0, 0)
