"""The examples of docs/routers/how-to.md, as printed. test_tunnels.py has those for WireGuard."""

import socket

import pytest

from tests.polling import eventually
from tests.routerd.live.machine import Machine, examples, seen_from, wait_for_flows
from tests.routerd.live.network import join, lossless_stream, start

pytestmark = pytest.mark.lab

OUTSIDE = "203.0.113.9"
DOCKER = "Docker and firewalls"


def square(network):
    """a and d are opposite corners."""
    a, b, c, d = nodes = [network.add(Machine) for _ in range(4)]
    for ends in ((a, b), (a, c), (b, d), (c, d)):
        join(*ends)
    return nodes


def carries(transit, source, target):
    """Whether any of many flows crosses a router."""

    def passed():
        return transit.show(f"-s link show eth{source.number}")[0]["stats64"]["rx"]["bytes"]

    before = passed()
    for _ in range(40):
        with source.socket() as sender:
            sender.sendto(bytes(30_000), (target.ipv4, 9))
    return passed() - before > 90_000


def test_two_uplinks(network):
    (commands,), (gateway, balance) = examples("Two uplinks", "sh"), examples("Two uplinks", "toml")
    inside, *gateways = nodes = [network.add(Machine) for _ in range(3)]
    outside = network.add()
    outside.ip(f"address add {OUTSIDE}/32 dev lo", "link add lan up type bridge")
    outside.ip("address add 198.51.100.1/24 dev lan")
    for each in gateways:
        join(inside, each)
        each.connect("wan", outside, f"to{each.number}")
        outside.ip(f"link set to{each.number} master lan")
        each.ip(f"address add 198.51.100.{each.number}/24 dev wan")
        each.shell(commands)
        each.configure(**gateway)
    start(*nodes)
    eventually(
        lambda: len(inside.client.request("show", what="route", address=OUTSIDE)["origins"]) == 2
    )
    (first,) = eventually(lambda: seen_from(inside, outside, OUTSIDE) - {None})
    inside.reload(**balance)
    eventually(lambda: seen_from(inside, outside, OUTSIDE) == {"198.51.100.2", "198.51.100.3"})
    inside.reload(balance=[])
    eventually(lambda: seen_from(inside, outside, OUTSIDE) == {first})

    used, spare = gateways if first.endswith(".2") else reversed(gateways)

    def leaves_by(gateway):
        return seen_from(inside, outside, OUTSIDE) == {f"198.51.100.{gateway.number}"}

    used.client.request("drain")
    assert leaves_by(spare)  # as soon as the command returns
    used.client.request("undrain")
    spare.shell("iptables -P FORWARD DROP")
    eventually(lambda: spare.warns("forwards nothing from eth1 to wan") and leaves_by(used))
    spare.shell("iptables -P FORWARD ACCEPT")
    outside.ip(f"link set to{used.number} down")  # its static route stays, marked linkdown
    eventually(lambda: leaves_by(spare))
    used.reload(announce=[used.ipv4, "0.0.0.0/0"])
    eventually(lambda: used.warns("its route leads into wan, which has no carrier"))


def test_a_management_interface_is_a_last_resort_until_it_is_left_out(network):
    a, b, c = nodes = network.line(3)
    runtime = network.add()
    runtime.ip("link add lan up type bridge")
    for node in nodes:
        node.connect("eth0", runtime, f"to{node.number}")
        runtime.ip(f"link set to{node.number} master lan")
        node.ip(
            f"address add 172.20.0.1{node.number}/24 dev eth0", "route add default via 172.20.0.1"
        )
    start(*nodes)
    eventually(lambda: a.warns("eth0 looks like a container's management") and carries(b, a, c))
    a.reload(interfaces=["eth*", "eth0"])
    eventually(lambda: not a.warns("eth0"))
    a.reload(**examples(DOCKER, "toml")[0])
    assert a.neighbors() == [(b.ipv4, "eth2")]
    rows = {row.split()[0]: row for row in a.routerd("show", "interfaces").stdout.splitlines()}
    assert "'!eth0' leaves it out" in rows["eth0"]
    assert rows["eth2"].split()[1:5] == ["yes", "IPv4", "IPv6", "1"]


def connections_work(client, server, count=12):
    with server.socket(kind=socket.SOCK_STREAM) as listener:
        listener.bind((server.ipv4, 0))
        listener.listen(count)
        for _ in range(count):
            with client.socket(kind=socket.SOCK_STREAM) as connection:
                connection.settimeout(0.5)  # less than a retransmission takes
                if connection.connect_ex(listener.getsockname()):
                    return False
    return True


def test_firewalls_and_maintenance(network):
    for_docker, for_state = examples(DOCKER, "sh")
    a, b, c, d = nodes = square(network)
    b.shell("iptables -N DOCKER-USER; iptables -A FORWARD -j DOCKER-USER; iptables -P FORWARD DROP")
    start(*nodes)
    eventually(lambda: b.warns("`iptables -I DOCKER-USER -i eth1 -o eth4 -j ACCEPT`"))
    wait_for_flows(a, d)
    b.shell(for_docker)
    eventually(lambda: not b.warns("firewall") and carries(b, a, d))
    wait_for_flows(a, d)

    chain = "chain forward { type filter hook forward priority 0; ct state invalid drop; }"
    b.shell(f"nft 'table inet filter {{ {chain}; }}'")
    eventually(lambda: b.warns("replies may take another path") and not connections_work(a, d))
    for node in nodes:
        node.reload(**examples(DOCKER, "toml")[1])
    eventually(lambda: connections_work(a, d, 40))
    b.shell(for_state)
    for node in nodes:
        node.reload(max_paths=2)
    eventually(lambda: not b.warns("firewall") and carries(b, a, d) and carries(c, a, d))
    eventually(lambda: connections_work(a, d, 40))

    drain, undrain, upgrade = examples("Maintenance", "sh")
    with lossless_stream(b, c):
        a.shell(drain)
        eventually(lambda: not carries(a, b, c))
        a.shell(undrain + upgrade)
        assert a.process.wait(30) == 0
        a.start()
        eventually(a.neighbors)


def run_bird(machine, config):
    (machine.directory / "bird.conf").write_text(f"router id {machine.ipv4};\n{config}")
    machine.shell("bird -c bird.conf -s bird.socket")


def run_frr(machine, config):
    """FRR insists that its user is in the group frrvty, and keeps log buffers in /var/tmp."""
    (machine.directory / "frr.conf").write_text(config)
    options = "-d -u root -g root -P 0 -f /dev/null"
    machine.shell(
        "printf 'root:x:0:\\nfrrvty:x:0:root\\n' > group; mount --bind group /etc/group\n"
        "mkdir /run/frr /run/tmp; mount --bind /run/tmp /var/tmp\n"
        f"/usr/lib/frr/zebra {options}; /usr/lib/frr/ospfd {options}\n"
        "vtysh --config_dir /run/frr -f frr.conf"
    )


@pytest.mark.parametrize("recipe", ["bird", "frr", "untagged"])
def test_two_borders_forget_what_either_side_withdraws(network, recipe):
    section = "Beside BIRD or FRR"
    (bird,), (frr,), (border,) = (examples(section, each) for each in ("bird", "frr", "toml"))
    untagged = bird.replace("ospf_tag = 179 then reject", "ospf_tag = 1 then reject")
    inside, *borders, outside = nodes = [network.add(Machine) for _ in range(4)]
    inside.ip("address add 10.1.1.1/32 dev lo")
    outside.ip("address add 10.4.4.4/32 dev lo")
    for each in borders:
        n = each.number
        join(inside, each)
        each.connect("ospf0", outside, f"ospf{n}")
        each.ip(f"address add 172.16.{n}.1/24 dev ospf0")
        outside.ip(f"address add 172.16.{n}.2/24 dev ospf{n}")
        each.configure(**border)
        if recipe == "frr":
            run_frr(each, frr)
        else:
            run_bird(each, bird if recipe == "bird" else untagged)
    outside.sysctl("ipv4/ip_forward", 1)
    run_bird(outside, untagged.replace("area 0 {", 'area 0 { interface "lo" { stub; };'))
    inside.configure(announce=[inside.ipv4, inside.ipv6, "10.1.1.1"])
    start(inside, *borders)
    wait_for_flows(inside, outside, "10.4.4.4")
    wait_for_flows(outside, inside, "10.1.1.1")
    if recipe == "untagged":
        eventually(lambda: any(each.warns("probably an echo") for each in borders))
    else:
        assert not any("probably an echo" in each.log for each in borders)
    outside.ip("address del 10.4.4.4/32 dev lo")
    inside.reload(announce=[inside.ipv4, inside.ipv6])
    gone = ("10.4.4.4", "10.1.1.1")
    eventually(lambda: not any(n.show(f"route show {a}") for n in nodes for a in gone), every=0.5)
