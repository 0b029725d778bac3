"""All that the kernel can hold, against the `redistribute` lists."""

import contextlib

import pytest

from protocol.wire.prefixes import unpack
from routerd.config.loading import Source
from routerd.host import redistribution
from tests.namespaces import Namespace
from tests.polling import eventually

pytestmark = pytest.mark.lab

# A route, the lists that take it, and a word of the reason that any other list gives.
ROUTES = [
    ("0.0.0.0/0 via 10.0.0.2 proto dhcp metric 100", "static kernel", "protocol dhcp"),
    ("10.1.0.0/16 via 10.0.0.2", "static", "protocol boot"),
    ("10.2.0.0/16 via 10.0.0.2 proto bgp", "kernel", "protocol bgp"),
    ("10.3.0.0/16 via 10.0.0.2 proto 77", "kernel", "protocol 77"),
    ("10.4.0.0/16 via 10.0.0.2 table 1042", "static", "protocol"),
    ("10.5.0.0/16 via 10.0.0.2 table 7", "", "table 7"),
    ("10.6.0.0/16 nexthop dev dead nexthop via 10.0.0.2", "static", "protocol"),
    ("10.7.0.0/16 nhid 2", "static", "protocol"),
    ("10.8.0.0/16 dev dead", "", "link is down"),
    ("10.9.0.0/16 tos 0x10 via 10.0.0.2", "", "type of service"),
    ("10.10.0.0/16 via 10.0.0.2", "", "filters.export"),
    ("blackhole 10.11.0.0/16", "static", "protocol"),
    ("unreachable 10.12.0.0/16", "static", "protocol"),
    ("prohibit 10.13.0.0/16", "static", "protocol"),
    ("local 10.14.0.0/16 dev lo", "static", "protocol"),
    ("throw 10.15.0.0/16", "", "type throw"),
    ("unreachable ::/0", "", "type unreachable"),
    ("fd01::/64 via fe80::2 dev live proto ra", "static kernel", "protocol ra"),
    ("fd02::/64 dev live proto ra", "connected kernel", "interface's network"),
    ("fd03::/64 from fd09::/64 dev live", "", "some sources"),
]


@pytest.fixture(scope="module")
def host():
    with contextlib.closing(Namespace()) as host:
        host.connect("live", host, "live2")
        host.connect("dead", host, "dead2")
        host.ip(
            *("link set lo up", "link set dead2 down", "address add 10.0.0.1/24 dev live"),
            "address add 10.0.1.1 peer 10.0.2.2/32 dev live",
            *("nexthop add id 1 via 10.0.0.2 dev live", "nexthop add id 2 group 1"),
            "route add 10.20.0.0/16 dev live proto 179",
            *(f"route add {route}" for route, _, _ in ROUTES),
        )
        eventually(lambda: "linkdown" in host.show("route show 10.8.0.0/16")[0]["flags"])
        yield host


@pytest.mark.parametrize("names", ["static", "kernel", "connected static"])
def test_a_route_inside_a_list_is_taken_or_explained(host, tmp_path, names):
    lines = [f"redistribute.{name} = ['0.0.0.0/0', '::/0']" for name in names.split()]
    lines += ["kernel.table = 1042", "filters.export = ['deny 10.10.0.0/16']"]
    (tmp_path / "config").write_text("\n".join(lines))
    with host.entered():
        found = redistribution.redistributed(Source(tmp_path / "config").load())
    skipped = {str(unpack(prefix)): why.cause for prefix, why in found.skipped.items()}
    expected = {"10.0.2.2/32"} if "connected" in names else set()
    for route, takers, cause in ROUTES:
        prefix = next(word for word in route.split() if "/" in word)
        if set(takers.split()) & set(names.split()):
            expected.add(prefix)
        else:
            assert (cause if takers or "static" in names else "") in skipped[prefix]
    assert {str(unpack(prefix)) for prefix in found.routes} == expected
    warnings = " ".join(redistribution.warnings(found.skipped.items()))
    assert ("10.5.0.0/16: its route is in table 7" in warnings) == ("static" in names)
    assert "10.0.0.0/24" not in warnings
