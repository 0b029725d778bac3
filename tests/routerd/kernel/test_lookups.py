"""Of the IPv6 routes that share a next hop, Linux's lookup names whichever used it first."""

from contextlib import closing
from ipaddress import ip_address, ip_network

import pytest

from protocol.wire.prefixes import pack
from routerd.circuits import steering
from routerd.config.loading import Kernel
from routerd.host.unused_routes import RouteChecker
from routerd.kernel import flow_rules, lookups
from routerd.kernel.netlink import Netlink

pytestmark = pytest.mark.lab

LAN, HOST = ip_network("fd01::/64"), ip_network("fd00::4/128")


@pytest.fixture
def kernel(bench):
    bench.router.ip("nexthop add id 1 via fe80::1 dev a")
    for group, prefix in enumerate((LAN, HOST), 2):
        bench.router.ip(f"nexthop add id {group} group 1")
        bench.router.ip(f"route add {prefix} nhid {group} proto 179 metric 20")
    with closing(Netlink()) as kernel:
        lookups.lookup(kernel, ip_address("fd01::1"))
        yield kernel


def test_the_route_that_matches_is_named(kernel):
    found = lookups.exact_lookup(kernel, HOST[0])
    assert (found.prefix, found.group) == (HOST, 3)


def test_a_route_counts_as_used_until_another_hides_it(kernel, bench):
    checker, routes = RouteChecker(Kernel(), {}, {}), [(pack(HOST), [])]
    assert checker.unused(routes) == {}
    bench.router.ip(f"route add {HOST} dev b metric 5")
    assert "hidden by" in checker.unused(routes)[pack(HOST)].cause


@pytest.mark.parametrize(
    ("table", "is_hidden"),
    [(steering.FIRST_TABLE + 1, False), (flow_rules.FIRST_TABLE, False), (100, True)],
)
def test_the_table_of_a_circuit_or_a_large_flow_hides_nothing(kernel, bench, table, is_hidden):
    bench.router.ip(f"route add ::/0 via fe80::1 dev b table {table} proto 179")
    bench.router.run("ip", "-6", "rule", "add", "to", str(HOST), "lookup", str(table))
    assert lookups.lookup(kernel, HOST[0]).table == table
    assert bool(RouteChecker(Kernel(), {}, {}).unused([(pack(HOST), [])])) == is_hidden
