"""A learner's error is never hidden behind the results of the shortest-path fallback."""

import json
import sys

import pytest

from emulation.cli import main
from emulation.lab import Lab, status
from emulation.lab.learner_errors import learner_errors

LEARNERS = """
from protocol.learners import Learner

class Typo(Learner):
    name = "typo"
    def weights(self, destination):
        return {port: port.utilization for port in self.node.distances(destination)}

def wishing(wish):
    weights = lambda self, destination: wish(self.node.distances(destination))
    return type("Wishing", (Learner,), {"name": "wishing", "weights": weights})

Ids = wishing(lambda ports: {port.router: 1 for port in ports})
Nan = wishing(lambda ports: dict.fromkeys(ports, float("nan")))
Negative = wishing(lambda ports: dict.fromkeys(ports, -1))
Listed = wishing(list)
Sound = wishing(dict)
"""
TRACEBACK = 'mine.py", line 7'


@pytest.fixture
def routerlab(tmp_path, monkeypatch, capsys):
    """Runs in the learners' folder, which is not on Python's path. Gives the status and output."""
    (tmp_path / "mine.py").write_text(LEARNERS)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.path", [path for path in sys.path if path not in ("", ".")])
    monkeypatch.delitem(sys.modules, "mine", raising=False)
    yield lambda words: (main(words.split()), capsys.readouterr())
    sys.modules.pop("mine", None)


@pytest.mark.parametrize(
    ("learner", "code", "message"),
    [
        ("mine:Typo", 1, TRACEBACK),
        ("mine:Ids", 1, "the keys of weights() must be ports"),
        ("mine:Nan", 1, "not a number"),
        ("mine:Negative", 1, "no weight above 0"),
        ("mine:Listed", 1, "must return {port: weight}, not list"),
        ("mine:Sound", 0, ""),
        ("mine.py:Sound", 2, "without .py"),
        ("yours:Sound", 2, "on PYTHONPATH, or in"),
    ],
)
def test_the_simulator(routerlab, learner, code, message):
    ended_with, output = routerlab(f"sim ring:3 --algorithm {learner} --duration=1s --load=0%")
    assert ended_with == code and message in output.err


@pytest.mark.lab
def test_a_scenario_fails_with_the_traceback_and_without_findings(routerlab, tmp_path):
    (tmp_path / "s.toml").write_text(
        'topology = "line:2"\nduration = "1s"\nexpect = [{ that = "reachable" }]'
    )
    code, output = routerlab("run s.toml --daemon mine:Typo --out out")
    assert code == 1
    assert TRACEBACK in output.out and "AttributeError" in output.out
    (run,) = json.loads((tmp_path / "out/results.json").read_text())["runs"]
    assert TRACEBACK in run["error"] and not run["checks"]


@pytest.mark.lab
def test_a_lab_goes_on_routing_and_says_so(tmp_path, monkeypatch, capsys):
    (tmp_path / "theirs.py").write_text(LEARNERS)
    monkeypatch.syspath_prepend(tmp_path)
    with Lab("line:2", algorithm="theirs:Ids") as lab:
        lab.wait_until_routed()
        assert "must be ports" in str(lab.client("r0").show("status")["warnings"])
        lab.kill("r0")
        assert set(learner_errors(lab)) == {"r0", "r1"}
        status.print_tables(status.describe(lab))
    assert "in r0 and 1 more, learner wishing failed in weights" in capsys.readouterr().out


@pytest.mark.lab
def test_the_benchmark_fails_with_the_traceback(routerlab):
    code, output = routerlab("bench line:2 -d mine:Typo -e idle --settle 0s --window 1s --out out")
    assert code == 1 and TRACEBACK in output.err


@pytest.mark.lab
def test_the_soak_fails_with_the_traceback(routerlab):
    code, output = routerlab("chaos line:2 --algorithm mine:Typo --duration 1h")
    assert code == 1 and TRACEBACK in output.err
