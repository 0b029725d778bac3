"""Kinds of link crossed with kinds of traffic, all with offloads on and no shaper.

Each kind is the direct link of a triangle. All triangles go through a step side by side, when the
first test asks for it, so the table takes as long as one of its rows.
"""

import contextlib
import functools
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from emulation.lab.keeper import loss
from tests.polling import eventually
from tests.routerd.live import traffic
from tests.routerd.live.machine import Machine
from tests.routerd.live.network import Network, join

pytestmark = pytest.mark.lab

SECONDS = 4  # of each kind of traffic
LEAST_SHOWN = 0.0005  # `routerd show` rounds a loss to 0.1%

# How an end makes its interface eth0 from `wan`, a veth. It is router {n}, and the other is {m}.
PLAIN = "ip link set wan down; ip link set wan name eth0"
UNDERLAY = "ip address add 198.51.100.{n}/24 dev wan"
WIREGUARD = (
    f"{UNDERLAY}; ip address add fe80::{{n}}/64 dev eth0; "
    "wg set eth0 listen-port 5000 private-key <(echo {private}) "
    "peer {public} endpoint 198.51.100.{m}:5000 allowed-ips 0.0.0.0/0,::/0"
)
LINKS = {
    "veth": PLAIN,
    "veth-with-queue": f"{PLAIN}; tc qdisc add dev eth0 root pfifo limit 1000",
    "bridge": "ip link add eth0 type bridge; ip link set wan master eth0",
    "macvlan": "ip link add eth0 link wan type macvlan mode bridge",
    "vxlan": f"{UNDERLAY}; "
    "ip link add eth0 type vxlan id 1 dstport 4789 dev wan remote 198.51.100.{m}",
    "wireguard-go": f"wireguard-go eth0; {WIREGUARD}",
    "lan": PLAIN,  # with a third router on the switch
}
STOCK_KERNEL_LINKS = {
    "vlan": "ip link add eth0 link wan type vlan id 5",
    "bond": "ip link add eth0 type bond; ip link set wan down; ip link set wan master eth0",
    "fq_codel": f"{PLAIN}; tc qdisc add dev eth0 root fq_codel",
    "kernel-wireguard": f"ip link add eth0 type wireguard; {WIREGUARD}",
}
KINDS = [*LINKS, *(pytest.param(k, marks=pytest.mark.stock_kernel) for k in STOCK_KERNEL_LINKS)]

TRAFFIC = {
    "none": lambda a, b: traffic.nothing(),
    "small-packets": lambda a, b: traffic.small_packets(a, b),
    "bulk-tcp": lambda a, b: traffic.bulk_tcp(a, b, b.ipv4),
    "tcp-in-a-tunnel": lambda a, b: traffic.bulk_tcp(a, b, f"192.168.9.{b.number}"),
    "ipv6-at-mtu-1280": lambda a, b: traffic.bulk_tcp(a, b, b.ipv6, segment=1280 - 60),
}


class Triangle:
    """`a` and `b` meet through `detour`, and directly across a switch, where faults happen."""

    def __init__(self, kind, network):
        script = (LINKS | STOCK_KERNEL_LINKS)[kind]
        self.ends = self.a, self.b = [network.add(Machine) for _ in range(2)]
        self.detour, self.switch = network.add(), network.add()
        self.others = [self.detour, *([network.add()] if kind == "lan" else [])]
        self.switch.sysctl("ipv6/conf/default/disable_ipv6", 1)
        self.switch.ip("link add name switch up type bridge mcast_snooping 0")
        for node in (*self.ends, *self.others[1:]):
            node.connect("wan" if node in self.ends else "eth0", self.switch, f"port{node.number}")
            self.switch.ip(f"link set port{node.number} master switch")
            self.switch.tc(f"qdisc add dev port{node.number} clsact")
        keys = {end: wireguard_keys() if "wg" in script else ("", "") for end in self.ends}
        for ours, theirs in (self.ends, self.ends[::-1]):
            n, m = ours.number, theirs.number
            made = script.format(n=n, m=m, private=keys[ours][0], public=keys[theirs][1])
            ours.shell(f"{made}; ip link set eth0 up")
            join(ours, self.detour)
            ours.ip(
                f"link add overlay up mtu 1300 type vxlan id 9 dstport 4790 "
                f"local {ours.ipv4} remote {theirs.ipv4}",
                f"address add 192.168.9.{n}/24 dev overlay",
            )
            if kind == "kernel-wireguard":
                # It states no speed and counts as 1 Gbit/s, so two veths of 10 would be better.
                ours.configure(capacity={f"eth{self.detour.number}": "1Gbit"})
        for node in (*self.ends, *self.others):
            node.start(timers={"multiplier": 20})  # traffic avoids a daemon that waits for the CPU

    def direct_link(self):
        """What each end shows of it. An end that has given up the other shows nothing."""
        return [
            neighbor
            for ours, theirs in (self.ends, self.ends[::-1])
            for neighbor in ours.ask("neighbors")
            if (neighbor["router_id"], neighbor["interface"]) == (theirs.ipv4, "eth0")
        ]

    def forwarded(self, *nodes):
        names = ("IpForwDatagrams", "Ip6OutForwDatagrams")
        return sum(node.counter(name) for node in nodes for name in names)

    def goes_by(self, hops):
        """Whether all of many flows arrive, both ways, after so many routers."""
        return all(traffic.hops(*pair) == {hops} for pair in (self.ends, self.ends[::-1]))

    def wait_until_clean(self):
        def is_clean():
            shown = self.direct_link()
            assert [each["loss"] < LEAST_SHOWN for each in shown] == [True, True], shown
            assert self.goes_by(0), f"traffic avoids the clean link: {shown}"
            # Each step needs the other path, if only to show that it stays unused.
            return all(self.detour.reaches(end) and end.reaches(self.detour) for end in self.ends)

        eventually(is_clean, every=0.5)

    @contextlib.contextmanager
    def losing(self, share):
        def set_loss(chance):
            self.switch.tc(*(loss.command(f"port{e.number}", loss.Loss(chance)) for e in self.ends))

        set_loss(share)
        try:
            yield
        finally:
            set_loss(0.0)

    def stays_clean(self, name):
        self.wait_until_clean()
        first, forwarded = self.direct_link(), self.forwarded(*self.others)
        losses = [end.losses() for end in self.ends]
        with TRAFFIC[name](*self.ends):
            for _ in range(2 * SECONDS):
                time.sleep(0.5)
                shown = self.direct_link()
                assert len(shown) == 2, "a neighbour was given up"
                for before, now in zip(first, shown, strict=True):
                    assert now["loss"] < LEAST_SHOWN, f"false loss: {now}"
                    assert now["capacity"] >= before["capacity"], f"false bottleneck: {now}"
                    assert now["capacity_source"] != "learned", f"false bottleneck: {now}"
        assert self.goes_by(0), "the route changed"
        assert self.forwarded(*self.others) == forwarded, "packets left the direct link"
        assert [end.losses() for end in self.ends] == losses, "a neighbour was given up"

    def survives_a_silent_cut(self):
        self.wait_until_clean()
        with self.losing(1.0):
            eventually(lambda: self.goes_by(1), every=0.5)

    def avoids_loss(self):
        def is_found():
            shown = self.direct_link()
            assert [0.03 < each["loss"] < 0.3 for each in shown] == [True, True], shown
            return True

        self.wait_until_clean()
        with self.losing(0.1), traffic.small_packets(*self.ends):
            eventually(is_found, every=0.5)
            eventually(lambda: self.goes_by(1), every=0.5)
            for _ in range(SECONDS):
                time.sleep(0.5)
                # A LAN's third router is behind the same ports, and its loss may be found later.
                allowed = {1, None} if self.others[1:] else {1}
                for pair in (self.ends, self.ends[::-1]):
                    assert traffic.hops(*pair) <= allowed, "traffic drifted back to the lossy link"


def wireguard_keys():
    private = subprocess.check_output(["wg", "genkey"], text=True).strip()
    return private, subprocess.check_output(["wg", "pubkey"], input=private, text=True).strip()


@pytest.fixture(scope="module")
def step(request):
    """`step(method, *arguments)[kind].result()` raises what that triangle's method raised."""
    ours = [item for item in request.session.items if item.module is request.module]
    with contextlib.ExitStack() as stack:
        triangles = {}
        for kind in dict.fromkeys(item.callspec.params["kind"] for item in ours):
            directory = stack.enter_context(tempfile.TemporaryDirectory(prefix="routerd-test-"))
            network = stack.enter_context(contextlib.closing(Network(Path(directory))))
            triangles[kind] = Triangle(kind, network)
            triangles[kind].detour.ask()  # not all start at once, as that takes much CPU

        @functools.cache
        def take(method, *arguments):
            with ThreadPoolExecutor(len(triangles)) as pool:
                return {k: pool.submit(method, each, *arguments) for k, each in triangles.items()}

        yield take


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("load", TRAFFIC)
def test_a_clean_link_shows_no_fault_and_keeps_its_traffic(step, kind, load):
    step(Triangle.stays_clean, load)[kind].result()


@pytest.mark.parametrize("kind", KINDS)
def test_a_silent_cut_is_routed_around(step, kind):
    step(Triangle.survives_a_silent_cut)[kind].result()


@pytest.mark.parametrize("kind", KINDS)
def test_a_real_loss_is_found_and_avoided(step, kind):
    step(Triangle.avoids_loss)[kind].result()
