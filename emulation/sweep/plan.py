"""From a scenario and `--set` to the setups. All are checked before the first one runs."""

import copy
import itertools
import math
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tomli_w

from emulation.batch import assignments, inputs
from emulation.errors import InputError
from emulation.lab.peers import PEERS, Peer
from emulation.scenario import archive, reading, schema
from emulation.scenario.model import OSPF, Scenario
from emulation.topology.formats import native
from routerd.config.toml_files import check_version, convert, parse_toml, read_text

MAX_SETUPS = 1000
_SCENARIO_KEYS = ("topology", "duration", "network", "traffic", "event", "expect")


@dataclass(frozen=True)
class Axis:
    """One `--set`."""

    name: str  # of its column
    place: assignments.Key  # in the scenario, or if it has owners, in their configs
    values: Sequence[Any]
    owners: Sequence[str] | None = None


@dataclass(frozen=True)
class Setup:
    daemon: str
    values: Mapping[str, str]  # by the name of the axis
    scenario: Scenario
    files: Mapping[str, bytes]
    outside: Mapping[str, str]  # digests of what the learner needs besides
    digest: str  # of all that decides the results, but for the seed

    @property
    def label(self) -> str:
        return label(self.daemon, self.values)


@dataclass(frozen=True)
class Plan:
    setups: Sequence[Setup]
    columns: Sequence[str]  # the names of the axes
    common: Sequence[str]  # those that change the network or its traffic


def label(daemon: str, values: Mapping[str, str]) -> str:
    return " ".join([daemon, *(f"{name}={value}" for name, value in values.items())])


def make(path: Path, daemons: Sequence[str], given: Sequence[str], simulated: bool) -> Plan:
    try:
        data = parse_toml(read_text(path, reading.MAX_BYTES))
        check_version(data, schema.VERSION)
        document = convert(data, schema.Document, "")
    except InputError as error:
        raise InputError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from None
    if document.pcap:
        raise InputError(f"{path}: pcap: a sweep records no packets; use routerlab run")
    names = list(dict.fromkeys(daemons or document.daemons))
    if unknown := set(document.variants) - {*document.daemons, *names}:
        raise InputError(f"{path}: variants: {min(unknown)!r} is not one of the daemons")
    sys.path.append(str(path.parent.absolute()))  # a learner may lie beside the scenario
    algorithms = {n: str(document.variants.get(n, {}).get("algorithm", n)) for n in names}
    ours = {name: it for name, it in algorithms.items() if it not in PEERS and it not in OSPF}
    axes = [_axis(text, ours) for text in given]
    own = {name: [it for it in axes if it.owners is None or name in it.owners] for name in names}
    for name, mine in own.items():
        for a, b in itertools.combinations(mine, 2):
            if a.place == b.place:
                raise InputError(f"--set: {a.name} is given twice for {name}; list values as A,B")
    count = sum(math.prod(len(axis.values) for axis in mine) for mine in own.values())
    if count > MAX_SETUPS:
        raise InputError(f"--set: makes {count} combinations, over the limit of {MAX_SETUPS}")
    code = inputs.our_code()
    setups = [
        _setup(path, data, name, list(zip(mine, values, strict=True)), simulated, code)
        for name, mine in own.items()
        for values in itertools.product(*(axis.values for axis in mine))
    ]
    columns = list(dict.fromkeys(axis.name for axis in axes))
    return Plan(setups, columns, [axis.name for axis in axes if axis.owners is None])


def _axis(assignment: str, algorithms: Mapping[str, str]) -> Axis:
    key, text = assignments.split(assignment, "q-routing.learning_rate=0.1,0.5")
    values = assignments.value(f"[{text}]")
    if not isinstance(values, list):
        values = [assignments.value(word.strip()) for word in text.split(",")]
    if not values or "" in values or len(set(map(_text, values))) < len(values):
        raise InputError(f"--set {key}: expected different values with commas between them")
    first = key.partition(".")[0]
    if first in _SCENARIO_KEYS and first not in algorithms:
        return Axis(key, tuple(key.split(".")), values)
    if first in ("seed", "daemons"):
        raise InputError(f"--set {key}: use --seeds, --first-seed and --daemon")
    owners, place = assignments.owners(key.removeprefix("config."), algorithms, _SCENARIO_KEYS)
    return Axis(".".join(place), place, values, owners)


def _setup(
    path: Path,
    data: dict[str, Any],
    daemon: str,
    choices: list[tuple[Axis, Any]],
    simulated: bool,
    code: str,
) -> Setup:
    values = {axis.name: _text(value) for axis, value in choices}
    try:
        document = _document(data, daemon, choices)
        scenario = reading.parse(tomli_w.dumps(document), path, simulated=simulated)
    except InputError as error:
        raise InputError(f"{label(daemon, values)}: {error}") from None
    if not (scenario.traffic or scenario.watched_pairs):
        raise InputError(f"{path}: there is nothing to measure")
    files, program = archive.files(scenario), scenario.daemons[daemon]
    outside = outside_of(scenario)
    version = program.version() if isinstance(program, Peer) else None
    digest = inputs.digest(
        code, files, outside, native.write(scenario.topology), simulated, version
    )
    return Setup(daemon, values, scenario, files, outside, digest)


def outside_of(scenario: Scenario) -> dict[str, str]:
    needs = archive.needs(scenario).values()
    return {what: digest for need in needs for what, digest in need.outside.items()}


def _document(data: dict[str, Any], daemon: str, choices: list[tuple[Axis, Any]]) -> dict[str, Any]:
    """With nothing about other daemons, so that its results outlast changes to those."""
    document = copy.deepcopy(data)
    document["daemons"] = [daemon]
    document.pop("seed", None)
    if variant := document.pop("variants", {}).get(daemon):
        document["variants"] = {daemon: variant}
    for expected in document.get("expect", ()):
        expected.pop("daemons", None)  # a sweep measures, and does not judge
    for axis, value in sorted(choices, key=lambda choice: choice[0].place):
        within = () if axis.owners is None else ("variants", daemon)
        _assign(document, (*within, *axis.place), value)
    return document


def _assign(document: dict[str, Any], place: assignments.Key, value: Any) -> None:
    """Events and expectations are numbered from 1, as in error messages."""
    table: Any = document
    for depth, part in enumerate(place, 1):
        where, index = ".".join(place[: depth - 1]), part
        if isinstance(table, list):
            if part not in map(str, range(1, len(table) + 1)):
                raise InputError(f"{where}: expected a number from 1 to {len(table)}, got {part!r}")
            index = int(part) - 1  # type: ignore[assignment]
        elif not isinstance(table, dict):
            raise InputError(f"{where} is a value, and has no key {part!r}")
        elif where == "traffic" and part not in table:
            raise InputError(f"the scenario has no traffic {part!r}, but {', '.join(table)}")
        else:
            table.setdefault(part, {})
        if depth == len(place):
            table[index] = copy.deepcopy(value)
        table = table[index]


def _text(value: Any) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)
