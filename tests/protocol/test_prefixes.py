"""Announcing, withdrawing and refusing prefixes."""

from dataclasses import replace
from ipaddress import ip_address, ip_network

import pytest

from protocol.ids import NOWHERE
from protocol.settings import Limits
from protocol.shared.filters import Filter
from protocol.wire.codec import decode_blocks, decode_header
from protocol.wire.messages import INFINITY, Page, Route
from protocol.wire.prefixes import pack, pack_page, unpack, unpack_page
from tests.protocol.wire_pair import Tapped


def prefix(text):
    return pack(ip_network(text))


def announce(sim, name, *texts):
    with sim.acting(name) as router:
        router.announce([prefix(f"{sim.address(name)}/32"), *map(prefix, texts)])


def ends(sim, name, address, visited=()):
    """Where packets from a router end up, by the longest match in each table."""
    assert name not in visited, f"a loop: {visited}"
    host, address = sim.hosts[name], ip_address(address)
    if host.router.locate(address) == host.id:
        return {name}
    matching = [each for each in host.prefixes if address in unpack(each)]
    best = max(matching, key=lambda each: each[1], default=None)
    wires = host.forwarding(host.prefixes.get(best, NOWHERE))
    onward = [ends(sim, wire.receiver.name, address, (*visited, name)) for wire in wires]
    return set().union(*onward) or {None}


@pytest.mark.parametrize("text", ["0.0.0.0/0", "::/0", "10.1.128.0/17", "2001:db8::1/128"])
def test_a_prefix_survives_its_wire_form(text):
    assert unpack(prefix(text)) == ip_network(text)
    assert unpack_page(pack_page({prefix(text): True})) == {prefix(text): True}


def test_prefixes_come_and_go_through_loss_repeats_and_reordering():
    sim = Tapped("grid:2x3", loss=0.15, repeats=0.2, jitter=0.03)
    many = [f"10.{n // 200 + 1}.{n % 200}.0/24" for n in range(500)] + ["2001:db8::/32"]
    announce(sim, "r0", *many)
    sim.run(0.1)
    announce(sim, "r0", *many[250:])
    sim.run(15)
    assert set(sim.hosts["r5"].prefixes) >= set(map(prefix, many[250:]))
    assert not set(sim.hosts["r5"].prefixes) & set(map(prefix, many[:250]))


@pytest.mark.parametrize("text", ["192.0.2.0/24", "0.0.0.0/0"])
def test_a_prefix_of_two_routers_goes_to_the_nearer_and_outlives_it(text):
    sim = Tapped("line:6")
    announce(sim, "r0", text)
    announce(sim, "r5", text)
    sim.run(1)
    assert [ends(sim, f"r{n}", "192.0.2.1") for n in range(6)] == [{"r0"}] * 3 + [{"r5"}] * 3
    announce(sim, "r5")
    sim.run(1)
    assert all(ends(sim, name, "192.0.2.1") == {"r0"} for name in sim.hosts)
    announce(sim, "r0")
    sim.run(2.5)
    assert all(prefix(text) not in host.prefixes for host in sim.hosts.values())


@pytest.mark.parametrize("by_failure", [False, True])
def test_a_prefix_that_goes_from_under_a_default_route_never_loops(by_failure):
    sim = Tapped("line:5", jitter=0.02)
    announce(sim, "r0", "0.0.0.0/0")
    announce(sim, "r4", "192.0.2.0/24")
    sim.run(2)
    assert ends(sim, "r1", "192.0.2.1") == {"r4"}
    sim.after_event = lambda _: [ends(sim, name, "192.0.2.1") for name in sim.hosts]
    sim.link_down("r3", "r4") if by_failure else announce(sim, "r4")
    sim.run(3)
    assert ends(sim, "r3", "192.0.2.1") == {"r0"}


def test_a_router_that_is_gone_leaves_every_table_without_counting_up():
    sim = Tapped("grid:4x4")
    sim.recorded.clear()
    sim.link_down("r0", "r1")
    sim.link_down("r0", "r4")
    sim.run(0.1)
    assert not any(router.installed(sim.ids["r0"]) for router in sim.routers.values())
    sim.run(3)
    assert not any(sim.ids["r0"] in sim.routers[f"r{n}"].routes.guards for n in range(1, 16))
    datagrams = [datagram.data for *_, datagram in sim.recorded]
    said = [each for data in datagrams for each in decode_blocks(data, decode_header(data)[1])]
    distances = {each.distance for each in said if isinstance(each, Route)}
    assert max(distances - {INFINITY}) < len(sim.routers)


def test_a_partition_heals_after_its_prefixes_were_forgotten():
    sim = Tapped("line:4", hello=1.0)
    sim.link_down("r1", "r2")
    sim.run(70)
    assert len(sim.routers["r0"].prefixes.pages.stored) == 2
    sim.link_up("r1", "r2")
    sim.run(2)
    assert not sim.unreachable_pairs()


def test_what_a_dead_process_announced_goes_when_its_successor_speaks():
    sim = Tapped()
    for _ in range(3):
        announce(sim, "r0", *(f"10.1.{n}.0/24" for n in range(50)))
        sim.run(1)
        assert len(sim.hosts["r2"].prefixes) == 52
        sim.kill("r0")
        sim.restart("r0")
        sim.run(3)
        assert len(sim.hosts["r2"].prefixes) == 2
    assert ("r0", "duplicate_id") not in sim.notices


@pytest.mark.parametrize("twin", ["r1", "r2"])
def test_a_duplicate_router_id_is_reported(twin):
    sim = Tapped()
    sim.kill(twin)
    sim.hosts[twin].__class__ = type("Twin", (type(sim.hosts[twin]),), {"link_local": "fe80::7"})
    sim.hosts[twin].id = sim.ids["r0"]
    sim.restart(twin)
    sim.run(10)
    assert "duplicate router id 10.0.0.1" in sim.notices["r0", "duplicate_id"].text


@pytest.mark.parametrize(
    "data",
    [
        bytes([4, 23, 10, 1, 1]),  # host bits
        prefix("127.0.0.0/8"),
        prefix("224.0.0.0/24"),
        prefix("ff02::/16"),
        prefix("fe80::/64"),
        bytes([4, 33, 1, 1, 1, 1, 0]),
        bytes([5, 0]),
        bytes([4, 24, 10]),
    ],
)
def test_nonsense_is_counted_and_never_passed_on(data):
    sim = Tapped()
    sim.say("r0", "r1", Page(sim.ids["r0"], 7, 1, prefix("10.9.0.0/16") + data))
    sim.run(1)
    assert sim.counters("r1").dropped == {"nonsense": 1}
    assert not sim.counters("r2").dropped
    assert len(sim.hosts["r1"].prefixes) == len(sim.hosts["r2"].prefixes) == 2


def test_prefixes_and_routers_beyond_the_limits_are_refused_and_the_rest_stay():
    sim = Tapped(limits=Limits(routers=10, prefixes=100))
    announce(sim, "r0", *(f"10.1.{n}.0/24" for n in range(250)))
    sim.say("r0", "r1", *(Route(n, 1, 1, 1, 0, 0) for n in range(1, 500)))
    sim.run(1)
    assert 80 < len(sim.hosts["r1"].prefixes) <= 100
    assert len(sim.routers["r1"].routes.guards) == 10
    assert {("r1", "prefix_limit"), ("r1", "router_limit")} <= set(sim.notices)
    assert not sim.unreachable_pairs()


def test_an_import_filter_takes_effect_on_reload_and_its_first_match_wins():
    sim = Tapped()
    announce(sim, "r0", "10.9.1.0/24", "10.9.2.0/24")
    sim.run(1)
    rules = (True, prefix("10.9.1.0/24")), (False, prefix("10.9.0.0/16"))
    with sim.acting("r2") as router:
        router.configure(replace(router.context.settings, imports=Filter(rules)))
    assert prefix("10.9.1.0/24") in sim.hosts["r2"].prefixes
    assert prefix("10.9.2.0/24") not in sim.hosts["r2"].prefixes


def test_prefixes_return_after_a_partition_during_which_a_router_restarted():
    sim = Tapped("line:4", hello=1.0)
    sim.link_down("r0", "r1")
    sim.run(45)
    sim.restart("r2")
    sim.run(22)
    sim.link_up("r0", "r1")
    sim.run(3)
    assert not sim.unreachable_pairs()


def test_an_origin_that_withdraws_a_shared_prefix_does_not_bounce_its_packets():
    sim = Tapped()
    announce(sim, "r0", "0.0.0.0/0")
    announce(sim, "r2", "0.0.0.0/0")
    sim.run(2)
    sim.after_event = lambda _: [ends(sim, name, "192.0.2.1") for name in sim.hosts]
    announce(sim, "r0")
    sim.run(0.2)
    assert ends(sim, "r0", "192.0.2.1") == {"r2"}


def test_refused_prefixes_come_when_the_limit_is_raised():
    sim = Tapped(limits=Limits(prefixes=50))
    announce(sim, "r0", *(f"10.1.{n}.0/24" for n in range(100)))
    sim.run(1)
    with sim.acting("r1") as router:
        router.configure(replace(router.context.settings, limits=Limits()))
    sim.run(2)
    assert len(sim.hosts["r1"].prefixes) == 102
