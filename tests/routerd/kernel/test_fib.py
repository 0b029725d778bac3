"""The Fib against a real kernel, observed with iproute2 and with packets."""

import socket
from collections import Counter
from dataclasses import replace
from ipaddress import ip_address, ip_network

import pytest

from protocol.wire.prefixes import pack
from routerd.kernel import netlink
from routerd.kernel.fib import Fib, Hop
from routerd.kernel.nexthops import id_range
from routerd.kernel.sysctl import Sysctls

pytestmark = pytest.mark.lab

V4, V6 = ip_network("10.1.0.0/16"), ip_network("fd01::/64")


@pytest.fixture
def new_fib(bench):
    made = []

    def new(table=254, metric=20):
        made.append(bench.call(Fib, table, metric, bench.monitor.links, 127, lambda _: None))
        bench.on_change = made[-1].reconcile
        return made[-1]

    yield new
    for fib in made:
        fib.close(keep=True)


@pytest.fixture
def fib(new_fib):
    return new_fib()


@pytest.fixture
def hops(bench):
    return [Hop(bench.link(name).index, "fe80::1") for name in "abc"]


def routes(bench, prefix=None, table=254):
    versions = [prefix.version] if prefix else [4, 6]
    return [
        route
        for version in versions
        for route in bench.router.show(f"-{version} route show table all proto 179 {prefix or ''}")
        if route.get("table", "254") == str(table)
    ]


def buckets(bench, prefix, table=254):
    """The owner of each bucket: an interface, "anchor" or "blackhole"."""
    found = routes(bench, prefix, table)
    if len(found) != 1:
        return []
    names = {
        each["id"]: "anchor" if each.get("gateway", "").endswith("53b3") else each.get("dev")
        for each in bench.router.show("nexthop")
    }
    listed = bench.router.show(f"nexthop bucket show id {found[0]['nhid']}")
    return [names[each["bucket"]["nhid"]] or "blackhole" for each in listed]


def shares(bench, prefix, table=254):
    return Counter(buckets(bench, prefix, table))


def route(fib, destination, next_hops, *prefixes, backup=None):
    fib.set_next_hops(destination, next_hops, backup)
    for prefix in prefixes:
        fib.set_prefix(prefix, destination)


def test_packets_follow_the_weights(bench, fib, hops):
    Sysctls(1, manage=True).apply("abc")
    bench.router.ip(
        "address add 10.0.0.1/32 dev lo",
        *(f"neighbor add fe80::1 lladdr 02:00:00:00:00:01 dev {name}" for name in "ab"),
    )
    route(fib, 1, {hops[0]: 0.75, hops[1]: 0.25}, V4)
    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        for port in range(1000, 3000):
            sender.sendto(b"", ("10.1.0.1", port))
    sent = {x["ifname"]: x["stats64"]["tx"]["packets"] for x in bench.router.show("-s link")}
    assert sent["a"] == pytest.approx(1500, abs=120)
    assert sent["b"] == pytest.approx(500, abs=120)


@pytest.mark.parametrize(
    ("more", "contested", "cost"), [(0, False, 4), (0, True, 6), (100, False, 1)]
)
def test_new_weights_move_only_the_buckets_that_must_move(bench, fib, hops, more, contested, cost):
    a, b, _ = hops
    fib.is_contested = lambda metric: contested
    fib.set_prefix(V6, 1)
    route(fib, 1, {a: 0.5, b: 0.5}, V4, *(ip_network(f"10.2.{n}.0/24") for n in range(more)))
    bench.until(lambda: len(routes(bench)) == 2 + more)
    before, writes = buckets(bench, V6), fib.writes
    fib.set_next_hops(1, {a: 0.5001, b: 0.4999}, None)
    assert fib.writes == writes
    fib.set_next_hops(1, {a: 0.6, b: 0.4}, None)
    assert fib.writes == writes + cost
    assert len(routes(bench)) == 2 + more
    assert sum("group" in each for each in bench.router.show("nexthop")) == 1
    after = buckets(bench, V4)
    assert Counter(after) == {"a": 76, "b": 51}
    assert sum(old != new for old, new in zip(before, after, strict=True)) == 76 - before.count("a")


def test_a_foreign_route_put_in_front_of_ours_is_not_replaced(bench, fib, hops):
    fib.is_contested = bench.monitor.is_contested
    route(fib, 1, {hops[0]: 1}, V4)
    bench.router.ip(f"route prepend {V4} dev c metric 20 proto static")
    bench.until(lambda: bench.monitor.is_contested(20))
    fib.set_next_hops(1, {hops[1]: 1}, None)
    assert shares(bench, V4) == {"b": 127}
    assert len(bench.router.show(f"route show {V4} proto static")) == 1


def test_the_kernel_moves_to_the_backup_by_itself(bench, fib, hops):
    route(fib, 1, {hops[0]: 1}, V4, backup=hops[1])
    assert shares(bench, V4) == {"a": 127}
    bench.on_change = lambda: None
    bench.peer.ip("link set dev a down")
    bench.until(lambda: shares(bench, V4) == {"b": 127})


def test_a_backup_that_has_taken_over_needs_no_write(bench, fib, hops):
    a, b, c = hops
    route(fib, 1, {a: 1}, V4, backup=b)
    bench.on_change = lambda: None
    bench.peer.ip("link set dev a down")
    bench.until(lambda: not bench.link("a").up and shares(bench, V4) == {"b": 127})
    writes = fib.writes
    fib.set_next_hops(1, {b: 1}, None)
    assert (fib.writes, shares(bench, V4)) == (writes, {"b": 127})
    fib.set_next_hops(1, {b: 3, c: 1}, None)
    assert shares(bench, V4) == {"b": 95, "c": 32}


def test_a_hop_is_removed_if_its_link_is_reported_down_before_the_kernel_acts(bench, fib, hops):
    a, b, _ = hops
    route(fib, 1, {a: 1}, V4, backup=b)
    bench.monitor.links[a.ifindex] = replace(bench.link("a"), up=False)
    fib.set_next_hops(1, {b: 1}, None)
    assert shares(bench, V4) == {"b": 127}


def test_a_few_routes_that_went_with_their_link_are_back_on_return(bench, fib, hops):
    route(fib, 1, {hops[0]: 1}, V4, V6)
    route(fib, 2, {hops[1]: 1}, *ip_network("10.2.0.0/24").subnets(new_prefix=32))
    bench.router.ip("link set dev a down")
    assert not routes(bench, V4)
    fib.set_next_hops(1, {hops[2]: 1}, None)
    assert shares(bench, V4) == shares(bench, V6) == {"c": 127}
    assert fib.errors == 0


@pytest.mark.parametrize("many", [False, True])
def test_many_routes_or_those_under_a_default_outlive_their_link(bench, fib, hops, many):
    a, b, _ = hops
    route(fib, 2, {b: 1})
    route(fib, 1, {a: 1}, *(V4.subnets(new_prefix=22) if many else [ip_network("::/0")]))
    route(fib, 1, {a: 1}, V4, V6, backup=Hop(a.ifindex, "fe80::2"))
    bench.spin(0.1)
    bench.until(lambda: shares(bench, V4) == shares(bench, V6) == {"a": 127})
    bench.on_change = lambda: None
    bench.peer.ip("link set dev a down")
    bench.until(lambda: shares(bench, V6) == {"anchor": 127})
    fib.reconcile()
    bench.until(lambda: shares(bench, V4) == {"blackhole": 127})


def test_a_refused_member_is_left_out_and_comes_back(bench, fib, hops):
    a, b, c = hops
    route(fib, 1, {a: 1, c: 1}, V4)
    bench.peer.ip("link set dev a down")  # the loop is not running, so the Fib does not know
    fib.set_next_hops(1, {a: 0.7, b: 0.3}, None)
    bench.until(lambda: shares(bench, V4) == {"b": 127})
    bench.peer.ip("link set dev a up")
    bench.until(lambda: shares(bench, V4) == {"a": 89, "b": 38})


def test_a_write_after_an_unnoticed_flap_is_complete_on_return(bench, fib, hops):
    route(fib, 1, {hops[0]: 1}, V4)
    bench.router.ip("link set dev a down", "link set dev a up")
    assert not routes(bench)
    fib.set_next_hops(1, {hops[0]: 3, hops[1]: 1}, None)
    assert shares(bench, V4) == {"a": 95, "b": 32}


@pytest.mark.parametrize(("loopback", "sink"), [("up", "blackhole"), ("down", "anchor")])
def test_no_next_hop_drops_packets(bench, fib, hops, loopback, sink):
    bench.router.ip(f"link set lo {loopback}")
    route(fib, 1, {hops[0]: 1}, V4, V6)
    fib.set_next_hops(1, {}, None)
    assert shares(bench, V4) == shares(bench, V6) == {sink: 127}
    fib.set_next_hops(1, {hops[1]: 1}, None)
    assert shares(bench, V4) == shares(bench, V6) == {"b": 127}


def test_ipv6_routes_use_only_ipv6_gateways(bench, fib, hops):
    old = Hop(hops[1].ifindex, "192.168.7.1")
    route(fib, 1, {hops[0]: 1}, V4, V6)
    fib.set_next_hops(1, {hops[0]: 3, old: 1}, None)
    assert shares(bench, V4) == {"a": 95, "b": 32}
    assert shares(bench, V6) == {"a": 127}
    fib.set_next_hops(1, {old: 1}, None)
    assert shares(bench, V6) == {"blackhole": 127}


def test_only_the_heaviest_of_very_many_hops_are_installed(bench, fib, hops):
    route(fib, 1, {Hop(hops[0].ifindex, f"fe80::{n}"): n for n in range(1, 151)}, V4, V6)
    gateways = {each.get("gateway") for each in bench.router.show("nexthop")} - {None}
    assert gateways == {f"fe80::{n}" for n in range(119, 151)}
    bench.spin()
    assert bench.monitor.overflows == 0


def test_prefixes_move_and_go(bench, fib, hops):
    default4, default6 = ip_network("0.0.0.0/0"), ip_network("::/0")
    route(fib, 1, {hops[0]: 1}, V4, V6, default4, default6)
    route(fib, 2, {hops[1]: 1}, V4, V6)
    assert shares(bench, V4) == shares(bench, V6) == {"b": 127}
    fib.set_prefix(V4, None)
    fib.remove_destination(1)
    assert [each["dst"] for each in routes(bench)] == [str(V6)]
    fib.close(keep=False)
    assert routes(bench) == bench.router.show("nexthop") == []


def test_a_retired_destination_discards_until_its_last_prefix_has_left(bench, fib, hops):
    route(fib, 1, {hops[0]: 1}, V4, V6)
    route(fib, 2, {hops[1]: 1})
    fib.retire(1)
    assert [each.get("type") for each in routes(bench)] == ["blackhole"] * 2
    fib.set_next_hops(1, {hops[2]: 1}, None)  # it is found again before any has left
    assert shares(bench, V4) == shares(bench, V6) == {"c": 127}
    fib.retire(1)
    fib.set_prefixes([(pack(V4), 2), (pack(V6), None)])
    assert shares(bench, V4) == {"b": 127} and not routes(bench, V6)
    assert sum("group" in each for each in bench.router.show("nexthop")) == 1


def test_one_write_moves_thousands_of_prefixes(bench, fib, hops):
    route(fib, 1, {hops[0]: 1}, *V4.subnets(new_prefix=28))
    assert 0 < len(routes(bench)) < 100
    bench.until(lambda: len(routes(bench)) == 4096)
    writes = fib.writes
    fib.set_next_hops(1, {hops[1]: 1}, None)
    assert fib.writes - writes <= 3  # the new gateway, an anchor, and the group
    assert shares(bench, ip_network("10.1.255.240/28")) == {"b": 127}


@pytest.mark.parametrize(
    "damage",
    [
        [f"route del {V4}", f"route del {V6}"],
        ["nexthop flush protocol 179"],
        ["link set dev a down", "link set dev a up"],
        ["route add 10.9.0.0/16 dev a proto 179 metric 7"],
    ],
)
def test_damage_is_repaired(bench, fib, hops, damage):
    route(fib, 1, {hops[0]: 3, hops[1]: 1}, V4, V6)
    bench.spin(0.1)
    bench.router.ip(*damage)
    bench.until(lambda: shares(bench, V4) == shares(bench, V6) == {"a": 95, "b": 32})
    bench.until(lambda: len(routes(bench)) == 2)


def test_reconciling_a_correct_table_writes_nothing(bench, fib, hops):
    route(fib, 1, {hops[0]: 3, hops[1]: 1}, V4, V6, ip_network("::/0"), backup=hops[2])
    route(fib, 2, {Hop(hops[1].ifindex, "192.168.7.1"): 1}, ip_network("0.0.0.0/0"))
    route(fib, 3, {}, ip_network("10.3.0.0/16"), ip_network("fd03::/64"))
    writes = fib.writes
    fib.reconcile()
    bench.spin(0.2)
    assert (fib.writes, fib.errors, bench.events) == (writes, 0, [])


@pytest.mark.parametrize("prefix", [V4, V6])
def test_foreign_routes_and_nexthops_are_left_alone(bench, fib, hops, prefix, caplog):
    taken = id_range(254)[1]
    bench.router.ip(f"route add {prefix} dev c metric 20", f"nexthop add id {taken} dev c")
    route(fib, 1, {hops[0]: 1}, prefix)
    assert f"not installing {prefix}" in caplog.text
    bench.router.ip(f"route del {prefix} dev c metric 20")
    bench.until(lambda: shares(bench, prefix) == {"a": 127})
    bench.router.ip(f"route replace {prefix} dev c metric 20")
    route(fib, 2, {hops[1]: 1}, prefix)
    fib.close(keep=False)
    assert [r["dev"] for r in bench.router.show(f"-{prefix.version} route show {prefix}")] == ["c"]
    assert [each["id"] for each in bench.router.show("nexthop")] == [taken]


def test_the_source_is_an_announced_address_while_we_have_it(bench, fib, hops):
    route(fib, 1, {hops[0]: 1}, V4, V6)
    fib.set_sources(map(ip_address, ["10.7.7.7", "10.0.0.1", "fd00::1"]))
    bench.router.ip("address add 10.0.0.1/32 dev lo", "address add fd00::1/128 dev lo")
    bench.until(lambda: [r.get("prefsrc") for r in routes(bench)] == ["10.0.0.1", "fd00::1"])
    bench.router.ip("address del 10.0.0.1/32 dev lo", "address del fd00::1/128 dev lo")
    bench.until(lambda: [r.get("prefsrc") for r in routes(bench)] == [None, None])


@pytest.mark.parametrize("prefix_first", [True, False])
def test_a_new_run_adopts_without_a_write_and_sweeps_the_rest(bench, new_fib, hops, prefix_first):
    a, b, c = hops
    old = new_fib()
    route(old, 2, {c: 1}, ip_network("10.2.0.0/16"))
    route(old, 1, {b: 1}, V4, V6)
    old.set_next_hops(1, {a: 1, b: 1}, None)
    before = buckets(bench, V4)
    old.close(keep=True)
    new = new_fib()
    new.adopt()
    if prefix_first:
        new.set_prefix(V4, 1)
    route(new, 1, {a: 1, b: 1}, V4, V6)
    new.reconcile()
    bench.spin(0.1)
    assert (new.writes, len(routes(bench))) == (0, 3)
    new.sweep()
    bench.until(lambda: len(bench.router.show("nexthop")) == 3)
    assert len(routes(bench)) == 2
    assert buckets(bench, V4) == before


def test_two_tables_do_not_disturb_each_other(bench, new_fib, hops):
    first, second = new_fib(), new_fib(table=70000, metric=0)
    route(second, 1, {hops[1]: 1}, V4, V6)
    first.adopt()
    route(first, 1, {hops[0]: 1}, V4)
    first.sweep()
    second.reconcile()
    bench.spin(0.1)
    assert shares(bench, V4) == {"a": 127}
    first.close(keep=False)
    assert shares(bench, V4, 70000) == shares(bench, V6, 70000) == {"b": 127}


def test_a_large_reroute_is_announced_if_and_only_if_another_program_listens(bench, fib, hops):
    a, b, c = hops
    mode, modes, send = "ipv4/nexthop_compat_mode", [], fib._kernel.batch
    fib.unless_heard = Sysctls(1, manage=True).unless_heard
    route(fib, 1, {a: 1, b: 1, c: 1}, *V4.subnets(new_prefix=27))
    bench.until(lambda: not fib.is_writing)
    fib._kernel.batch = lambda requests: modes.append(bench.router.sysctl(mode)) or send(requests)
    fib.set_next_hops(1, {a: 1, b: 1}, None)
    assert (modes, bench.router.sysctl(mode)) == (["0"], "1")
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW) as other:
        other.setsockopt(270, 5, 1)  # NETLINK_NO_ENOBUFS: the first few will do
        other.bind((0, 0x40))  # the group of IPv4 routes
        fib.set_next_hops(1, {b: 1, c: 1}, None)
        assert next(netlink.split(other.recv(4096, socket.MSG_DONTWAIT)))[0] == netlink.NEW_ROUTE
    assert modes == ["0", "1"]
    assert all(len(each["nexthops"]) == 2 for each in routes(bench))
