"""Unshaped links, offloads and shared LANs: they are what they claim, and faults work on them."""

import contextlib
import json
import socket

import pytest

from emulation.cli import main
from emulation.errors import InputError
from emulation.lab import Lab
from emulation.lab.peers import daemon_named
from emulation.paths import trace
from emulation.topology import Link, Topology
from emulation.topology.options import configure
from emulation.traffic import UdpLoad
from tests.polling import eventually
from tests.programs import require

pytestmark = pytest.mark.lab

UDP_SEGMENT, UDP_GRO = 103, 104
SEGMENT, SEGMENTS = 1000, 20

# a, b and c share the switch s. Beside it, a reaches b through d.
CAMPUS = Topology(
    "campus",
    ("a", "b", "c", "d"),
    (*(Link(name, "s") for name in "abc"), Link("a", "d"), Link("d", "b")),
    switches=("s",),
)


@contextlib.contextmanager
def pair(**kind):
    with Lab(Topology("pair", ("a", "b"), (Link("a", "b", **kind),)), start=False) as lab:
        for end, other in (lab.ends, lab.ends[::-1]):
            route = (
                f"ip route add {lab.address(other.router)} via inet6 {other.link_local} dev eth0"
            )
            lab.exec(end.router, route.split(), check=True)
        eventually(lambda: not lab.unreachable_pairs())
        yield lab


def arrivals(lab, packets=1):
    """The sizes of what arrives of packets that are sent as many segments each."""
    with lab.socket("a") as sender, lab.socket("b") as receiver:
        receiver.bind((lab.address("b"), 0))
        receiver.setsockopt(socket.IPPROTO_UDP, UDP_GRO, 1)  # or it would split them itself
        receiver.settimeout(0.5)
        sender.setsockopt(socket.IPPROTO_UDP, UDP_SEGMENT, SEGMENT)
        for _ in range(packets):
            sender.sendto(bytes(SEGMENT * SEGMENTS), receiver.getsockname())
        sizes = []
        with contextlib.suppress(TimeoutError):
            while True:
                sizes.append(len(receiver.recv(1 << 16)))
        return sizes


def root_qdisc(lab):
    return json.loads(lab.exec("a", ["tc", "-json", "qdisc", "show", "dev", "eth0"]).stdout)[0][
        "kind"
    ]


@pytest.mark.parametrize("kernel", ["this", pytest.param("stock", marks=pytest.mark.stock_kernel)])
def test_offloads_cross_a_clean_link_and_faults_hit_single_frames(kernel):
    """Delay comes from netem on a stock kernel, and from the relay on one without it."""
    with pair(unshaped=True, offloads=True) as lab:
        assert root_qdisc(lab) == "noqueue"
        before = lab.link_counters()[0][0].bytes
        assert arrivals(lab) == [SEGMENT * SEGMENTS]
        assert 0 < lab.link_counters()[0][0].bytes - before - SEGMENT * SEGMENTS < 1000

        for harmless in ({"delay": 0.01}, {"drop_over": 1100}):
            lab.degrade("a", "b", **harmless)
            assert arrivals(lab) == [SEGMENT] * SEGMENTS
            lab.link_up("a", "b")
        lab.degrade("a", "b", loss=0.5, rate=1e8)
        assert root_qdisc(lab) == "htb"
        sizes = arrivals(lab, packets=4)
        assert set(sizes) == {SEGMENT}
        assert 15 < len(sizes) < 65
        lab.blackhole("a", "b")
        assert arrivals(lab) == []

        lab.link_up("a", "b")
        assert root_qdisc(lab) == "noqueue"
        assert arrivals(lab) == [SEGMENT * SEGMENTS]


@pytest.mark.parametrize("daemon", ["adaptive", "bird", "babeld"])
def test_routers_on_a_lan_are_neighbours_and_route_around_a_dead_port(daemon, capsys):
    if daemon != "adaptive":
        require(daemon)
    topology = configure(CAMPUS, unshaped=True, offloads=True)

    def paths(source, target):
        assert not lab.unreachable_pairs(pairs=[(source, target)])
        return {"".join(path.routers) for path in trace(lab.next_hops, source, target).paths}

    with Lab(topology, daemon=daemon_named(daemon, topology, hello=0.1)) as lab:
        lab.wait_until_routed()
        assert [interface.name for interface in lab.interfaces("c")] == ["eth0"]
        eventually(lambda: (paths("c", "a"), paths("c", "b")) == ({"ca"}, {"cb"}))
        lab.blackhole("b", "s")
        eventually(lambda: paths("c", "b") == {"cadb"})
        assert main(["link", "down", "c", "s", "--lab", lab.name]) == 0
        assert "c - s: down, offloads, unshaped" in capsys.readouterr().out
        lab.wait_until_routed()
        assert ("c", "a") in lab.unreachable_pairs()
        with pytest.raises(InputError, match="no link joins a and b; a is linked to: d, s"):
            lab.link_down("a", "b")


def test_a_switch_port_is_a_bottleneck_for_all_who_send_to_it():
    topology = configure(CAMPUS, rate="2Mbit")
    with Lab(topology, "shortest-path", {"timers": {"multiplier": 40}}) as lab:
        lab.wait_until_routed()
        with UdpLoad(lab, {("a", "c"): 1.8e6, ("b", "c"): 1.8e6}, flows=20):
            eventually(lambda: lab.link_counters()[2][1].drops > 100)
        assert [lab.link_counters()[link][0].drops < 20 for link in (0, 1)] == [True, True]
