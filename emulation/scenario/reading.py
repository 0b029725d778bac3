"""Reading a scenario, and checking all of it before any lab starts."""

import glob
import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, get_args

import msgspec

from emulation.batch import configs, inputs
from emulation.errors import InputError
from emulation.lab import Daemon, Routerd, launch
from emulation.lab.daemons import merged
from emulation.lab.peers import PEERS, daemon_named
from emulation.scenario import schema
from emulation.scenario.checks import (
    Timeline,
    check_expectation,
    check_name,
    checked_pair,
    total_rate,
)
from emulation.scenario.model import FIRST_PORT, OSPF, Scenario
from emulation.scenario.simulated import limits as simulator
from emulation.scenario.streams import Stream, make_stream, make_transfers
from emulation.topology import Topology, load
from emulation.topology.options import configure
from emulation.traffic.transfers import Transfer
from protocol.units import Duration
from routerd.config.toml_files import check_version, convert, parse_toml, read_text

MAX_BYTES = 256 << 10
MAX_DURATION = Duration(3600)
MAX_PROBES = 8
_SET_BY_THE_LAB = ("router_id", "announce", "socket", "metrics", "key_file", "state_file")


def read(path: Path, daemons: Sequence[str] = (), simulated: bool = False) -> Scenario:
    """`daemons`, if any, replace those that the file names."""
    return parse(read_text(path, MAX_BYTES), path, daemons, simulated)


def parse(text: str, path: Path, daemons: Sequence[str] = (), simulated: bool = False) -> Scenario:
    """As if the file at `path` held this text."""
    with _within(path):
        data = parse_toml(text)
        check_version(data, schema.VERSION)
        document = convert(data, schema.Document, "")
        if not 1 <= document.duration <= MAX_DURATION:
            raise InputError(f"duration: expected 1s to {MAX_DURATION}, got {document.duration}")
        topology = _topology(document, path.parent, simulated)
        streams, rates, transfers = _traffic(document, topology)
        events = _each(document.event, "event", schema.AnyEvent)
        expectations = _each(document.expect, "expect", schema.AnyExpectation)
        tables = _configs(document, daemons or document.daemons, path.parent)
        scenario = Scenario(
            document.title or path.stem,
            text,
            topology,
            float(document.duration),
            document.seed,
            document.pcap,
            {name: _daemon(name, it, topology, simulated) for name, it in tables.items()},
            streams,
            rates,
            sorted(events, key=lambda event: event.at),
            expectations,
            any(_find(path.parent, spec) for spec in (document.topology, document.network.demands)),
            transfers,
            tables,
            simulated,
        )
        timeline = Timeline(scenario)
        for number, event in sorted(enumerate(events, 1), key=lambda item: item[1].at):
            with _within(f"event {number}"):
                timeline.check(event)
        known = [*document.daemons, *document.variants, *daemons]
        for number, expected in enumerate(expectations, 1):
            with _within(f"expect {number}"):
                check_expectation(scenario, expected, known)
        if len(scenario.probed_pairs) > MAX_PROBES:
            raise InputError(f"expect: outages can be measured for {MAX_PROBES} pairs at most")
        if simulated:
            simulator.check(scenario)
    return scenario


@contextmanager
def _within(place: object) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _each(tables: list[dict[str, Any]], key: str, union: Any) -> list[Any]:
    kinds = {schema.kind(each): each for each in get_args(union)}
    tag = get_args(union)[0].__struct_config__.tag_field
    items = []
    for number, table in enumerate(tables, 1):
        with _within(f"{key} {number}"):
            if tag not in table:
                raise InputError(f"missing key {tag!r}, which is one of: {', '.join(kinds)}")
            check_name(str(table[tag]), kinds, f"value of {tag!r}:")
            items.append(convert(table, kinds[table[tag]], ""))
    return items


def _find(directory: Path, spec: str | None) -> Path | None:
    """Files count from the scenario's folder, and failing that from the current one."""
    if not spec:
        return None
    for base in (directory, Path()):
        script = base / f"{spec.partition('.py:')[0]}.py"  # which arguments may follow
        if os.path.exists(base / spec) or (".py:" in spec and os.path.exists(script)):
            return base / spec
        if re.search(r"[*?[]", spec) and any(glob.iglob(spec, root_dir=base)):
            return Path(glob.escape(str(base)), spec)
    return None


def _topology(document: schema.Document, directory: Path, simulated: bool) -> Topology:
    with _within("topology"):
        topology = load(_find(directory, document.topology) or document.topology)
    with _within("network"):
        settings = msgspec.structs.asdict(document.network)
        if document.network.rate and document.network.fastest:
            raise InputError("give either rate or fastest")
        settings["demands"] = _find(directory, settings["demands"]) or settings["demands"]
        topology = configure(topology, **settings)
        for link in topology.links:
            launch.check_link(link.rate, link.delay)
    is_large = len(topology.routers) > launch.MAX_ROUTERS or len(topology.links) > launch.MAX_LINKS
    if is_large and not simulated:
        limits = f"{launch.MAX_ROUTERS} routers and {launch.MAX_LINKS} links"
        raise InputError(f"topology: a lab holds no more than {limits}")
    return topology


def _configs(
    document: schema.Document, names: Sequence[str], directory: Path
) -> dict[str, dict[str, Any]]:
    if "algorithm" in document.config:
        raise InputError("config.algorithm: name it in `daemons` instead")
    for name in document.variants:
        with _within("variants"):
            check_name(name, [*document.daemons, *names], "daemon")
            if name in PEERS or name in OSPF:
                raise InputError(f"{name} takes no routerd config")
    if len(names) > schema.MAX_DAEMONS:
        raise InputError(f"daemons: a report compares {schema.MAX_DAEMONS} at most")
    found = {}
    for name in names:
        if name in found:
            raise InputError(f"daemons: {name!r} is named twice")
        config = merged(
            {"algorithm": name}, merged(document.config, document.variants.get(name, {}))
        )
        algorithm = config["algorithm"] = str(config["algorithm"])
        if ":" in algorithm and str(directory.absolute()) not in sys.path:
            sys.path.append(str(directory.absolute()))  # the learner may lie beside the scenario
        if isinstance(config.get("learner"), dict):
            config["learner"] = inputs.locate_files(algorithm, config["learner"], directory)
        found[name] = config
    return found


def _daemon(
    name: str, config: dict[str, Any], topology: Topology, simulated: bool
) -> Daemon | None:
    algorithm = config["algorithm"]
    if simulated and algorithm in OSPF:
        return None
    with _within("daemons"):
        if simulated and algorithm in PEERS:
            raise InputError(
                f"the simulator cannot run the program {algorithm}; it has {' and '.join(OSPF)}"
            )
        daemon = daemon_named(OSPF.get(algorithm, algorithm), topology, config=config)
    if isinstance(daemon, Routerd):
        with _within(f"config of {name}"):
            _check_config(config)
    return daemon


def _check_config(config: dict[str, Any]) -> None:
    if taken := [key for key in _SET_BY_THE_LAB if key in config]:
        raise InputError(f"{taken[0]}: the lab sets this for each router")
    configs.checked(config)


def _traffic(
    document: schema.Document, topology: Topology
) -> tuple[dict[str, Stream], dict[str, float], dict[str, list[Transfer]]]:
    streams, rates, transfers = {}, {}, {}
    for port, (name, table) in enumerate(document.traffic.items(), FIRST_PORT):
        with _within(f"traffic {name!r}"):
            if table.get("protocol") == "tcp":
                tcp = convert(table, schema.TcpTraffic, "")
                pair = checked_pair(topology, tcp.source, tcp.target)
                transfers[name] = make_transfers(topology, tcp, pair, float(document.duration))
                continue
            traffic = convert(table, schema.Traffic, "")
            pair = checked_pair(topology, traffic.source, traffic.target)
            streams[name] = make_stream(topology, traffic, pair, float(document.duration), port)
            rates[name] = total_rate(streams[name], traffic)
    return streams, rates, transfers
