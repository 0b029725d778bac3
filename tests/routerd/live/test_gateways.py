"""Gateways whose uplinks fail behind the modem, and aggregates beside a default route."""

import signal
import socket
import tomllib

import pytest

from tests.polling import eventually
from tests.routerd.live.machine import examples, seen_from, wait_for_flows
from tests.routerd.live.network import lossless_stream, start

pytestmark = pytest.mark.lab

OUTSIDE, OUTSIDE6 = "192.0.2.1", "2001:db8:9::1"
QUICK = {"interval": "200ms", "timeout": "1500ms", "steady": "0s"}


def provider(network, *gateways):
    """Each gateway n masquerades as 198.51.n.2 and 2001:db8:n::2, and filters by reverse path."""
    net = network.add()
    net.ip(f"address add {OUTSIDE}/32 dev lo", f"address add {OUTSIDE6}/128 dev lo")
    for each in gateways:
        n = each.number
        each.connect("wan", net, f"to{n}")
        for node, host, link in ((net, 1, f"to{n}"), (each, 2, "wan")):
            node.ip(
                f"address add 198.51.{n}.{host}/24 dev {link}",
                f"address add 2001:db8:{n}::{host}/64 dev {link}",
            )
        each.ip(
            f"route add default via 198.51.{n}.1 proto dhcp",
            f"route add ::/0 via 2001:db8:{n}::1 metric 1",
        )
        each.sysctl("ipv4/conf/wan/rp_filter", 1)
        chain = "chain c { type nat hook postrouting priority 100; oifname wan masquerade; }"
        each.run("nft", f"table inet nat {{ {chain}; }}")
    return net


def drop(net, match=None):
    rule = f"{match} drop;" if match else ""
    chain = f"chain c {{ type filter hook input priority 0; {rule} }}"
    net.run("nft", f"flush ruleset; table inet t {{ {chain}; }}")


def states(node):
    return [(check["state"], check["use"]) for check in node.ask("checks")]


def test_traffic_leaves_a_dead_uplink_and_returns_when_it_is_steady_or_nothing_else_works(network):
    inside, near, _, far = nodes = network.line(4)  # `far` lies behind `near`
    net = provider(network, near, far)
    (config,) = examples("An uplink that fails behind the modem", "toml")
    check = config["checks"][0] | QUICK
    for each in (near, far):
        each.configure(**config | {"checks": [check]})
    start(*nodes)

    def exits(*sources):
        return set().union(*(seen_from(source, net, OUTSIDE) for source in sources))

    eventually(lambda: exits(inside, near) == {"198.51.2.2"})
    eventually(lambda: states(near) == states(far) == [("passing", "normal")])
    drop(net, "iifname to2 meta nfproto ipv4")
    eventually(lambda: exits(inside, near) == {"198.51.4.2"})
    assert states(near) == [("failing", "withdrawn")]  # although the mesh reaches its targets
    assert near.warns("the check of 0.0.0.0/0 on wan fails, so the prefix is withdrawn")
    assert "the check of 0.0.0.0/0 on wan is failing" in near.routerd("health").stdout
    assert "is failing (ping 192.0.2.1: no answer" in near.routerd("show", "events").stdout
    eventually(lambda: "withdrew it, so traffic leaves by" in inside.log)
    assert 'prefix="0.0.0.0/0",state="failing"} 1.0' in near.metrics()
    assert "ping 192.0.2.1: no answer" in near.routerd("show", "checks").stdout
    assert tomllib.loads(near.routerd("show", "config").stdout)["checks"][0]["steady"] == "0us"

    near.ip("rule del protocol 180", "rule del protocol 180")  # as network managers do
    near.reload(checks=[check | {"steady": "1h"}])
    drop(net)
    eventually(lambda: states(near) == [("recovering", "withdrawn")])
    assert exits(inside, near) == {"198.51.4.2"}
    assert net.reaches(near, "198.51.2.2")

    drop(net, "ip protocol icmp")
    eventually(lambda: states(near) == states(far) == [("failing", "last resort")])
    eventually(lambda: (exits(inside, near), exits(far)) == ({"198.51.2.2"}, {"198.51.4.2"}))
    drop(net, "iifname to2 ip protocol icmp")
    eventually(lambda: exits(inside, near) == {"198.51.4.2"})

    far.ip("route del default via 198.51.4.1")
    eventually(lambda: far.warns("fails, so the prefix is withdrawn") and not far.warns("resort"))
    eventually(lambda: exits(inside, near) == {"198.51.2.2"})
    far.ip("route add default via 198.51.4.1 proto dhcp")
    eventually(lambda: exits(inside, near) == {"198.51.4.2"})

    near.stop(signal.SIGKILL)
    drop(net)
    near.start()
    eventually(lambda: states(near) == [("passing", "normal")])
    eventually(lambda: exits(inside, near) == {"198.51.2.2"})
    assert len(near.show("rule")) == 3
    assert not near.show("route show table all proto 180")


def test_each_kind_of_probe_decides_and_one_that_cannot_run_withdraws_nothing(network):
    a, b = network.line(2)
    net = provider(network, a, b)
    for version in ("-4", "-6"):
        a.run("ip", version, "rule", "add", "priority", "100", "lookup", "main")
    flag = a.directory / "healthy"
    command = (
        f'test -e {flag} -a "$ROUTERD_INTERFACE $ROUTERD_SOURCE" = "wan 198.51.1.2" || sleep 9'
    )
    checks = [
        {"prefix": "::/0", "ping": ["2001:db8:9::2", OUTSIDE6]},
        {"prefix": "192.0.2.0/24", "tcp": [f"{OUTSIDE}:443"]},
        {"prefix": "0.0.0.0/0", "command": command},
        {"prefix": "203.0.113.0/24", "command": ["/no/such/program"]},
    ]
    prefixes = [check["prefix"] for check in checks]
    for each in (a, b):
        each.configure(announce=[each.ipv4, each.ipv6, *prefixes])
    a.configure(checks=[check | QUICK for check in checks])
    drop(net, f"iifname to1 ip6 daddr {OUTSIDE6}")
    start(a, b)
    eventually(lambda: states(a) == [("failing", "withdrawn")] * 3 + [("unknown", "normal")])
    assert a.ask()["announced"][2:] == prefixes[3:]
    assert a.warns("cannot run /no/such/program")
    wait_for_flows(a, net, OUTSIDE6)
    drop(net)
    flag.touch()
    with net.socket(kind=socket.SOCK_STREAM) as listener:
        listener.bind((OUTSIDE, 443))
        listener.listen(1000)
        eventually(lambda: set(a.ask()["announced"]) >= set(prefixes))
    eventually(lambda: len(a.show("rule")) == 4)
    a.stop(signal.SIGUSR1)
    a.start(checks=[checks[1] | {"timeout": "1h"}])  # its first round never ends
    assert states(a) == [("starting", "normal")]
    assert prefixes[1] in a.ask()["announced"]


@pytest.mark.parametrize("table", [254, 42])
def test_an_aggregate_discards_its_unused_addresses_and_hides_no_real_route(network, table):
    hub, site = network.line(2)
    net = provider(network, site)
    site.ip("route del default", "route del ::/0", "route add 192.0.0.0/16 via 198.51.2.1")
    if table != 254:
        for version in ("-4", "-6"):
            site.run("ip", version, "rule", "add", "lookup", str(table))
    hub.configure(announce=[hub.ipv4, hub.ipv6, "0.0.0.0/0", "::/0"])
    listed = ["198.51.0.0/16", "2001:db8::/32", "192.0.2.0/24"]
    site.configure(announce=[site.ipv4, site.ipv6, *listed], kernel={"table": table})
    start(hub, site)

    def loops():
        for family, address in ((socket.AF_INET, "198.51.9.9"), (socket.AF_INET6, "2001:db8:7::")):
            with hub.socket(family) as sender:
                sender.sendto(b"?", (address, 9))
        return sum(n.counter(f"Ip{v}InHdrErrors") for n in (hub, site) for v in ("", "6"))

    wait_for_flows(hub, net, "198.51.2.1", "2001:db8:2::1", OUTSIDE)
    eventually(lambda: "default" in site.routes("main" if table == 254 else str(table)))
    eventually(lambda: len(site.show("route show table all proto 180")) >= 2)
    eventually(lambda: loops() == loops())  # no more packets run out of hops
    wait_for_flows(hub, net, "198.51.2.1", "2001:db8:2::1", OUTSIDE)
    site.stop()
    assert not site.show("route show table all proto 180")


def test_a_command_that_passes_through_the_other_gateway_is_held_down(network):
    a, b = network.line(2)
    net = provider(network, a, b)
    for each in (a, b):
        each.configure(redistribute={"static": ["0.0.0.0/0"]})
    check = {"prefix": "0.0.0.0/0", "command": f"ping -c1 {OUTSIDE}"} | QUICK
    a.configure(checks=[check | {"timeout": "700ms"}])
    drop(net, "iifname to1 meta nfproto ipv4")
    start(a, b)
    eventually(lambda: a.warns("bind it to $ROUTERD_INTERFACE") and a.warns("must first pass"))
    assert states(a) == [("recovering", "withdrawn")]
    assert seen_from(a, net, OUTSIDE) == {"198.51.2.2"}


@pytest.mark.parametrize("table", [254, 42])
def test_a_static_default_is_told_to_lead_to_a_neighbour_by_any_of_its_addresses(network, table):
    hub, site = network.line(2)
    hub.ip(
        "address add fd09::1/64 dev eth2",
        "link add other link eth2 type macvlan mode bridge",
        "link set other up",
        "address add fd08::1/64 dev other",
    )
    site.ip(
        "address add fd09::2/64 dev eth1",
        "address add fd08::2/64 dev eth1",
        "route add ::/0 via fd09::1",
        "route add fd30::/16 via fd08::1",  # by its link-layer address, another machine
    )
    hub.ip("address add fd30::1/128 dev lo")
    for version in ("-4", "-6"):
        site.run("ip", version, "rule", "add", "lookup", str(table))
    listed = [site.ipv4, site.ipv6, "fd20::/32", "fd30::/32"]
    site.configure(announce=listed, kernel={"table": table})
    start(hub, site)
    wait_for_flows(site, hub, "fd30::1")

    def loops():
        with hub.socket(socket.AF_INET6) as sender:
            sender.sendto(b"?", ("fd20::9", 9))
        return hub.counter("Ip6InHdrErrors") + site.counter("Ip6InHdrErrors")

    eventually(loops)
    if table != 254:
        (warning,) = eventually(lambda: [w for w in site.ask()["warnings"] if "unused addr" in w])
        site.run(*warning.split("`")[1].split())
    eventually(lambda: loops() == loops() and not site.warns("unused addr"))
    wait_for_flows(site, hub, "fd30::1")


def test_a_gateway_that_withdraws_keeps_the_tunnel_that_runs_over_its_uplink(network):
    a, b = network.add(), network.add()
    net = provider(network, a, b)
    net.sysctl("ipv4/ip_forward", 1)
    for each, other in ((a, b), (b, a)):
        each.ip(
            "route del default",
            f"route add default via 198.51.{each.number}.1 metric 100",
            f"link add eth0 up type vxlan id 1 remote 198.51.{other.number}.2 dstport 4789",
        )
        each.configure(redistribute={"static": ["0.0.0.0/0"]})
    a.configure(checks=[{"prefix": "0.0.0.0/0", "ping": [OUTSIDE]} | QUICK])
    start(a, b)
    eventually(lambda: states(a) == [("passing", "normal")])
    eventually(lambda: not a.show("route show proto 180"))  # no pin is left from the start
    with lossless_stream(a, b):
        drop(net, "iifname to1 ip protocol icmp")
        eventually(lambda: seen_from(a, net, OUTSIDE) == {"198.51.2.2"})
    assert not a.losses()
