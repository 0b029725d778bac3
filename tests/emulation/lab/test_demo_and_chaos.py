"""The demo, the example script, and the chaos command with each of its checks."""

import json
import os
import re
import runpy
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from emulation.chaos import Fault
from emulation.cli import main
from emulation.commands.chaos import soak
from emulation.commands.demo import compare, reroute, show, transfers
from emulation.lab import Routerd
from tests.emulation.lab.static_routes import Idle, add_route, routed_line
from tests.polling import eventually

pytestmark = pytest.mark.lab

LEAK = """
import os, signal
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])
print("ready", flush=True)
signal.sigwait([signal.SIGUSR1])
kept = b"x" * 5_000_000, [os.dup(0) for _ in range(20)]
print("leaked", flush=True)
signal.pause()
"""


class Leaking(Idle):
    def commands(self, site):
        return [[sys.executable, "-c", LEAK]]


BROKEN_LEARNER = """
from protocol.learners import Learner

class Broken(Learner):
    name = "broken"
    def weights(self, destination):
        return 1 / 0
"""


def test_the_demo_shows_the_load_the_cut_and_the_transfers(capsys, monkeypatch, tmp_path):
    """Shortest paths overload one link of the ring, while the long way round is idle."""
    monkeypatch.setattr(compare, "LEARNING", 4.0)
    monkeypatch.setattr(compare, "WINDOW", 2.0)
    monkeypatch.setattr(reroute, "SECONDS", 2.0)
    monkeypatch.setattr(transfers, "TRIES", 5)  # all without a collision: once in 140,000 runs
    monkeypatch.setattr(transfers, "LEARNING", 60.0)
    (tmp_path / "demands.csv").write_text("r0,r1,1")
    asked = []
    monkeypatch.setattr(show, "place_transfers", lambda daemon: asked.append(daemon.name))
    with ThreadPoolExecutor() as pool:  # both labs mostly wait, so they run side by side
        placing = pool.submit(transfers.place_transfers, Routerd())
        assert main(["demo", "ring:4", "--demands", str(tmp_path / "demands.csv")]) == 0
        placing.result()
    shown = capsys.readouterr().out
    assert asked == ["adaptive"]
    totals = dict(re.findall(r"^\S+, ([a-z ]+?)(?: +[\d.]+){4} +([\d.]+)$", shown, re.MULTILINE))
    assert float(totals["worst try"]) < 16.5 < float(totals["same ports"])  # three paths carry 15
    lost = dict(re.findall(r"^(\S+) +[\d.]+ Mbit/s +([\d.]+)%", shown, re.MULTILINE))
    assert float(lost["shortest-path"]) > 25 and float(lost["adaptive"]) < 10
    a, b = re.search(r"Cutting the busy link (\S+) - (\S+)", shown).groups()
    before, after = shown.partition("before the cut:")[2].split("After:")
    crossing = f"{a} > {b}|{b} > {a}"
    assert re.search(crossing, before)
    assert " > " in after and not re.search(crossing, after)
    assert re.search(r"Outage from \S+ to \S+: (under )?\d+ ms", after)


def test_the_demo_fails_if_the_learner_does(capsys, monkeypatch, tmp_path):
    for wait in ("FILLING", "LEARNING", "WINDOW"):
        monkeypatch.setattr(compare, wait, 0.2)
    (tmp_path / "broken_in_demo.py").write_text(BROKEN_LEARNER)
    monkeypatch.syspath_prepend(tmp_path)
    assert main(["demo", "ring:3", "--algorithm", "broken_in_demo:Broken"]) == 1
    shown = capsys.readouterr()
    assert "ZeroDivisionError" in shown.err and "Delivered" not in shown.out


def test_the_example_shows_a_detour(capsys):
    runpy.run_path(str(Path(__file__).parents[3] / "examples/cut_a_link.py"))
    assert capsys.readouterr().out.splitlines()[-1] == "100.0%  r0 > r4 > r3 > r2 > r1"


def test_routerd_stands_some_chaos(tmp_path, monkeypatch):
    monkeypatch.setattr(soak, "WARM_UP", 1.0)
    command = "chaos ring:4 --duration 5s --interval 500ms --json"
    assert main([*command.split(), str(tmp_path / "result.json")]) == 0
    result = json.loads((tmp_path / "result.json").read_text())
    assert result["faults"] >= 4 and result["delivered"] > 0


def test_every_check_of_the_soak_can_fail(monkeypatch):
    monkeypatch.setattr(soak, "WARM_UP", 0.2)
    monkeypatch.setattr(soak, "SAMPLE_EVERY", 0.0)
    with routed_line(daemon=Leaking()) as lab:

        def go_wrong():
            add_route(lab, "b", "c", {0: 1})
            os.kill(lab.pid("a"), signal.SIGUSR1)
            os.kill(lab.pid("c"), signal.SIGKILL)
            eventually(lambda: "leaked" in lab.log("a"))

        lab.go_wrong = go_wrong
        eventually(lambda: all("ready" in lab.log(name) for name in lab.routers))
        result = soak.soak(lab, [Fault(0.0, "go_wrong", ())], duration=0.5, load=0.1, seed=1)
    assert [check.passed for check in result.checks] == [False] * 5
