"""The `policy` learner: which files it takes, and that it does what they say."""

import pickle
import subprocess
import sys
from pathlib import Path

import onnx.parser
import pytest

from emulation.lab import Lab
from emulation.sim import Simulation
from emulation.sim.experiment import observe
from emulation.topology import load
from emulation.traffic import UdpLoad
from protocol.learners.policy import FEATURES
from routerd.cli import main
from routerd.config.loading import Source
from tests.polling import eventually

TRAINED = Path(__file__).parents[3] / "examples" / "policy" / "policy.onnx"
OVERLOAD = {("r0", "r1"): 8e6}  # shortest paths lose 3/8 of it
ROWS = f"float[N, {len(FEATURES)}] x"


def model(inputs=ROWS, outputs="float[N, 1] y", body="y = ReduceMin<axes = [1]>(x)"):
    text = f'<ir_version: 8, opset_import: ["" : 13]> g ({inputs}) => ({outputs}) {{ {body} }}'
    return onnx.parser.parse_model(text).SerializeToString()


def column(feature):
    """Its action is one feature."""
    index = f"i = Constant<value = int64[1] {{{FEATURES.index(feature)}}}>()"
    return model(body=f"{index} y = Gather<axis = 1>(x, i)")


def config(folder, data, line='model = "my.onnx"'):
    if data is not None:
        (folder / "my.onnx").write_bytes(data)
    (path := folder / "routerd.toml").write_text(f'algorithm = "policy"\n[learner]\n{line}\n')
    return path


MISFITS = {
    "No such file": None,
    "expected an ONNX model": b"weights",
    "weights in the one file": b"",
    "it has tensor(float) ['N', 7]": model(inputs="float[N, 7] x"),
    "any number of rows": model(inputs=ROWS.replace("N", "1"), outputs="float[1, 1] y"),
    "tensor(double)": model(ROWS.replace("float", "double"), "double[N, 1] y"),
    "one output": model(outputs="float[N, M] y, float[N, M] z", body="y = Abs(x) z = Abs(x)"),
    "one float for each of 2 rows": model(outputs="float[N, M] y", body="y = Abs(x)"),
    "it gave int64": model(outputs="int64[N, 1] y", body="y = ArgMax<axis = 1>(x)"),
    "not a finite number": model(body="m = ReduceMin<axes = [1]>(x) y = Log(m)"),
}


@pytest.mark.parametrize("problem", MISFITS)
def test_check_refuses_a_file_that_does_not_fit(problem, tmp_path, capfd):
    assert main(["check", str(config(tmp_path, MISFITS[problem]))]) == 2
    (line,) = capfd.readouterr().err.splitlines()
    assert f"learner.model: {tmp_path}/my.onnx" in line and problem in line


@pytest.mark.parametrize(("line", "problem"), [("", "needs the path"), ("model = 1", "ONNX file")])
def test_check_asks_for_a_file(line, problem, tmp_path, capfd):
    assert main(["check", str(config(tmp_path, None, line))]) == 2
    assert problem in capfd.readouterr().err


def test_without_the_extra_check_says_how_to_install_it(tmp_path, capfd, monkeypatch):
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    assert main(["check", str(config(tmp_path, model()))]) == 2
    assert "pip install '.[policy]'" in capfd.readouterr().err


def test_listing_the_learners_needs_no_extra():
    code = "import sys, routerd.cli as c; c.main(['algorithms']); print(*sys.modules)"
    words = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "policy" in words and not {"onnxruntime", "numpy"}.intersection(words)


def test_a_reload_sees_a_file_that_was_trained_anew(tmp_path):
    first, same, other = (
        Source(config(tmp_path, column(feature))).load().settings.params
        for feature in ("share", "share", "detour")
    )
    assert first == same != other


@pytest.mark.parametrize(("feature", "hop"), [("share", "r1"), ("detour", "r2")])
def test_the_file_decides_the_routes(feature, hop, tmp_path):
    (path := tmp_path / "my.onnx").write_bytes(column(feature))
    sim = Simulation(load("ring:3"), "policy", {"model": path}, hello=0.25, loop_guard=False)
    sim = pickle.loads(pickle.dumps(sim))
    sim.run(4)
    assert sim.next_hops("r0", "r1") == {hop: 1}


def test_the_example_relieves_a_network_that_it_has_not_seen_and_then_returns():
    sim = Simulation(load("ring:4"), "policy", {"model": TRAINED}, hello=0.25)
    sim.set_demands(OVERLOAD)
    sim.run(6)
    assert observe(sim, 3).loss < 0.1
    sim.set_demands({})
    sim.run(10)
    assert sim.next_hops("r0", "r1") == {"r1": 1}


@pytest.mark.lab
def test_the_example_relieves_a_link_on_real_kernels(monkeypatch):
    monkeypatch.chdir(TRAINED.parent)
    settings = {"learner": {"model": TRAINED.name}, "timers": {"multiplier": 20}}
    with Lab("ring:3", algorithm="policy", config=settings) as lab:
        lab.wait_until_routed()
        with UdpLoad(lab, OVERLOAD, flows=400, duration=120) as traffic:
            eventually(lambda: traffic.measure(1).throughput > 6e6, 90)  # more than one link's
        assert lab.ttl_expiries() == 0
        assert "learner_error" not in lab.client("r0").show("status")["dropped"]
