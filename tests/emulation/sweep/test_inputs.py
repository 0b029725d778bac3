"""What `sweep` and `bench` check before they run, and what makes them run again."""

import shutil
import sys
from pathlib import Path

import pytest

from emulation.batch import inputs
from emulation.bench import plan as bench_plan
from emulation.bench import provenance
from emulation.bench.results import Result
from emulation.cli import build_parser, main
from emulation.scenario import archive, reading
from emulation.sweep import plan

FILES = {
    "s.toml": """
        topology = "net.csv"
        duration = "2s"
        daemons = ["own:Own", "q-routing", "ospf"]
        traffic.main = { from = "a", to = "b", rate = "1Mbit" }
        event = [{ at = "1s", do = "down", link = ["a", "b"] }]
    """,
    "net.csv": "source,target\na,b\nb,c\n",
    "own.py": """
from pathlib import Path
from protocol.learners import Learner, Parameters

class Own(Learner):
    name = "own"

    class Params(Parameters, frozen=True):
        model: str = ""
        gain: float = 1

    def weights(self, destination):
        import own_library
        from own_parts import late
        return late.weights(Path(__file__).with_name("table.txt"))
""",
    "own_parts/late.py": "from . import deep\n",
    "own_parts/deep.py": "",
    "table.txt": "1",
    "models/m.bin": "1",
    "unused.py": "",
    "lib/own_library.py": "",
}
MODEL = "own:Own.model=models/m.bin"


@pytest.fixture(autouse=True)
def files(project, monkeypatch):
    inputs.write({name: text.encode() for name, text in FILES.items()}, project)
    monkeypatch.setattr(inputs, "our_code", lambda: "as installed")


def digests(*given):
    setups = plan.make(Path("s.toml"), [], given, simulated=True).setups
    return {setup.label: setup.digest for setup in setups}


def bench_jobs(*flags):
    command = ["bench", "net.csv", "-e", "idle", "-d", "own:Own,q-routing", "--out", "out", *flags]
    return bench_plan.jobs(build_parser().parse_args(command))


@pytest.mark.parametrize(
    ("edited", "again"),
    [
        ("unused.py", set()),
        ("own.py", {"own:Own"}),
        ("own_parts/deep.py", {"own:Own"}),
        ("lib/own_library.py", {"own:Own"}),
        ("table.txt", {"own:Own"}),
        ("models/m.bin", {"own:Own"}),
        ("net.csv", {"own:Own", "q-routing", "ospf"}),
        ("routerd", {"own:Own", "q-routing", "ospf"}),
    ],
)
def test_a_result_is_reused_until_something_that_made_it_changes(edited, again, monkeypatch):
    sys.path.append(str(Path("lib").absolute()))
    before, jobs = digests(MODEL), bench_jobs("--set", MODEL)
    for job, made_from in zip(jobs, provenance.of_all(jobs), strict=True):
        facts = {"date": "", "machine": "", "software": "", "routers": 3, "links": 2, "cpu_busy": 0}
        result = Result(version=1, case=job.case("idle"), ttl_expiries=0, inputs=made_from, **facts)
        result.save(Path("out"))
    if edited == "routerd":
        monkeypatch.setattr(inputs, "our_code", lambda: "upgraded")
    else:
        Path(edited).write_text(FILES[edited] + ("c,a" if edited == "net.csv" else "#"))
    assert {it.split()[0] for it, now in digests(MODEL).items() if now != before[it]} == again
    assert {job.daemon for job in bench_jobs("--set", MODEL, "--resume")} == again - {"ospf"}
    assert len(bench_jobs("--set", MODEL, "--resume", "--window", "3s")) == 2


def test_a_parameter_multiplies_only_its_own_learner():
    found = digests("learner.gain=1,2", "q-routing.learning_rate=0.5", "event.1.at=0s")
    assert list(found) == [
        "own:Own learner.gain=1 event.1.at=0s",
        "own:Own learner.gain=2 event.1.at=0s",
        "q-routing learner.learning_rate=0.5 event.1.at=0s",
        "ospf event.1.at=0s",
    ]
    assert len(set(found.values())) == 4
    own, other = bench_jobs("--set", "learner.gain=2")
    assert (own.case("idle").daemon, other.settings.config) == ("own:Own learner.gain=2", {})


def test_a_result_folder_holds_the_learners_files_or_says_what_it_lacks(project, tmp_path, capsys):
    provenance.keep_files(bench_jobs("--set", MODEL), tmp_path / "bench")
    assert {"own.py", "deep.py", "m.bin"} <= {it.name for it in tmp_path.glob("bench/**/*")}
    provenance.keep_files(bench_jobs("--set", "own:Own.model=models"), tmp_path / "bench")
    (note,) = tmp_path.glob("bench/learners/*/MISSING.txt")
    assert f"does not hold {project / 'models'}" in note.read_text()
    assert note.read_text() in capsys.readouterr().err

    Path("s.toml").write_text(FILES["s.toml"] + 'variants."own:Own".learner.model = "models/m.bin"')
    assert archive.save(reading.read(Path("s.toml"), simulated=True), tmp_path / "out") == []
    shutil.rmtree(project / "models")
    del sys.modules["own"]
    again = reading.read(tmp_path / "out/scenario.toml", simulated=True)
    assert Path(again.configs["own:Own"]["learner"]["model"]).read_text() == "1"


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("sweep s.toml --set q-routing.gain=1", "q-routing learner.gain=1: s.toml: config of"),
        ("sweep s.toml --set own:Own.gain=1,fast", "learner.gain: expected a number"),
        ("sweep s.toml --set learner.gian=1", "did you mean 'gain'"),
        ("sweep s.toml --set gain=1", "did you mean 'own:Own.gain'"),
        ("sweep s.toml --set adaptive.step=0.1", "nor a learner of this run"),
        ("sweep s.toml --set learner.gain=1,1", "expected different values"),
        ("sweep s.toml --set learner.gain=1 --set own:Own.gain=2", "given twice"),
        ("sweep s.toml --set traffic.mian.rate=1Mbit", "no traffic 'mian'"),
        ("sweep s.toml --set event.2.at=1s", "a number from 1 to 1"),
        ("sweep s.toml --after 2s", "not before the scenario's end"),
        ("sweep s.toml --out models", "is not empty"),
        ("sweep s.toml --scheduler 127.0.0.1:x", "expected an address"),
        ("sweep s.toml -d babeld", "cannot run the program babeld"),
        ("sweep s.toml --set network.offloads=true", "--on lab: it does not model offloads"),
        ("sweep s.toml --set traffic.main.flows=1", "fewer than 16 flows"),
        ("sweep s.toml --set kernel.table=7", "not model the config key 'kernel'"),
        ("bench ring:3 -d adaptive,cq --set cq.step=0.1", "config of cq: learner: unknown key"),
        ("bench ring:3 -d adaptive,cq --set learner.decay=high", "config of cq: learner.decay"),
        ("bench ring:3 -d adaptive --set timers.hello=1", "timers.hello"),
    ],
)
def test_bad_input_is_refused_before_anything_runs(command, message, capsys):
    assert main(command.split()) == 2
    assert message in capsys.readouterr().err
    assert not Path("results").exists()
