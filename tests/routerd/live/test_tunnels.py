"""Tunnels as people set them up, with wireguard-go and with the kernel's WireGuard."""

import signal
import subprocess

import pytest

from tests.polling import eventually
from tests.routerd.live.machine import Machine, examples, wait_for_flows
from tests.routerd.live.network import lossless_stream, start, wait_until_routed

pytestmark = pytest.mark.lab

MESH = "A WireGuard mesh"
KERNEL = pytest.param("kernel", id="kernel-wireguard", marks=pytest.mark.stock_kernel)


@pytest.fixture(params=["wireguard-go", KERNEL])
def sites(request, network):
    """Three machines that reach each other's 198.51.N.2 by default routes, through a provider."""
    machines, provider = [network.add(Machine) for _ in range(3)], network.add()
    provider.sysctl("ipv4/ip_forward", 1)
    for each in machines:
        n = each.number
        each.connect("wan", provider, f"to{n}")
        provider.ip(f"address add 198.51.{n}.1/24 dev to{n}")
        each.ip(f"address add 198.51.{n}.2/24 dev wan", f"route add default via 198.51.{n}.1")
        each.sysctl("ipv6/conf/default/addr_gen_mode", 1)  # no link-local, as in the kernel's
        each.private = subprocess.check_output(["wg", "genkey"], text=True).strip()
        each.public = each.run("wg", "pubkey", input=each.private).stdout.strip()
        each.creates = "ip link add wg0 type wireguard" if request.param == "kernel" else None
    return machines


def wireguard(machine, addresses, peers):
    """`peers` gives each one's AllowedIPs."""
    lines = [
        machine.creates or "wireguard-go wg0",
        f"wg set wg0 listen-port 5000 private-key <(echo {machine.private})",
        *(f"ip address add {address} dev wg0" for address in addresses),
        "ip link set wg0 up",
        *(
            f"wg set wg0 peer {p.public} endpoint 198.51.{p.number}.2:5000 allowed-ips {allowed}"
            for p, allowed in peers.items()
        ),
    ]
    machine.shell("\n".join(lines))


def test_the_mesh_of_the_how_to_carries_both_families_and_its_own_endpoints_network(sites):
    (template,), (command,) = examples(MESH, "ini"), examples(MESH, "sh")
    a, b, c = sites
    for ours, theirs in ((a, b), (b, a), (b, c), (c, b)):
        text, name = template, f"wg-{theirs.number}"
        for blank, value in {
            "OUR_PRIVATE_KEY": ours.private,
            "OUR_PORT": 5000 + theirs.number,
            "THEIR_PUBLIC_KEY": theirs.public,
            "THEIR_ADDRESS": f"198.51.{theirs.number}.2",
            "THEIR_PORT": 5000 + ours.number,
        }.items():
            text = text.replace(blank, str(value))
        (ours.directory / f"{name}.conf").write_text(text)
        ours.shell(command.replace("wg-b", name))
    b.ip("address add 198.51.2.77/32 dev lo")
    b.configure(announce=[b.ipv4, b.ipv6, "198.51.2.0/24"])
    start(*sites, **examples(MESH, "toml")[0])
    wait_for_flows(a, c)
    wait_for_flows(a, b, "198.51.2.77")
    assert a.show("route get 198.51.2.2")[0]["dev"] == "wan"
    assert a.show("route get 198.51.2.77")[0]["dev"] == "wg-2"
    assert [each.losses() for each in sites] == [0, 0, 0]


def test_a_hub_finds_its_spokes_and_says_what_allowed_ips_stop(sites):
    hub, *spokes = sites
    own = {s: f"10.9.0.{s.number},{s.ipv4},{s.ipv6}" for s in spokes}
    wireguard(hub, ["10.9.0.1/24"], own)
    for spoke in spokes:
        wireguard(spoke, [f"10.9.0.{spoke.number}/24"], {hub: "10.0.0.0/8,fd00::/8"})
    start(*sites, interfaces=["wg0"])
    spokes[0].reload(announce=[spokes[0].ipv4, "192.168.2.0/24"])
    eventually(lambda: hub.warns("192.168.2.0/24 is not used: the AllowedIPs of the peer 10.9.0.2"))
    hub.run("nft", "table inet t { chain c { type filter hook forward priority 0; drop; }; }")
    eventually(lambda: hub.warns("forwards nothing from wg0 to wg0"))


@pytest.mark.parametrize(
    ("addresses", "allowed", "family"),
    [("10.9.0.{}/24", "10.0.0.0/8", "ipv4"), ("fd09::{}/64", "::/0", "ipv6")],
)
def test_a_tunnel_of_one_family_needs_no_multicast_or_link_local(sites, addresses, allowed, family):
    a, b, _ = sites
    for ours, theirs in ((a, b), (b, a)):
        wireguard(ours, [addresses.format(ours.number)], {theirs: allowed})
        ours.start(interfaces=["wg0"])
    wait_for_flows(a, b, getattr(b, family))
    eventually(lambda: a.warns("no path to router 10.0.0.2") and a.warns(" carries IPv"))


def test_configured_neighbors_serve_where_multicast_is_lost(network):
    hub, *spokes = nodes = [network.add() for _ in range(3)]
    hub.ip("link add wg0 up type bridge", "address add 10.9.0.1/24 dev wg0")
    for spoke in spokes:
        hub.connect(f"port{spoke.number}", spoke, "wg0")
        hub.ip(f"link set port{spoke.number} master wg0")
        spoke.ip(f"address add 10.9.0.{spoke.number}/24 dev wg0")
    for node in nodes:
        node.run("nft", "table inet t { chain c { type filter hook input priority 0; }; }")
        node.run("nft", "add rule inet t c meta pkttype multicast udp dport 6779 drop")
        node.start(interfaces=["wg0"], announce=[node.ipv4])
    hub.ask()
    hub.reload(neighbors=["10.9.0.9"], interfaces=["wg0", "port2"])
    eventually(lambda: hub.warns("port2 is not used: it is a port of wg0"))
    assert not hub.neighbors()
    hub.reload(**examples(MESH, "toml")[1])
    wait_for_flows(*spokes, spokes[1].ipv4)


def test_a_pinned_endpoint_follows_its_uplink_outlives_a_crash_and_goes_at_the_end(network):
    def pins():
        return [(r["dst"], r["gateway"]) for r in a.show("-6 route show proto 180")]

    a, b = network.add(), network.add()
    a.connect("wan", b, "wan")
    for ours, theirs in ((a, b), (b, a)):
        n, m = ours.number, theirs.number
        ours.ip(
            f"address add fd01::{n}/64 dev wan",
            f"address add fd01::1{n}/64 dev wan",
            f"address add 2001:db8:{n}::1/128 dev lo",
            f"route add ::/0 via fd01::{m}",
            f"link add tun up type vxlan id 1 local 2001:db8:{n}::1 remote 2001:db8:{m}::1",
        )
    b.configure(announce=[b.ipv4, b.ipv6, "::/0"])
    start(a, b, interfaces=["tun"])
    eventually(lambda: pins() == [("2001:db8:2::1", "fd01::2")])
    a.ip("route replace ::/0 via fd01::12 metric 1024")
    eventually(lambda: pins() == [("2001:db8:2::1", "fd01::12")])
    a.ip("route del 2001:db8:2::1")
    eventually(pins)
    a.stop(signal.SIGKILL)
    a.start()
    eventually(a.neighbors)
    wait_until_routed(a, b)
    a.stop()
    assert not pins()


def test_a_tunnel_between_loopbacks_does_not_swallow_the_route_that_it_runs_on(network):
    a, _, c = nodes = network.line(3)
    for ours, theirs in ((a, c), (c, a)):
        ours.ip(
            f"link add eth9 up type vxlan id 1 local {ours.ipv4} remote {theirs.ipv4} dstport 0"
        )
    start(*nodes, capacity={"eth9": "100Gbit"})
    eventually(lambda: (c.ipv4, "eth9") in a.neighbors() and a.ask()["uptime"] > 3)
    wait_for_flows(a, c)
    assert a.show(f"route get {c.ipv4}")[0]["dev"] == "eth2"
    assert (c.ipv4, "eth9") in a.neighbors()


@pytest.mark.parametrize("layout", ["marked", "marked behind our table", "moved"])
def test_a_default_route_works_where_the_outer_packets_go_their_own_way(network, sites, layout):
    branch, hub, _ = sites
    wireguard(hub, ["10.9.0.2/24"], {branch: "0.0.0.0/0"})
    wireguard(branch, [], {hub: "0.0.0.0/0"})
    hub.ip("address add 203.0.113.9/32 dev lo")
    hub.start(interfaces=["wg0"], announce=[hub.ipv4, "0.0.0.0/0"])
    router, table = branch, 42 if "our table" in layout else 254
    if layout == "moved":
        router = network.add(Machine)
        router.shell(f"ln -s {branch.run_directory}/wireguard /run")
        branch.ip(f"link set wg0 netns {router.path}")
    else:
        branch.shell("wg set wg0 fwmark 7")
        branch.ip("route del default", "route add default via 198.51.1.1 table 7")
        branch.ip("rule add fwmark 7 lookup 7", *["rule add lookup 42"] * (table == 42))
    router.ip("address add 10.9.0.1/24 dev wg0", "link set wg0 up")
    router.start(interfaces=["wg0"], announce=[router.ipv4], kernel={"table": table})
    wait_for_flows(router, hub, "203.0.113.9")
    eventually(lambda: router.ask()["uptime"] > 3)
    with lossless_stream(router, hub, "203.0.113.9"):
        since = router.ask()["uptime"]
        eventually(lambda: router.ask()["uptime"] > since + 1.2)  # two of the guard's reviews
    assert len(router.show("route show table all proto 180")) == (table == 42)


def test_a_bar_that_takes_away_its_own_reason_stays_and_is_explained(network):
    a, b = network.add(), network.add()
    a.connect("wan", b, "wan")
    for ours, theirs in ((a, b), (b, a)):
        n, m = ours.number, theirs.number
        ours.ip(
            f"address add 192.0.2.{n}/24 dev wan",
            f"address add 198.51.{n}.1/32 dev lo",
            f"link add tun up type vxlan id 1 local 198.51.{n}.1 remote 198.51.{m}.1 dstport 0",
            f"route add 198.51.{m}.1 via 192.0.2.{m}",
        )
    b.configure(announce=[b.ipv4, b.ipv6, "0.0.0.0/0"])
    start(a, b, interfaces=["tun"], timers={"hello": "200ms", "multiplier": 100})
    eventually(lambda: "default" in a.routes())
    a.ip("route del 198.51.2.1")
    eventually(lambda: a.warns("add a route to 198.51.2.1 outside the tunnel") and not a.routes())

    def is_still():
        before = a.ask()
        eventually(lambda: a.ask()["uptime"] > before["uptime"] + 1.2)
        return a.ask()["kernel_writes"] == before["kernel_writes"]

    eventually(is_still)
    assert not a.losses()
    a.ip("route add 198.51.2.1 via 192.0.2.2")
    wait_until_routed(a, b)
