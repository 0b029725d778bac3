"""`routerlab reproduce` as a user meets it."""

import json
from functools import partial

import pytest
from pytest import approx

from emulation.cli import main
from emulation.measure.intervals import interval
from emulation.reproduce import verdicts
from emulation.reproduce.papers.boyan_littman import trials as q_trials
from emulation.reproduce.papers.smith import trials as ant_trials
from emulation.reproduce.results import Claim, Results, Section
from emulation.reproduce.study import Study


def reproduce(out, *arguments):
    assert main(["reproduce", *arguments, "--quick", "--out", str(out)]) == 0
    results = json.loads((out / "results.json").read_text())
    report = (out / "report.md").read_text()
    for experiment in results["experiments"]:
        assert experiment["claims"]
        assert all(claim["ours"] in report for claim in experiment["claims"])
        for figure in experiment["figures"]:
            assert (out / figure["file"]).read_bytes().startswith(b"\x89PNG")
    return results


def test_a_run_leaves_a_report_plots_and_versioned_results(tmp_path, capsys):
    results = reproduce(tmp_path, "td-routing", "--only", "convergence", "--jobs", "2")
    assert (results["version"], results["paper"], results["quick"]) == (1, "td-routing", True)
    name, cdrq, *_ = results["experiments"][0]["tables"][0]["rows"][1]
    assert (name, cdrq["samples"]) == ("tseng-1", 2)
    assert "| Claim | Published | Ours | Reproduced |" in capsys.readouterr().out


def test_a_network_from_a_file_joins_the_papers_own(tmp_path):
    file = tmp_path / "square.net"
    nodes = [f"1000 {node} 0.{node} 0.5 0" for node in range(4)]
    file.write_text("\n".join(nodes + [f"2000 {node} {(node + 1) % 4} 0" for node in range(4)]))
    arguments = ("--only", "networks", "--seeds", "1", "--topology", str(file))
    (networks,) = reproduce(tmp_path, "boyan-littman", *arguments)["experiments"]
    assert networks["tables"][1]["title"] == "Delivery time on square"


@pytest.mark.parametrize("paper", ["boyan-littman", "smith"])
def test_every_experiment_draws_and_reports(paper, tmp_path, monkeypatch):
    """With runs far too short to mean anything; the claims have tests of their own."""

    def shorten(module, name, length):
        trial = getattr(module, name)
        monkeypatch.setattr(module, name, lambda _, *rest: trial(length, *rest))

    for name in ("steady", "changing"):
        shorten(q_trials, name, 250)
    for name in ("operating_curve", "traffic_by_cost"):
        shorten(ant_trials, name, 2)
    for name in ("chain_share", "single_path", "without_model"):
        shorten(ant_trials, name, 50)
    monkeypatch.setattr(ant_trials, "CURVE_PACKETS", 0)
    monkeypatch.setattr(ant_trials, "PAIRS_SAMPLED", 5)
    only = ["--only", "grid", "--only", "changes"] if paper == "boyan-littman" else []
    results = reproduce(tmp_path, paper, "--seeds", "1", "--jobs", "1", *only)
    assert any(experiment["figures"] for experiment in results["experiments"])
    claims = [claim for experiment in results["experiments"] for claim in experiment["claims"]]
    assert {claim["holds"] for claim in claims} == {None}  # one seed decides nothing


@pytest.mark.lab
def test_batching_cuts_the_cost_of_td_on_real_links(tmp_path):
    arguments = ("--only", "real-links", "--seeds", "1", "--jobs", "3")
    (experiment,) = reproduce(tmp_path, "td-routing", *arguments)["experiments"]
    baseline, batched, unbatched = (row[1]["mean"] for row in experiment["tables"][0]["rows"])
    # Batched updates cost less than one padded link test more or less in the time measured.
    assert 0 < min(baseline, batched) <= max(baseline, batched) < unbatched


def test_without_a_paper_it_lists_them(capsys):
    assert main(["reproduce"]) == 0
    assert "smith: Smith et al." in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["smyth"], "did you mean 'smith'"),
        (["smith", "--only", "curve"], "did you mean 'curves'"),
        (["smith", "--topology", "ring:4"], "drop --topology"),
        (["boyan-littman", "--topology", "line:1"], "needs 2 to 300 routers"),
        (["smith", "--out", "/dev/null/results"], "Not a directory"),
    ],
)
def test_bad_input_is_refused_before_anything_runs(arguments, complaint, capsys):
    assert main(["reproduce", *arguments]) == 2
    assert complaint in capsys.readouterr().err


def test_results_do_not_depend_on_the_number_of_jobs(tmp_path):
    trial, cases = partial(q_trials.steady, 250), [(q_trials.Q_ROUTING, 0.5)]
    one, two = (Study(tmp_path, jobs=jobs).sweep("", trial, cases, seeds=2) for jobs in (1, 2))
    assert one == two
    assert one[cases[0]][0] != one[cases[0]][1]


def test_an_interval_is_students():
    found = interval([1, 2, 3, 4, 5])
    assert found.margin == approx(2.776 * 2.5**0.5 / 5**0.5, abs=1e-3)
    assert (str(found), str(interval([1234.5]))) == ("3.00 ± 1.96", "1,234")


def test_a_verdict_needs_the_whole_interval_on_one_side():
    found = interval([1, 2, 3, 4, 5])
    ranges = [(1, 5), (2, 9), (5, 9)]
    assert [verdicts.within(found, *each) for each in ranges] == [True, None, False]
    assert [verdicts.every([True, part]) for part in (True, None, False)] == [True, None, False]


def test_pairing_shows_a_small_steady_lead_among_large_shared_swings():
    ours, other = [10, 50, 90], [11.1, 51, 90.9]
    assert (verdicts.below(ours, other), verdicts.below(other, ours)) == (True, False)
    assert verdicts.below(ours, other[::-1]) is None
    assert verdicts.ratio_within([2, 210, 19], [1, 100, 10], 1.5, 2.5)


def test_a_name_cannot_break_the_table():
    section = Section("", "", claims=[Claim("a|b\n<i>", "", "", False)])
    assert "| a\\|b &lt;i> |  |  | **no** |" in Results("", "", False, [section]).comparison()
