"""`routerlab bench` from the command line to the report."""

import json
import os
import time

import pytest

from emulation.bench import results
from emulation.bench.experiments.udp import bisect_load
from emulation.bench.results import Case, Result
from emulation.cli import main
from emulation.measure import machine
from tests.polling import eventually

QUICK = ["--settle", "0.5s", "--window", "1s"]


def save(folder, daemon="adaptive", seed=1, experiment="load", network="net", **fields):
    facts = {"date": "", "machine": "m", "software": "s", "routers": 4, "links": 4, "cpu_busy": 0.1}
    case = Case(experiment, network, daemon, seed)
    Result(version=1, case=case, **{"ttl_expiries": 0} | facts | fields).save(folder)
    return case.path(folder)


def report(folder):
    assert main(["bench", "--report", "--out", str(folder)]) == 0
    return (folder / "report.md").read_text()


@pytest.mark.lab
def test_a_single_path_daemon_loses_what_one_path_cannot_carry(tmp_path, monkeypatch, installed):
    """Two paths could carry 10 Mbit/s across the ring, so 90% is 9, of which one path takes 5."""
    installed("babeld")
    monkeypatch.setattr(machine, "MAX_BUSY", 1.0)  # other tests may be running
    (tmp_path / "demands.csv").write_text("source,destination,demand\nr0,r2,1\n")
    command = ["bench", "ring:4", "--demands", str(tmp_path / "demands.csv"), "-d", "babeld"]
    command += ["-e", "load,silent", "--cuts", "1", *QUICK, "--out", str(tmp_path)]

    def measured():
        assert main(command) == 0
        found = {result.case.experiment: result.figures for result in results.read_all(tmp_path)}
        assert found["load"]["loss"] == pytest.approx(4 / 9, abs=0.04)
        assert found["load"]["busiest"] == pytest.approx(1.8, abs=0.1)
        return found

    found = eventually(measured, timeout=60)
    assert found["load"]["stretch"] == 0
    assert found["silent"]["outage"] > 0.2  # it must miss a hello before it can know
    assert (tmp_path / "load.png").read_bytes().startswith(b"\x89PNG")
    stored = {path: path.read_bytes() for path in tmp_path.glob("runs/*")}
    assert main([*command, "--resume"]) == 0
    assert stored == {path: path.read_bytes() for path in tmp_path.glob("runs/*")}


@pytest.mark.lab
def test_no_figure_is_given_without_cpu_to_spare(tmp_path, monkeypatch, capsys, installed):
    installed("babeld")
    monkeypatch.setattr(machine, "MAX_BUSY", -1.0)
    command = ["bench", "line:2", "-d", "babeld", "-e", "idle", *QUICK, "--out", str(tmp_path)]
    assert main(command) == 1
    (result,) = results.read_all(tmp_path)
    assert result.figures == {}
    for text in (capsys.readouterr().err, (tmp_path / "report.md").read_text()):
        assert "no figure" in text
        assert "the machine ran out of CPU" in text
        assert "MB" not in text


def test_the_cpu_check_notices_a_busy_core():
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        watch, until = machine.CpuWatch(), time.monotonic() + 0.4
        while time.monotonic() < until:
            pass
        assert "ran out of CPU" in watch.complaint()
    finally:
        os.sched_setaffinity(0, cores)


@pytest.mark.parametrize("known", [{}, {0.9: None}])
@pytest.mark.parametrize(("limit", "found"), [(0.01, 0.0), (0.63, 0.62), (0.97, 0.96), (2, 1.0)])
def test_the_search_finds_the_highest_load_in_few_steps(known, limit, found):
    def loss_at(share):
        return 0.02 if share > limit else 0.005

    losses = {share: loss_at(share) for share in known}
    assert bisect_load(loss_at, losses) == found
    assert len(losses) <= len(known) + 6


def test_the_report_averages_seeds_and_leaves_out_withheld_runs(tmp_path):
    save(tmp_path, seed=1, figures={"loss": 0.9})
    save(tmp_path, seed=1, figures={"loss": 0.01, "settled": 3.0})  # replaces the one before
    save(tmp_path, seed=2, figures={"loss": 0.03}, ttl_expiries=4)
    save(tmp_path, seed=3, withheld="too busy", ttl_expiries=1)
    save(tmp_path, "bird", withheld="too busy")
    text = report(tmp_path)
    assert "| Loss under load | net | 2.00% | no figure |" in text
    assert "| net | adaptive | 2.00% (1.00 to 3.00) | in 1 of 2 runs | 5 | 2 |" in text
    assert "| load | net | bird | 1 | too busy |" in text


def test_web_times_are_compared_seed_by_seed(tmp_path):
    for daemon, seed, seconds in (
        ("adaptive", 1, 0.4),
        ("adaptive", 2, 9.0),
        ("bird-optimised", 1, 0.5),
    ):
        save(tmp_path, daemon, seed, "web", figures={"time": seconds})
    assert "relative to optimised OSPF's | net | 0.80× | 1.00× |" in report(tmp_path)


def test_cpu_is_compared_with_birds(tmp_path):
    for daemon, share in (("adaptive", 0.012), ("bird", 0.008)):
        save(tmp_path, daemon, figures={"cpu": share})
    assert "| CPU under load relative to BIRD's | net | 1.50× | 1.00× |" in report(tmp_path)


def test_many_learners_get_a_table_of_their_own(tmp_path):
    for daemon in ("adaptive", "bird", "cq", "drq", "cdrq", "td", "drtd"):
        save(tmp_path, daemon, figures={"loss": 0.5})
    summary, learners, *_ = report(tmp_path).split("\n## ")
    assert "cdrq" not in summary
    assert "| cdrq | 50.00% |" in learners
    assert "| bird | 50.00% |" in learners


def test_names_stay_text(tmp_path):
    series = {"loss by time": [(0.0, 0.1), (1.0, 0.0)]}
    path = save(tmp_path, network="../<b>|$\\frac$", figures={"loss": 0.0}, series=series)
    assert path.parent == tmp_path / "runs"
    assert r"../\<b\>\|$\\frac$" in report(tmp_path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2, "case": None}, "version 2 needs a newer routerlab"),
        ({"figures": {"luck": 1}}, "unknown experiment or figure 'luck'"),
        ({"routers": "many"}, "routers"),
    ],
)
def test_a_result_that_cannot_be_read_is_refused(tmp_path, capsys, change, message):
    path = save(tmp_path)
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    assert main(["bench", "--report", "--out", str(tmp_path)]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["-e", "lode"], "unknown experiment 'lode'"),
        (["-d", "ospf"], "unknown daemon 'ospf'"),
        (["--load", "0.9"], "--load: expected 1% to 200%"),
        (["--settle", "20"], "--settle: expected a duration"),
        (["--set", "eta"], "--set: expected KEY=VALUE"),
        (["--size", "500"], "--size: expected a size with a unit"),
        (["--drop", "2%,200%"], "--drop: expected 0.1% to 100%"),
        (["--fall-to", "4Mbit"], "--fall-to: expected a percentage"),
        (["--report"], "holds no benchmark results"),
    ],
)
def test_bad_arguments_are_refused_before_any_work(tmp_path, capsys, arguments, message):
    assert main(["bench", "ring:4", "--out", str(tmp_path / "out"), *arguments]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
