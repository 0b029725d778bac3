"""A sweep on a real scheduler and two workers on loopback, which have none of the user's files."""

import csv
import logging
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import pytest

from emulation.batch.workers import Workers
from emulation.cli import main
from tests.polling import eventually

LEARNER = """
import os, pathlib, time
from protocol.learners import Learner, Parameters

class Told(Learner):
    name = "told"

    class Params(Parameters, frozen=True):
        weights: str = ""

    def weights(self, destination):
        from told_helper import DETOUR

        if stuck := os.environ.get("STUCK"):
            pathlib.Path(stuck, str(os.getpid())).touch()
            time.sleep(120)
        share = float(pathlib.Path(self.params.weights).read_text())
        if share < 0:
            os._exit(7)
        ports = self.node.distances(destination)
        return {port: 1 if hops == min(ports.values()) else share * DETOUR
                for port, hops in ports.items()}
"""
SCENARIO = """
topology = "ring:3"
duration = "1s"
daemons = ["told:Told"]
traffic.main = { from = "r0", to = "r1", rate = "8Mbit" }
"""


@pytest.fixture
def cluster(tmp_path):
    """The address, and the worker whose runs never end."""
    from distributed import Scheduler, SpecCluster

    options = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    scheduler = {"cls": Scheduler, "options": options}
    (tmp_path / "stuck").mkdir()
    with SpecCluster({}, scheduler, silence_logs=logging.CRITICAL) as it, ExitStack() as stack:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", it.scheduler_address]
        command += ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
        command += ["--no-nanny", "--nthreads=2", f"--local-directory={tmp_path}"]
        for more in ({}, {"STUCK": str(tmp_path / "stuck")}):
            environment = os.environ | {"TMPDIR": "/tmp"} | more
            worker = stack.enter_context(subprocess.Popen(command, cwd=tmp_path, env=environment))
            stack.callback(worker.kill)
        eventually(lambda: len(it.scheduler.workers) == 2, timeout=90)
        yield it.scheduler_address, worker


def losses():
    with open("out/results.csv") as file:
        rows = [row for row in csv.DictReader(file) if row["metric"] == "loss"]
    return [(int(row["seed"]), float(row["value"])) for row in rows]


def is_alive(pid):
    try:
        return ") Z " not in Path("/proc", pid, "stat").read_text()
    except OSError:
        return False


def test_a_worker_dies_and_the_learner_changes(project, cluster, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("emulation.sweep.figures.draw", lambda *_: [])
    address, doomed = cluster
    files = {"told.py": LEARNER, "told_helper.py": "DETOUR = 1", "w": "1", "s.toml": SCENARIO}
    for name, text in files.items():
        Path(name).write_text(text)

    def sweep(seeds):
        flags = f"--set told:Told.weights=w --seeds {seeds} --scheduler {address} --out out"
        return main(["sweep", "s.toml", *flags.split()])

    def kill_half_way():
        stuck = tmp_path / "stuck"
        try:
            eventually(lambda: os.listdir(stuck) and [*project.glob("out/runs/*/*.json")], 90)
        finally:
            doomed.kill()
        eventually(lambda: not any(map(is_alive, os.listdir(stuck))), 30)

    with ThreadPoolExecutor() as pool:
        killing = pool.submit(kill_half_way)
        assert sweep(6) == 0
        killing.result()
    first = losses()
    assert [seed for seed, _ in first] == [1, 2, 3, 4, 5, 6]
    assert max(loss for _, loss in first) < 0.02
    assert capsys.readouterr().err.count(": done") == 6

    # As after an interruption, and with a file that was cut short.
    next(project.glob("out/runs/*/seed-2.json")).unlink()
    next(project.glob("out/runs/*/seed-3.json")).write_text("{")
    assert sweep(6) == 0
    assert "4 reused, 2 to play" in capsys.readouterr().err
    assert losses() == first

    Path("told_helper.py").write_text("DETOUR = 0")  # the worker has seen the old one
    assert sweep(1) == 0
    assert losses()[0][1] > 0.2

    Path("w").write_text("-1")
    assert sweep(1) == 1
    assert "ended with status 7" in capsys.readouterr().err
    assert losses() == []

    def lab(_):
        with Workers(scheduler=address) as workers:
            alone = partial(os.system, "mkdir lab && sleep 0.3 && rmdir lab")
            return list(workers.each([alone], labs=True))

    with ThreadPoolExecutor() as pool:  # two sweeps, and the worker has a thread for each
        assert list(pool.map(lab, range(2))) == [[(0, 0)]] * 2
