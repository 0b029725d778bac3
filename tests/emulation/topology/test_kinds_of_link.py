"""Unshaped links, offloads, switches and the fat tree, as files and flags describe them."""

from collections import Counter

import networkx
import pytest

from emulation.cli import main
from emulation.errors import InputError
from emulation.sim import Simulation
from emulation.topology import load
from emulation.topology.formats import native
from emulation.topology.graph import components, neighbors, to_graph
from emulation.topology.optimum import optimum
from emulation.topology.options import configure

CAMPUS = """
offloads = true
switches = ["s"]
links = [
  ["a", "s"],
  { a = "s", b = "b", unshaped = true },
  { a = "c", b = "s", rate = "1Gbit", offloads = false },
  { a = "c", b = "d", rate = "1Gbit", queue = 50 },
]
hosts = [{ name = "pc", router = "a" }]
"""


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "net.toml").write_text(text)
        return load(tmp_path / "net.toml")

    return read


def test_the_kinds_of_link_are_read_and_written(read):
    topology = read(CAMPUS)
    assert (topology.routers, topology.switches) == (("a", "b", "c", "d"), ("s",))
    assert [(link.unshaped, link.offloads, link.queue) for link in topology.links] == [
        (False, True, 50),
        (True, True, 50),
        (False, False, 500),
        (False, True, 50),
    ]
    assert topology.hosts[0].offloads
    assert [sorted(group) for group in components(topology)] == [["a", "b", "c", "d"]]
    assert read(native.write(topology)) == topology


@pytest.mark.parametrize(
    ("flags", "queue"),
    [
        ({"rate": "100Mbit"}, 50),
        ({"rate": "1Gbit"}, 500),
        ({"fastest": "1Gbit"}, 500),
        ({"rate": "1Gbit", "queue": 50}, 50),
    ],
)
def test_the_queue_follows_the_rate_unless_it_is_given(flags, queue):
    assert configure(load("line:2"), **flags).links[0].queue == queue


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ('links = [["a", "s"]]', "at least two routers"),
        ('links = [["a", "s"], ["s", "a"]]', "a has two links to the switch s"),
        ('links = [["a", "s"], {a = "b", b = "s", hidden = true, unshaped = true}]', "both hidden"),
        ('routers = ["a", "s"]\nlinks = [["a", "s"]]', "two different nodes"),
        ('links = [["a", "s"], ["b", "s"]]\nhosts = [{name = "h", router = "s"}]', "on a router"),
        (
            'links = [["a", "s"], ["b", "s"]]\ndemands = [{source = "a", target = "s", size = 1}]',
            "unknown router",
        ),
    ],
)
def test_a_wrong_lan_is_refused(read, text, problem):
    with pytest.raises(InputError, match=problem):
        read(f'switches = ["s"]\n{text}')


@pytest.mark.parametrize(
    ("command", "problem"),
    [
        ("topology show ring:4 --hidden --unshaped", "both hidden and unshaped"),
        ("topology show fattree:3", "must be even"),
        ("sim ring:4 --offloads", "does not model offloads"),
        ("export compose lan:3", "cannot hold the switch s0"),
        ("bench ring:4 --unshaped -e highest", "has unshaped links"),
    ],
)
def test_commands_refuse_what_they_cannot_do(command, problem, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(command.split()) == 2
    assert problem in capsys.readouterr().err


def test_a_port_of_a_lan_is_shared_by_all_its_traffic():
    assert optimum(load("lan:4"), {("r0", "r3"): 1, ("r1", "r3"): 1}) == pytest.approx(2.5e6)
    assert optimum(load("lan:4"), {("r0", "r1"): 1, ("r2", "r3"): 1}) == pytest.approx(5e6)


def test_the_simulator_gives_routers_on_a_switch_one_interface(read):
    sim = Simulation(read(CAMPUS))
    sim.run(3)
    assert not sim.unreachable_pairs()
    assert sorted(port.interface for port in sim.routers["a"].ports) == ["lan", "lan"]


def test_an_unshaped_link_is_a_physical_port_in_the_simulator():
    sim = Simulation(configure(load("line:2"), rate="1Gbit", unshaped=True))
    sim.run(1)
    (port,) = sim.routers["r0"].ports
    assert (port.capacity, port.capacity_source) == (1e9, "driver")


@pytest.mark.parametrize("k", [2, 4, 6])
def test_a_fat_tree_has_a_path_through_each_core_router_and_full_bisection(k):
    tree = load(f"fattree:{k}")
    degrees = Counter((name[:3], len(peers)) for name, peers in neighbors(tree).items())
    assert degrees == {("cor", k): k * k / 4, ("agg", k): k * k / 2, ("edg", k / 2): k * k / 2}
    paths = networkx.all_shortest_paths(to_graph(tree), "edge0-0", "edge1-0")
    assert sorted(path[2] for path in paths) == sorted(r for r in tree.routers if "core" in r)
    carried = optimum(tree, tree.demands) * len(tree.demands)
    assert carried == pytest.approx(5e6 * k**3 / 4)
