"""Holding single flows to a next hop, and finding the large ones, judged by real packets."""

import contextlib
import fcntl
import os
import select
import socket
import struct
from collections import Counter
from ipaddress import ip_address, ip_network

import pytest

from protocol.node import Flow
from routerd.kernel import lookups
from routerd.kernel.flow_rules import PRIORITY, FlowRules
from routerd.kernel.flow_sampler import FlowSampler
from routerd.kernel.neighbor_cache import LinkAddresses
from routerd.kernel.nexthops import Hop
from routerd.kernel.source_rules import SourceRules, Way
from tests.namespaces import Namespace
from tests.polling import eventually

pytestmark = pytest.mark.lab

SOURCE, TARGET = {4: "10.2.0.2", 6: "fd02::2"}, {4: "10.1.0.1", 6: "fd01::1"}
FAMILY = {4: socket.AF_INET, 6: socket.AF_INET6}
GATEWAY, MAC = "fe80::1", "02:00:00:00:00:01"
UDP_SEGMENT, TUNSETIFF, TUN_WITHOUT_INFO = 103, 0x400454CA, 0x1001


class Path:
    """A client behind the router, whose ordinary route to the target leaves by link a."""

    def __init__(self, bench, version, undo):
        self.bench, self.version, self.undo = bench, version, undo
        router, self.client = bench.router, undo.enter_context(contextlib.closing(Namespace()))
        self.hops = {name: Hop(bench.link(name).index, GATEWAY) for name in "abc"}
        router.connect("lan", self.client, "lan")
        router.sysctl("ipv4/ip_forward", 1)
        router.sysctl("ipv6/conf/all/forwarding", 1)
        bench.peer.ip(*(f"link set dev {name} address {MAC}" for name in "abc"))
        router.ip(
            "address add 10.2.0.1/24 dev lan",
            "address add fd02::1/64 dev lan nodad",
            *(f"neighbor replace {GATEWAY} dev {name} lladdr {MAC}" for name in "abc"),
            *(f"route add {to} via inet6 {GATEWAY} dev a proto 179" for to in TARGET.values()),
        )
        self.client.ip(
            f"address add {SOURCE[4]}/24 dev lan",
            f"address add {SOURCE[6]}/64 dev lan nodad",
            "route add default via 10.2.0.1",
            "route add default via fd02::1",
        )
        with bench.peer.entered():
            ether_type = socket.htons({4: 0x0800, 6: 0x86DD}[version])
            self.tap = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, ether_type)
        undo.enter_context(self.tap)

    def flow(self, source_port=4000, target_port=5000):
        ends = (ip_address(table[self.version]).packed for table in (SOURCE, TARGET))
        return Flow(*ends, socket.IPPROTO_UDP, source_port, target_port)

    def send(self, flow, data, segment=0, times=1):
        with self.client.socket(FAMILY[self.version]) as sender:
            sender.bind(("", flow.source_port))
            sender.setsockopt(socket.IPPROTO_UDP, UDP_SEGMENT, segment)
            for _ in range(times):
                sender.sendto(data, (TARGET[self.version], flow.target_port))

    def link_of(self, flow):
        """The link on which a packet of the flow arrives."""
        token = os.urandom(8)

        def arrived():
            self.send(flow, token)
            while select.select([self.tap], [], [], 0.05)[0]:
                packet, (name, *_) = self.tap.recvfrom(2000)
                if token in packet:
                    return name
            return None

        return eventually(arrived)

    def state(self):
        router = self.bench.router
        rules = [each for v in (4, 6) for each in router.show(f"-{v} rule show pref {PRIORITY}")]
        routes = [each for v in (4, 6) for each in router.show(f"-{v} route show table all")]
        return rules + router.show("nexthop") + [each for each in routes if "nhid" in each]


@pytest.fixture(params=[4, 6], ids=["ipv4", "ipv6"])
def path(bench, request):
    with contextlib.ExitStack() as undo:
        yield Path(bench, request.param, undo)


@pytest.fixture
def rules(path):
    with contextlib.closing(FlowRules(254)) as made:
        yield made
    assert not made.warnings
    assert not path.state()


def test_a_flow_is_held_moved_and_released_and_no_other_with_it(path, rules):
    held, second, others = path.flow(), path.flow(4002), [path.flow(4001), path.flow(4000, 5001)]
    rules.change({held: path.hops["b"], second: path.hops["b"]})
    assert [path.link_of(flow) for flow in (held, second, *others)] == list("bbaa")
    for name in "cc":
        rules.change({held: path.hops[name]})
        assert [path.link_of(flow) for flow in (held, second)] == list("cb")
    rules.change({held: None, second: None})
    assert [path.link_of(flow) for flow in (held, second)] == list("aa")
    assert not path.state()
    rules.change({held: path.hops["b"], path.flow(65535): path.hops["b"]})  # left for `close`


def test_a_held_flow_and_a_failed_gateways_uplink_keep_their_own_routes(path, rules):
    default = ip_network({4: "0.0.0.0/0", 6: "::/0"}[path.version])
    own, held = path.flow(), path.flow(4001)
    uplink = lookups.KernelRoute(
        default, 254, 4, lookups.UNICAST, 0, path.hops["c"].ifindex, GATEWAY, 0, None, 0
    )
    path.bench.router.ip(f"route delete {TARGET[path.version]}")
    path.bench.router.ip(f"route add {default} via inet6 {GATEWAY} dev a proto 179")
    SourceRules(254).set({0: Way((ip_address(own.source),), default, uplink)})
    rules.change({held: path.hops["b"]})
    assert [path.link_of(flow) for flow in (own, held)] == list("cb")


def test_a_held_flow_falls_back_without_carrier_and_its_hop_can_be_used_again(bench, path, rules):
    held, later = path.flow(), path.flow(4001)
    rules.change({held: path.hops["b"]})
    bench.peer.ip("link set dev b down")
    assert path.link_of(held) == "a"
    rules.change({later: path.hops["b"]})
    assert path.link_of(later) == "a"
    bench.peer.ip("link set dev b up")
    eventually(lambda: bench.router.show("link show dev b")[0]["operstate"] == "UP")
    bench.router.ip(f"neighbor replace {GATEWAY} dev b lladdr {MAC}")
    rules.change({later: path.hops["b"]})
    assert path.link_of(later) == "b"


@pytest.mark.parametrize("table", [254, 7])
def test_a_flow_that_an_operator_routes_is_not_held(bench, path, rules, table):
    bench.router.ip(f"route replace {TARGET[path.version]} via inet6 {GATEWAY} dev c table {table}")
    bench.router.run("ip", f"-{path.version}", "rule", "add", "pref", "30000", "table", "7")
    rules.change({path.flow(): path.hops["b"]})
    assert path.link_of(path.flow()) == "c"


def test_what_a_dead_daemon_left_is_removed_and_a_live_ones_is_not(bench, path):
    flows = [path.flow(port) for port in (4000, 4001, 4002)]
    with contextlib.closing(FlowRules(254)) as dead, contextlib.closing(FlowRules(100)) as live:
        dead.change({flows[0]: path.hops["b"], flows[1]: path.hops["c"]})
        # As if it had died between a rule and its nexthop object.
        bench.router.run("ip", f"-{path.version}", "rule", "del", "sport", "4001")
        live.change({flows[2]: path.hops["c"]})
        assert [path.link_of(flow) for flow in flows] == list("bac")
        FlowRules(254).close()
        assert [path.link_of(flow) for flow in flows] == list("aac")
        live.change({flows[2]: None})
        assert not path.state()


@pytest.mark.parametrize("kind", ["ethernet", "gso", "tun"])
def test_the_sampler_finds_a_large_flow_among_small_ones(bench, path, kind):
    index, neighbor = path.hops["a"].ifindex, (GATEWAY,)
    if kind == "tun":
        tun = path.undo.enter_context(open("/dev/net/tun", "r+b", buffering=0))  # noqa: SIM115
        fcntl.ioctl(tun, TUNSETIFF, struct.pack("16sH", b"t", TUN_WITHOUT_INFO))
        bench.router.ip("link set dev t up", f"route replace {TARGET[path.version]} dev t")
        index, neighbor = bench.router.index("t"), ()
    else:
        path.link_of(path.flow())  # the client has found its router
    sampler, large, sizes = bench.call(FlowSampler, LinkAddresses()), path.flow(), Counter()
    bench.until(lambda: index in sampler.read({index: 5000}))
    for number in range(20):
        if kind == "gso":
            path.send(large, bytes(50_000), segment=1000, times=2)
        else:
            path.send(large, bytes(1000), times=100)
        path.send(path.flow(4001 + number), bytes(200), times=20)
        path.send(path.flow(4100), bytes(3000))  # fragments, which no rule could hold
        sizes.update(sampler.read({index: 5000})[index])
    sampler.close()
    bench.spin()
    assert sizes.pop((neighbor, large)) == pytest.approx(2.1e6, rel=0.25)
    small = {flow: size for (_, flow), size in sizes.items() if flow.target == large.target}
    assert small.keys() <= {path.flow(4001 + number) for number in range(20)}
    assert 0 < sum(small.values()) < 250_000
    assert not sampler.warnings
