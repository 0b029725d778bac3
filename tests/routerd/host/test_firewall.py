"""What we conclude from a firewall's rules, against what it does to real packets."""

import contextlib

import pytest

from routerd.host.firewall import legacy, nftables
from routerd.host.firewall.diagnosis import diagnose
from tests.namespaces import Namespace

pytestmark = pytest.mark.lab

DOCKER = """{0} -P FORWARD DROP; {0} -N DOCKER-USER; {0} -A DOCKER-USER -j RETURN
{0} -A FORWARD -j DOCKER-USER; {0} -A FORWARD -i docker0 ! -o docker0 -j ACCEPT
{0} -A FORWARD -m conntrack --ctstate RELATED,ESTABLISHED -m comment --comment 'a -j b' -j ACCEPT
{0} -A FORWARD -p icmp -j ACCEPT; {0} -A FORWARD -j LOG"""
OPENED = DOCKER + "; {0} -I DOCKER-USER -i eth+ -o eth+ -j ACCEPT"
UNTRACKED = """{0} -t raw -A PREROUTING -i eth+ -j CT --notrack; {0} -P FORWARD DROP
{0} -A FORWARD -m conntrack --ctstate ESTABLISHED,UNTRACKED -j ACCEPT"""


def notrack(glob):
    chain = f'chain c {{ type filter hook prerouting priority raw; iifname "{glob}" notrack; }}'
    return f"nft 'table inet raw {{ {chain}; }}'"


def nft(rules, policy="accept", hook="forward", flags=""):
    chain = f"chain c {{ type filter hook {hook} priority 0; policy {policy}; {rules}\n}}"
    return f"nft 'table inet t {{ {flags}\nchain zone {{ reject; }}\nchain empty {{}}\n{chain}\n}}'"


@pytest.fixture
def line():
    with contextlib.ExitStack() as stack:
        a, router, b = (stack.enter_context(contextlib.closing(Namespace())) for _ in range(3))
        router.sysctl("ipv4/ip_forward", 1)
        for n, end in enumerate((a, b), 1):
            router.connect(f"eth{n}", end, "eth")
            router.ip(f"address add 10.{n}.0.1/24 dev eth{n}")
            end.ip(f"address add 10.{n}.0.2/24 dev eth", f"route add default via 10.{n}.0.1")
        yield a, router, b


def passes(source, target, address, port=0):
    with source.socket() as sender, target.socket() as receiver:
        receiver.bind((address, port))
        receiver.settimeout(0.1)
        sender.sendto(b"?", receiver.getsockname())
        with contextlib.suppress(TimeoutError):
            return receiver.recv(1) == b"?"
    return False


def diagnosis(router, routed=("eth1", "eth2"), lonely=(), served=()):
    with router.entered():
        return diagnose(nftables.read() + legacy.read(), [4], routed, lonely, served)


@pytest.mark.parametrize(
    ("script", "forwards"),
    [
        *((DOCKER.format(tool), False) for tool in ("iptables-nft", "iptables-legacy")),
        *((OPENED.format(tool), True) for tool in ("iptables-nft", "iptables-legacy")),
        ("iptables-nft -A FORWARD -j REJECT", False),
        (nft("", "drop"), False),
        (nft("", "drop", flags="flags dormant"), True),
        (nft("ct state { established, related } accept; ct status dnat accept; goto zone"), False),
        (nft("ct state vmap { established : accept, invalid : drop }; jump empty", "drop"), False),
        (nft("iifname { eth1, eth2 } counter accept", "drop"), True),
        (nft("iifname != { eth1, eth2 } accept", "drop"), False),
        (nft("iifname . oifname { eth1 . eth2 } accept", "drop"), True),
        (nft("ip saddr 10.0.0.0/8 accept", "drop"), True),
        (nft("ip saddr 192.168.0.0/16 drop; meta nfproto ipv6 drop"), True),
        (nft("goto empty; drop"), True),
        *((UNTRACKED.format(tool), True) for tool in ("iptables-nft", "iptables-legacy")),
        (f"{nft('ct state untracked accept', 'drop')}; {notrack('eth*')}", True),
        (f"{nft('ct state untracked accept', 'drop')}; {notrack('other')}", False),
        (f"{nft('ct state invalid drop')}; {notrack('eth*')}", True),
    ],
)
def test_a_router_steps_aside_only_if_it_really_forwards_nothing(line, script, forwards):
    a, router, b = line
    router.run("sh", "-ec", script)
    assert passes(a, b, "10.2.0.2") == forwards
    found = diagnosis(router)
    assert (found.forwards_nothing, bool(found.warnings)) == (not forwards, not forwards)
    if not forwards:
        router.run("sh", "-ec", found.warnings[0].split("`")[1])
        assert passes(a, b, "10.2.0.2")


def test_a_network_that_only_makes_connections_is_no_fault_but_a_cut_off_one_is(line):
    _, router, _ = line
    router.run("sh", "-ec", nft("", "drop"))
    assert "from eth1 to eth2" in diagnosis(router, ["eth1"], served=["eth2"]).warnings[0]
    router.run("nft", "add rule inet t c iifname eth2 accept")
    assert diagnosis(router, ["eth1"], served=["eth2"]) == ([], False)


@pytest.mark.parametrize(
    ("table", "program"),
    [
        ("inet firewalld { chain c", "firewall-cmd"),
        ("ip filter { chain ufw-user-input {}; chain FORWARD", "ufw"),
    ],
)
def test_the_remedy_is_for_the_program_that_keeps_the_rules(line, table, program):
    _, router, _ = line
    router.run("nft", f"table {table} {{ type filter hook forward priority 0; policy drop; }}; }}")
    assert f"`{program} " in diagnosis(router).warnings[0]


@pytest.mark.parametrize(
    "script",
    [
        nft("tcp dport 22 accept; udp dport { 53, 67 } accept", "drop", "input"),
        "iptables-nft -P INPUT DROP; iptables-nft -A INPUT -p udp --sport 67 --dport 68 -j ACCEPT",
    ],
)
def test_dropped_hellos_are_named_with_a_rule_that_works(line, script):
    a, router, _ = line
    router.run("sh", "-ec", script)
    assert not passes(a, router, "10.1.0.1", 6779)
    (warning,) = diagnosis(router, [], ["eth1"]).warnings
    router.run("sh", "-ec", warning.split("`")[1])
    assert passes(a, router, "10.1.0.1", 6779)
    assert not diagnosis(router, [], ["eth1"]).warnings
