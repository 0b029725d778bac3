"""Mininet Topo files, in the shapes that people write them."""

import pytest

from emulation.errors import InputError
from emulation.topology import Host, Link, load
from emulation.topology.formats import native

HEAD = "from mininet.topo import Topo\n"
CHAIN = """
class Chain(Topo):
    def build(self, n, bw=10):
        switches = [self.addSwitch(f"s{i}") for i in range(1, n + 1)]
        for a, b in zip(switches, switches[1:]):
            self.addLink(a, b, bw=bw)
"""
PAIR = """
class Pair(Topo):
    def __init__(self):
        Topo.__init__(self)
        self.addLink(self.addHost("h1", %s), self.addSwitch("s1"))
        self.addLink("s1", self.addSwitch("s2"), %s)
        self.addLink("s2", self.addHost("h2"), bw=0.5, delay=2000)
"""


@pytest.fixture
def read(tmp_path):
    def read(body, choice=""):
        (tmp_path / "topo.py").write_text(HEAD + body)
        return load(f"{tmp_path}/topo.py{choice}")

    return read


def test_switches_become_routers_and_link_options_hold(read, tmp_path):
    options = "bw=10, delay='5ms', loss=2, max_queue_size=1000, jitter='1ms'"
    topology = read(PAIR % ("ip='192.168.1.5/24', cpu=0.5", options))
    assert topology.routers == ("s1", "s2")
    assert topology.links == (Link("s1", "s2", 10e6, 0.005, 1000, loss=0.02),)
    assert topology.hosts == (
        Host("h1", "s1", address="192.168.1.5/24"),
        Host("h2", "s2", 0.5e6, 0.002, address="10.0.0.2/8"),
    )
    notes = "\n".join(topology.repairs)
    assert all(word in notes for word in ("run as Python", "jitter", "cpu"))
    (tmp_path / "saved.toml").write_text(native.write(topology))
    assert load(tmp_path / "saved.toml").hosts == topology.hosts


def test_a_link_without_bw_is_not_made_the_bottleneck(read):
    assert read(PAIR % ("", "")).links[0].rate == 1e9


@pytest.mark.parametrize(
    ("tail", "choice"),
    [
        ("", ":Chain,3,bw=2"),
        ("", ":,3,2"),
        ("topos = {'chain': lambda: Chain(3, 2)}", ""),
        ("topos = {'a': lambda: Chain(2), 'b': Chain}", ":b,n=3,bw=2"),
        ("topo = Chain(3, 2)\nif __name__ == '__main__':\n    raise SystemExit", ""),
        ("class Three(Chain):\n    def build(self): super().build(3, 2)", ""),
        ("from mininet.net import Mininet\nprint('up')\nMininet(Chain(3, 2)).start()\n1 / 0", ""),
    ],
)
def test_the_topo_is_found_however_the_file_offers_it(read, capsys, tail, choice):
    assert read(CHAIN + tail, choice).links == (Link("s1", "s2", 2e6), Link("s2", "s3", 2e6))
    assert capsys.readouterr().out == ""


def test_mininets_own_linux_router_example():
    from mininet.examples import linuxrouter

    topology = load(linuxrouter.__file__)
    assert topology.routers == ("r0", "s1", "s2", "s3")
    assert [(host.router, host.address) for host in topology.hosts] == [
        ("s1", "192.168.1.100/24"),
        ("s2", "172.16.0.100/12"),
        ("s3", "10.0.0.100/8"),
    ]


@pytest.mark.parametrize(
    ("body", "choice", "message"),
    [
        (CHAIN.replace("(a, b, bw", "(a, bw"), ":Chain,2", "line 7: TypeError"),
        (CHAIN, "", r"missing 1 required .* 'n'; give its arguments as in topo.py:Chain,"),
        (CHAIN + "topos = {'a': Chain, 'b': Chain}", "", "several topologies; .* from: a, b"),
        (CHAIN, ":ring", "has no topology 'ring'"),
        ("from mininet.net import Mininet\nnet = Mininet()", "", "emulation.mininet.Router"),
        ("print 'hello'", "", "line 2: is not Python 3"),
        ("import no_such_module", "", "line 2: ModuleNotFoundError"),
        ("import sys\nsys.exit('usage')", "", "line 3: SystemExit: usage"),
        ("topos = {'a': dict}", "", "a gives dict"),
        (PAIR % ("", "delay='soon'"), "", "from s1 to s2: delay must be a time"),
        (PAIR % ("", "loss=200"), "", "loss must be from 0 to 100"),
        (PAIR % ("ip='10.0.0.2'", ""), "", "h1 and h2 both have 10.0.0.2"),
        (PAIR % ("ip='10.0.0.256'", ""), "", "expected an IPv4 address"),
        (
            PAIR.replace('addLink("s1"', 'addLink("s9"') % ("", ""),
            "",
            "line 7: KeyError: 's9'",
        ),
    ],
)
def test_a_file_that_gives_no_sound_topo_is_refused(read, body, choice, message):
    with pytest.raises(InputError, match=message):
        read(body, choice)
