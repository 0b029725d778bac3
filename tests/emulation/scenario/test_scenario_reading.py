"""A scenario is checked whole, and a wrong one is refused in a line that names the cause."""

import codecs
from pathlib import Path

import pytest

from emulation.cli import main
from emulation.errors import InputError
from emulation.scenario.model import outline
from emulation.scenario.reading import read

EXAMPLES = sorted(Path(__file__).parents[3].glob("examples/scenarios/*.toml"))
BASE = """\
topology = "ring:4"
duration = "10s"
traffic.main = { from = "r0", to = "r2", load = "50%" }
traffic.all = { rate = "1Mbit" }
"""
CUT = 'at = "1s", link = ["r0", "r1"]'
RESERVE = '{at = "2s", do = "reserve", traffic = "main", bandwidth = "1Mbit"}'


@pytest.fixture
def path(tmp_path):
    return tmp_path / "scenario.toml"


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
def test_examples_are_valid(example, capsys):
    assert main(["run", "--check", str(example)]) == 0
    assert "expect" in capsys.readouterr().out


def test_loads_are_shares_of_the_optimum_and_events_are_sorted(path):
    path.write_text(
        BASE + 'event = [{at = "3s", do = "start", router = "r1"},\n'
        '{at = "1s", do = "kill", router = "r1"}]'
    )
    scenario = read(path)
    assert scenario.initial_rates == pytest.approx({"main": 5e6, "all": 1e6})
    assert list(outline(scenario))[-2:] == ["  at 1s, kill r1", "  at 3s, start r1"]


def test_files_count_from_the_scenarios_folder_and_variants_have_their_own_config(path):
    (path.parent / "net.csv").write_text("a,b\nx,y\ny,z\n")
    path.write_text(
        'topology = "net.csv"\nduration = "5s"\nnetwork.rate = "2Mbit"\n'
        'daemons = ["adaptive", "slow"]\nconfig.timers.multiplier = 5\n'
        'variants.slow = { algorithm = "q-routing", timers.hello = "1s" }'
    )
    scenario = read(path)
    assert {link.rate for link in scenario.topology.links} == {2e6}
    assert [daemon.config for daemon in scenario.daemons.values()] == [
        {"algorithm": "adaptive", "timers": {"multiplier": 5}},
        {"algorithm": "q-routing", "timers": {"multiplier": 5, "hello": "1s"}},
    ]
    assert list(read(path, ["slow"]).daemons) == ["slow"]
    assert list(read(path, ["shortest-path"]).daemons) == ["shortest-path"]


@pytest.mark.parametrize(
    "data",
    [codecs.BOM_UTF8 + BASE.encode(), BASE.encode("utf-16"), BASE.replace("\n", "\r\n").encode()],
    ids=["bom", "utf-16", "crlf"],
)
def test_as_windows_saves_it(path, data):
    path.write_text(BASE)
    clean = list(outline(read(path)))
    path.write_bytes(data)
    assert list(outline(read(path))) == clean


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("version = 2\nnovelty = 1", "version 2 needs a newer"),
        ("Daemons = []", "did you mean 'daemons'"),
        ('daemons = ["adaptiv"]', "did you mean 'adaptive'"),
        ('daemons = ["td", "td"]', "named twice"),
        ('config.timers.hello = "1"', "config of adaptive: timers.hello"),
        ("config.learner.nonsense = 1", "unknown key 'nonsense'"),
        ('config.circuits.method = "rlt"', "did you mean 'rlte'"),
        ('config.socket = "/x"', "the lab sets this"),
        ("variants.other = {}", "unknown daemon 'other'"),
        ('network.rate = "5"', "network: rate: expected a rate"),
        ('traffic.x = {from = "r0", rate = "1Mbit"}', "both from and to"),
        ('traffic.x = {from = "r0", to = "R1", rate = "1Mbit"}', "did you mean 'r1'"),
        ('traffic.x = {rate = "1Mbit", step = "1s"}', "needs a folder in network.demands"),
        (f'event = [{{{CUT}, do = "degrade", drop_over = -1}}]', "event 1: "),
        ('event = [{at = "1s", do = "drain", router = "r0", towards = "r2"}]', "neighbour 'r2'"),
        ("traffic.x = {}", "either rate"),
        ("traffic.x = {load = 0.5}", "expected a percentage"),
        ('traffic.x = {load = "0,5%"}', "expected a percentage"),
        ('traffic.x = {rate = "9Gbit"}', "over the limit"),
        (f"event = [{{{CUT}}}]", "event 1: missing key 'do'"),
        (f'event = [{{{CUT}, do = "Down"}}]', "did you mean 'down'"),
        (f'event = [{{{CUT}, do = "down", los = "1%"}}]', "unknown key 'los'"),
        (f'event = [{{{CUT}, do = "degrade"}}]', "say what to degrade"),
        (f'event = [{{{CUT}, do = "degrade", loss = "101%"}}]', "at most 100%"),
        (f'event = [{{{CUT}, do = "degrade", rate = "1bit"}}]', "rate must be from"),
        (f'event = [{{{CUT}, do = "down", index = 2}}]', "link 2 does not join"),
        ('event = [{at = "1s", do = "up", link = ["r0", "r2"]}]', "linked to: r1, r3"),
        ('event = [{at = "11s", do = "kill", router = "r0"}]', "after the end"),
        ('event = [{at = "1s", do = "start", router = "r0"}]', "use restart"),
        ('event = [{at = "1s", do = "release", traffic = "main"}]', "nothing is reserved"),
        (f"event = [{RESERVE}, {RESERVE}]", "event 2: release the earlier"),
        (f"event = [{RESERVE.replace('main', 'all')}]", "needs from and to"),
        (f'event = [{RESERVE}, {{at = "1s", do = "stop", router = "r0"}}]', "event 1: the daemon"),
        ('expect = [{that = "loss", traffic = "man", at_most = "1%"}]', "did you mean 'main'"),
        ('expect = [{that = "loss", traffic = "main"}]', "missing key `at_most`"),
        ('expect = [{that = "delay", traffic = "all", at_most = "1s", after = "10s"}]', "later"),
        ('expect = [{that = "no-loops", daemons = ["adaptve"]}]', "unknown daemon"),
        ('expect = [{that = "circuit", traffic = "main", is = "up"}]', "no event reserves"),
    ],
)
def test_refusals(path, lines, message):
    path.write_text(BASE + lines)
    with pytest.raises(InputError) as refusal:
        read(path)
    assert message in str(refusal.value)
    assert str(refusal.value).startswith(f"{path}: ") and "\n" not in str(refusal.value)


def test_nothing_is_written_for_a_wrong_file_or_over_other_files(path, capsys):
    path.write_text(BASE + "seed = -1")
    assert main(["run", str(path), "--out", str(path.parent / "out")]) == 2
    path.write_text(BASE)
    assert main(["run", str(path), "--out", str(path.parent)]) == 2
    assert "not empty" in capsys.readouterr().err
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    ("keys", "rest", "problem"),
    [
        (', rate = "1Mbit"', "", "rate"),
        (', start = "10s"', "", "start: must be before 10s"),
        (', stop = "11s"', "", "stop: 11s is after the end"),
        (', size = "0B"', "", "size: expected at least 1B"),
        (", flows = 100", "", "makes 1200 transfers"),
        ("", 'expect = [{that = "finished", traffic = "t"}]', "never finishes"),
        ("", 'expect = [{that = "loss", traffic = "t", at_most = "1%"}]', "is TCP"),
        ("", 'event = [{at = "1s", do = "send", traffic = "t", load = "1%"}]', "is TCP"),
    ],
)
def test_wrong_tcp_traffic_is_refused(path, keys, rest, problem):
    path.write_text(f'{BASE}traffic.t = {{ protocol = "tcp"{keys} }}\n{rest}')
    with pytest.raises(InputError, match=problem):
        read(path)
