"""The tutorial's own files and commands, with flags added that make them shorter."""

import csv
import re
import shlex
import statistics
from pathlib import Path

import pytest

from emulation.cli import main

TEXT = (Path(__file__).parents[3] / "docs/labs/tutorial.md").read_text()
ONCE, SWEEP, ON_LAB = (shlex.split(line) for line in re.findall(r"^routerlab (.*)", TEXT, re.M))


@pytest.fixture(autouse=True)
def files(project):
    for name, text in re.findall(r"as `([\w.]+)`.*?```\w+\n(.*?)```", TEXT, re.S):
        Path(name).write_text(text.replace('"6s"', '"2s"'))


def rows(path, **wanted):
    with open(path) as file:
        return [row for row in csv.DictReader(file) if wanted.items() <= row.items()]


def test_on_the_simulator(capsys, monkeypatch):
    monkeypatch.setattr("emulation.scenario.charts.draw", lambda *_: [])  # slow, and tested apart
    assert main(ONCE) == 0
    assert main([*SWEEP, "--seeds", "2", "--after", "1s"]) == 0
    out, at_8 = Path("results/triangle-sim"), {"metric": "loss", "traffic.main.rate": "8Mbit"}
    means = {row["learner.step"]: row for row in rows(out / "summary.csv", **at_8)}
    assert float(means[""]["mean"]) == pytest.approx(3 / 8, abs=0.03)  # OSPF has 5 Mbit/s
    assert float(means["0.2"]["mean"]) < float(means["0.02"]["mean"]) / 2

    found = rows(out / "results.csv", **at_8, **{"learner.step": "0.02"})
    a, b = (float(row["value"]) for row in found)
    margin = 12.706 * statistics.stdev([a, b]) / 2**0.5  # Student's t for two samples
    assert margin > 0
    assert float(means["0.02"]["high"]) == pytest.approx((a + b) / 2 + margin, rel=1e-3)
    assert (out / "figures/loss-over-time.pdf").read_bytes().startswith(b"%PDF")
    assert (out / "figures/delay-by-learner.step.pdf").exists()
    assert "12 runs: 0 reused" in capsys.readouterr().err


@pytest.mark.lab
def test_on_real_kernels(monkeypatch):
    monkeypatch.setattr("emulation.sweep.figures.draw", lambda *_: [])
    patient = ["--set", "timers.multiplier=40"]  # a busy machine must not pass for a failed link
    assert main([*ON_LAB, "--seeds", "1", "--daemon", "spill:Spill", *patient]) == 0
    (row,) = rows("results/triangle-lab/results.csv", metric="throughput")
    assert float(row["value"]) > 0
    (config,) = Path("results/triangle-lab").glob("runs/*/seed-1.logs/r0.toml")
    assert "step = 0.2" in config.read_text()
