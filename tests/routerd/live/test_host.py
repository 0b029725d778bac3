"""Living with the rest of the host: its routes, its settings, its ports."""

import contextlib
import signal
import socket
import struct
import subprocess

import pytest

from tests.polling import eventually
from tests.routerd.live.network import ROUTERD, lossless_stream, start, wait_until_routed

pytestmark = pytest.mark.lab

SOONER_THAN_THE_SAFETY_NET = 15  # seconds


def test_routes_removed_by_hand_or_by_an_unseen_flap_come_back(network):
    a, b = network.line(2)
    a.sysctl("ipv6/conf/eth2/keep_addr_on_down", 1)
    start(a, b)
    eventually(lambda: a.ask()["uptime"] > 2.5)  # or the sweep would do the repair
    for damage in (
        [f"route del {b.ipv4}", f"route del {b.ipv6}"],
        ["nexthop flush protocol 179"],
        ["link set eth2 down", "link set eth2 up"],
    ):
        a.process.send_signal(signal.SIGSTOP)
        a.ip(*damage)
        assert a.routes() == {}
        a.process.send_signal(signal.SIGCONT)
        eventually(lambda: a.reaches(b), timeout=SOONER_THAN_THE_SAFETY_NET)


def test_forwarding_that_is_switched_off_returns_and_a_link_without_arp_is_named(network):
    a, b, c = nodes = network.line(3)
    a.connect("eth9", c, "eth9")
    a.ip("link set eth9 arp off")
    start(*nodes)
    eventually(lambda: a.warns("`ip link set eth9 arp on`"))
    b.sysctl("ipv4/ip_forward", 0)
    eventually(lambda: a.reaches(c), timeout=SOONER_THAN_THE_SAFETY_NET)


def test_a_netlink_overflow_causes_a_resync(network):
    a, b, c = network.line(3)
    b.ip("link set eth3 down")
    c.start()
    start(a, b, timers={"multiplier": 100})
    b.process.send_signal(signal.SIGSTOP)
    b.ip(*(f"route add 11.0.{n >> 8}.{n % 256} dev lo table 9" for n in range(10_000)))
    b.ip(f"route del {a.ipv4}", "link set eth3 up")
    sockets = b.run("cat", "/proc/net/netlink").stdout.splitlines()[1:]
    assert any(int(line.split()[8]) for line in sockets)  # events were dropped
    b.process.send_signal(signal.SIGCONT)
    wait_until_routed(a, b, c)


def test_a_read_only_proc_sys_gives_advice_that_works(network):
    a, b, c = network.line(3)
    b.sysctl("ipv4/ip_forward", 0)
    read_only = 'mount --bind -o ro /proc/sys /proc/sys && exec "$@"'
    b.start(["unshare", "--mount", "sh", "-c", read_only, "sh", *ROUTERD])
    a.start()
    c.start()
    eventually(lambda: c.ipv4 in a.routes() and a.reaches(b))
    assert "Read-only file system): set net.ipv4.ip_forward=1" in b.log
    assert not a.reaches(c, c.ipv4)
    b.run("sysctl", "-w", *(w.split(": set ")[1] for w in b.ask()["warnings"] if ": set " in w))
    wait_until_routed(a, b, c)
    b.reload()
    eventually(lambda: not b.warns(": set "))


def test_ports_in_use_and_stalled_scrapers(network):
    a, b = network.line(2)
    with a.socket(kind=socket.SOCK_STREAM) as occupant:
        occupant.bind(("127.0.0.1", 9464))
        occupant.listen()
        with b.socket(socket.AF_INET6) as another:
            another.bind(("::", 6779))
            a.start()
            b.start()
            eventually(lambda: b.warns("cannot listen on eth1"))
        b.reload()
        wait_until_routed(a, b)
        assert a.warns("cannot serve metrics")
    a.reload()
    assert "routerd_neighbors 1" in a.metrics()
    with contextlib.ExitStack() as stack, lossless_stream(a, b):
        for request in (b"", b"GET /met", b"GET /metrics HTTP/1.0\r\n\r\n") * 10:
            stalled = stack.enter_context(a.socket(kind=socket.SOCK_STREAM))
            stalled.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1)
            stalled.connect(("127.0.0.1", 9464))
            stalled.sendall(request)
        assert "routerd_neighbors 1" in a.metrics()
    assert (a.losses(), b.losses()) == (0, 0)


@pytest.mark.parametrize("routers", [2, 3])
def test_a_duplicate_router_id_is_reported(network, routers):
    first, *_, last = nodes = network.line(routers)
    last.configure(router_id=first.ipv4)
    for node in nodes:
        node.start()
    eventually(lambda: f"duplicate router id {first.ipv4}" in first.log + last.log)


def test_a_prefix_withdrawn_under_a_default_route_does_not_loop(network):
    a, b, c = nodes = network.line(3)
    a.configure(announce=[a.ipv4, a.ipv6, "0.0.0.0/0"])
    c.configure(announce=[c.ipv4, c.ipv6, "10.9.0.0/16"])
    c.ip("address add 10.9.0.1/16 dev lo")
    start(*nodes)
    eventually(lambda: a.reaches(c, "10.9.0.1") and "default" in c.routes())
    with a.entered():
        pings = subprocess.Popen(
            ["ping", "-qi0.002", "-w60", "10.9.0.1"], stdout=subprocess.DEVNULL
        )
    try:
        c.reload(announce=[c.ipv4, c.ipv6])
        eventually(lambda: "10.9.0.0/16" not in a.routes() | b.routes())
    finally:
        pings.kill()
        pings.wait()
    assert not a.reaches(c, "10.9.0.1")
    assert [node.counter("IpInHdrErrors") for node in nodes] == [0, 0, 0]  # TTL expiries


def test_connected_static_and_kernel_routes_are_announced_through_a_filter(network):
    a, b = network.line(2)
    host = network.add()
    b.connect("lan", host, "lan")
    b.ip("address add 192.168.5.1/24 dev lan", "address add 172.16.0.1/24 dev lan")
    host.ip("address add 192.168.5.2/24 dev lan", "route add default via 192.168.5.1")
    covering = {"connected": ["192.168.0.0/16"], "static": ["10.0.0.0/8"], "kernel": ["11.0.0.0/8"]}
    b.configure(redistribute=covering)
    start(a, b)
    eventually(lambda: a.reaches(host, "192.168.5.2") and host.reaches(a, a.ipv4))
    b.ip(
        f"route add {host.ipv4} via 192.168.5.2",
        "route add 11.1.0.0/16 via 192.168.5.2 proto bgp",
        "route add 11.2.0.0/16 via 192.168.5.2 proto static",
    )
    wanted = {b.ipv4, b.ipv6, "192.168.5.0/24", host.ipv4, "11.1.0.0/16"}
    eventually(lambda: a.routes().keys() == wanted)
    assert a.reaches(host, host.ipv4)
    b.ip("link set lan down")
    eventually(lambda: a.routes().keys() == {b.ipv4, b.ipv6})


def test_an_advertised_default_route_survives_the_start_and_the_stop(network):
    a, provider = network.add(), network.add()
    a.connect("wan", provider, "wan")
    a.ip("address add fd01::1/64 dev wan")
    provider.ip("address add fd01::2/64 dev wan")
    provider.sysctl("ipv6/conf/all/forwarding", 1)

    def advertise():
        with provider.entered(), socket.socket(socket.AF_INET6, socket.SOCK_RAW, 58) as sock:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, 255)
            message = struct.pack("!BxxxBxH8x", 134, 64, 1800)
            with contextlib.suppress(OSError):  # it has no link-local address yet
                sock.sendto(message, ("ff02::1", 0, 0, socket.if_nametoindex("wan")))
        return a.reaches(provider, provider.ipv6)

    eventually(advertise)
    a.start()
    a.ask()
    assert a.sysctl("ipv6/conf/wan/forwarding") == "1"
    assert a.reaches(provider, provider.ipv6)
    a.stop()
    assert a.reaches(provider, provider.ipv6)
    assert a.sysctl("ipv6/conf/wan/accept_ra") == "1"


def test_a_second_port_on_a_lan_is_a_spare_and_no_duplicate(network):
    a, b, switch = network.add(), network.add(), network.add()
    switch.ip("link add lan up type bridge")
    for node, name in ((a, "etha"), (a, "ethb"), (b, "ethc")):
        node.connect(name, switch, name)
        switch.ip(f"link set {name} master lan")
    start(a, b, timers={"multiplier": 10})
    eventually(lambda: "that address is ignored while the first works" in b.log)
    ((_, used),) = eventually(lambda: len(found := a.neighbors()) == 1 and found)
    switch.ip(f"link set {used} down")
    wait_until_routed(a, b)
    assert "duplicate" not in a.log + b.log
