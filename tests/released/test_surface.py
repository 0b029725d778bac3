"""What worked in a release still does. `record.py` took the expectations from each."""

import ast
import importlib
import itertools
import json
import pkgutil
import shutil
import zlib
from pathlib import Path

import msgspec
import pytest

import protocol
from emulation.lab import Lab
from emulation.reproduce.results import Results
from emulation.sim import Simulation
from emulation.topology import load
from protocol.wire import auth, codec
from routerd.host import state_file
from tests.polling import eventually
from tests.released import surface
from tests.released.source import RECORDED, RELEASES


def recorded(release, name):
    return json.loads((RECORDED / release / name).read_text())


def of_all_releases(name):
    """The entries of a table, to which each release has added."""
    return [entry for release in RELEASES for entry in recorded(release, name).items()]


@pytest.fixture(params=RELEASES)
def release(request, tmp_path, monkeypatch):
    """The test runs in a copy of its files."""
    monkeypatch.chdir(shutil.copytree(RECORDED / request.param, tmp_path / "recorded"))
    return request.param


def test_every_command_line_is_still_accepted(release):
    parsers = {name: program.build_parser() for name, program in surface.PROGRAMS.items()}
    refused = []
    for line in Path("commands.txt").read_text().splitlines():
        program, *words = line.split()
        try:
            parsers[program].parse_args(words)
        except SystemExit:
            refused.append(line)
    assert refused == []


def takes_the_same_calls(old, new):
    """Whether the old parameters have their places and defaults, and the others are optional."""

    def positional(parameters):
        return list(itertools.takewhile(lambda each: not each.startswith("*"), parameters))

    def name(parameter):
        return parameter.partition("=")[0]

    places = [name(each) for each in positional(old)]
    required = {each for each in new if "=" not in each and not each.startswith("*")}
    return (
        [name(each) for each in positional(new)][: len(places)] == places
        and all(each in new if "=" in each else each in map(name, new) for each in {*old} - {"*"})
        and required <= set(old)
    )


@pytest.mark.parametrize(
    ("new", "compatible"),
    [
        ("a, b=1, d=2, *, c=2, e=3", True),
        ("a=0, b=1, c=2", True),
        ("a, d=0, b=1, *, c=2", False),
        ("a, b=5, *, c=2", False),
        ("a, b=1", False),
        ("a, b=1, *, c=2, d", False),
    ],
)
def test_a_change_of_signature_is_judged_by_the_calls_that_it_breaks(new, compatible):
    assert takes_the_same_calls(["a", "b=1", "*", "c=2"], new.split(", ")) == compatible


def test_every_documented_import_is_there_and_takes_the_same_arguments(release):
    broken = {}
    for name, old in recorded(release, "imports.json").items():
        owner, _, member = name.rpartition(".")
        if old is None and ":" in owner:
            if member not in surface.members(surface.find(owner)):
                broken[name] = "is gone"
        elif (found := surface.find(name)) and old is not None:
            new = surface.parameters(found)
            if not takes_the_same_calls(old.split(", ") if old else [], new):
                broken[name] = f"took ({old}), and now takes ({', '.join(new)})"
    assert broken == {}


def test_the_node_that_a_learner_is_given_has_every_member_of_node():
    node = Simulation(load("line:2")).routers["r0"].learner.node
    members = {n: old for n, old in of_all_releases("imports.json") if ":Node." in n}
    assert members
    for name, old in members.items():
        member = getattr(node, name.rpartition(".")[2])
        assert old is None or takes_the_same_calls(old.split(", ")[1:], surface.parameters(member))


def promised(line):
    return {key for name, keys in of_all_releases("answers.json") if name == line for key in keys}


@pytest.mark.parametrize(
    "line",
    [*surface.COMMANDS, *(pytest.param(x, marks=pytest.mark.lab) for x in surface.LAB_COMMANDS)],
)
def test_a_command_keeps_its_exit_status_and_json_keys(line, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    today = surface.answer(line, (surface.COMMANDS | surface.LAB_COMMANDS)[line])
    assert promised(line) and promised(line) - today == set()


@pytest.mark.lab
def test_a_scenario_passes_and_its_results_keep_their_keys(release):
    today, line = surface.answer(*surface.SCENARIO), surface.SCENARIO[0]
    assert {"exit status 0", *recorded(release, "answers.json")[line]} - today == set()


@pytest.mark.lab
def test_a_running_lab_keeps_its_json_keys_and_its_metrics_their_names_and_labels():
    def nothing_is_gone():
        today = ask()
        for release in RELEASES:
            lists = recorded(release, "answers.json")["running lab"]
            assert {name: gone for name in lists if (gone := {*lists[name]} - today[name])} == {}
        return True

    with surface.running_lab() as ask:
        eventually(nothing_is_gone, every=1)


def test_a_config_with_every_key_is_valid(release):
    key = Path("key")
    key.touch(mode=0o600)
    key.write_text(surface.KEY)
    assert surface.run("routerd check routerd.toml")[0] == 0


def holds(today, released):
    """Whether a JSON value is the released one, but for keys that were added."""
    if isinstance(released, dict):
        return all(key in today and holds(today[key], released[key]) for key in released)
    if isinstance(released, list):
        return len(today) == len(released) and all(map(holds, today, released))
    return today == released


def test_a_topology_file_gives_the_same_network(release):
    today = json.loads(surface.run("routerlab topology show topology.toml --json")[1])
    assert holds(today, recorded(release, "topology.json")), today


def test_a_benchmark_result_is_reported(release):
    (result,) = (recorded(release, path) for path in Path().glob("runs/*.json"))
    status, output = surface.run("routerlab bench --report --out .")
    assert status == 0
    assert result["figures"] and result["case"]["network"] in output and "no figure" not in output


def test_a_papers_results_keep_their_format(release):
    released = recorded(release, "paper-results.json")
    assert holds(msgspec.to_builtins(msgspec.convert(released, Results)), released)


def test_a_state_file_with_a_paused_session_opens_whole(release):
    path, released = Path("state.json"), recorded(release, "state.json")["state"]
    state_file.save(path, {}, None)  # a session is valid only here and now
    file = json.loads(path.read_text())
    file["state"] = released | {key: file["state"][key] for key in ("place", "saved_at")}
    file["checksum"] = zlib.crc32(msgspec.json.encode(file["state"]))
    path.write_bytes(msgspec.json.encode(file))
    today = json.loads(msgspec.json.encode(state_file.load(path)))
    assert released["router"]["session"]["neighbors"]
    assert holds(today["router"], released["router"]) and today["sysctls"] == released["sysctls"]


@pytest.mark.lab
def test_a_state_file_gives_a_warm_start(release):
    *_, values = max(recorded(release, "state.json")["state"]["router"]["learned"])
    frozen = {"learner": {"learning_rate": 1e-9}, **surface.PATIENT}
    with Lab("line:3", "q-routing", frozen, start=False) as lab:
        shutil.copy("state.json", lab.sites["r0"].directory / "state")
        for router in lab.routers:
            lab.start(router)
        lab.wait_until_routed()
        client = lab.client("r0")

        def estimates():
            rows = client.show("learner")["destinations"]
            return [hop["values"].get("q") for row in rows for hop in row["next_hops"]]

        eventually(lambda: pytest.approx(values["q"], rel=1e-5) in estimates())


@pytest.mark.parametrize(
    "released", [pytest.param(each, id=code) for code, each in of_all_releases("datagrams.json")]
)
def test_a_datagram_is_read_and_written_as_it_was(released):
    for module in pkgutil.walk_packages(protocol.__path__, "protocol."):
        importlib.import_module(module.name)
    data, keys = bytes.fromhex(released["hex"]), auth.Keys([surface.KEY.encode()])
    header, end = codec.decode_header(data)
    keys.verify(surface.SOURCE, data, end)
    (message,) = codec.decode_blocks(data, end)
    assert (header, list(message)) == (surface.HEADER, ast.literal_eval(released["fields"]))
    (body,) = codec.encode_blocks([message], 1400)
    assert keys.sign(surface.SOURCE, codec.encode(header, body)) == data
    assert surface.shown(data) == released["shown"]
