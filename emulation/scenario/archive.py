"""Putting a scenario, with all that it read, into its result folder, to be played from there."""

from pathlib import Path
from typing import Any

import tomli_w

from emulation.batch import inputs
from emulation.errors import InputError
from emulation.lab import Routerd
from emulation.scenario.model import Scenario
from emulation.scenario.schema import DEFAULT_DAEMONS
from emulation.topology import demand_files
from emulation.topology.formats import native
from routerd.config.toml_files import parse_toml

SCENARIO = "scenario.toml"
_HEADING = "# The scenario as it was played, with the files that it needs beside it.\n"


def save(scenario: Scenario, out: Path) -> list[str]:
    """Returns a line for each learner of which something is missing."""
    found = files(scenario)
    if found[SCENARIO] != scenario.text.encode():
        found["original.toml"] = scenario.text.encode()
    inputs.write(found, out)
    return found.get(inputs.MISSING, b"").decode().splitlines()


def files(scenario: Scenario) -> dict[str, bytes]:
    """By place. The text stays as it was written, unless it names a file or flags changed it."""
    original, document = parse_toml(scenario.text), parse_toml(scenario.text)
    found = _network(scenario, document) if scenario.reads_files else {}
    _name_daemons(list(scenario.daemons), document)
    _add_learners(scenario, document, found)
    if scenario.pcap:
        document["pcap"] = True
    if scenario.seed != document.get("seed", 0):
        document["seed"] = scenario.seed
    text = scenario.text
    if document != original:
        text = _HEADING + tomli_w.dumps({"title": scenario.title} | document)
    return found | {SCENARIO: text.encode()}


def needs(scenario: Scenario) -> dict[str, inputs.Needs]:
    """Of each daemon that is routerd."""
    return {
        name: inputs.needs(config["algorithm"], config.get("learner", {}))
        for name, config in scenario.configs.items()
        if isinstance(scenario.daemons[name], Routerd)
    }


def _add_learners(scenario: Scenario, document: dict[str, Any], found: dict[str, bytes]) -> None:
    notes = []
    for name, need in needs(scenario).items():
        for place, content in need.files.items():
            if found.setdefault(place, content) != content:
                raise InputError(f"{name} needs a file {place}, and the run has another; rename it")
        if need.note:
            notes.append(f"{name}: {need.note}\n")
        given = scenario.configs[name].get("learner", {})
        for key, value in need.params.items():
            if value != given[key] or need.outside:
                variant = document.setdefault("variants", {}).setdefault(name, {})
                variant.setdefault("learner", {})[key] = value
    if notes:
        found[inputs.MISSING] = "".join(notes).encode()


def _network(scenario: Scenario, document: dict[str, Any]) -> dict[str, bytes]:
    found = {"topology.toml": native.write(scenario.topology).encode()}
    document["topology"] = "topology.toml"
    document.pop("network", None)  # the topology has it all
    replaying = {name: it for name, it in scenario.streams.items() if not it.pair}
    if not (scenario.topology.series and replaying):
        return found
    document["network"] = {"demands": "demands"}
    played = max(len(stream.matrices) for stream in replaying.values())
    for number, path in enumerate(demand_files.series_files(scenario.topology.series)[:played]):
        found[f"demands/{number}-{path.name}"] = path.read_bytes()
    for name, stream in replaying.items():
        document["traffic"][name]["step"] = f"{stream.step:.9f}".rstrip("0").rstrip(".") + "s"
    return found


def _name_daemons(played: list[str], document: dict[str, Any]) -> None:
    """After --daemon, leave out what concerns only the daemons that were not played."""
    if played == document.get("daemons", list(DEFAULT_DAEMONS)):
        return
    document["daemons"] = played
    variants = document.get("variants", {})
    for name in set(variants) - set(played):
        del variants[name]
    for expected in list(document.get("expect", ())):
        if "daemons" in expected:
            expected["daemons"] = [name for name in expected["daemons"] if name in played]
            if not expected["daemons"]:
                document["expect"].remove(expected)
