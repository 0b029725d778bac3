"""From the command line to a list of jobs. Everything is checked before the first lab starts."""

import argparse
import itertools
import re
import sys
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from emulation.batch import assignments, configs, inputs
from emulation.bench import networks, provenance, results
from emulation.bench.catalogue import EXPERIMENTS
from emulation.bench.trial import Job, Settings
from emulation.errors import InputError
from emulation.lab.daemons import merged
from emulation.lab.peers import PEERS, daemon_named
from emulation.topology import Demands, Topology, demand_files, options
from emulation.topology.demands import matrix
from emulation.topology.optimum import check_size, optimum
from emulation.topology.percent import Percent
from emulation.traffic.transfers import Size
from protocol import learners
from protocol.units import Duration, Quantity
from routerd.config.toml_files import suggest

REFERENCE = (
    "irregular-grid",
    *(f"sndlib/{name}" for name in ("abilene", "nobel-us", "janos-us", "germany50")),
)
_DEFAULT_PEERS = ("frr", "babeld")
_DEFAULT_EXPERIMENTS = ("idle", "carrier", "load")
_TOPOLOGY_FLAGS = ("rate", "fastest", "delay", "queue", "demands", "loss")
_TOPOLOGY_SWITCHES = ("hidden", "hosts", "unshaped", "offloads")
_NEED_A_BOTTLENECK = (
    *("highest", "download", "uplinks", "hidden", "hidden-uplinks", "rate-change"),
    *("parallel", "fat-tree"),
)


def _experiments(args: argparse.Namespace) -> list[str]:
    names = _expand(args.experiment, {"all": list(EXPERIMENTS)}) or list(_DEFAULT_EXPERIMENTS)
    for name in names:
        if name not in EXPERIMENTS:
            raise InputError(f"unknown experiment {name!r}{suggest(name, list(EXPERIMENTS))}")
    return [name for name in EXPERIMENTS if name in names]


def jobs(args: argparse.Namespace) -> list[Job]:
    settings, daemons, wanted = _settings(args), _daemons(args), _experiments(args)
    tuned = _tuned(args.set, daemons, settings)
    drops = [_share("--drop", text) for text in _expand([args.drop], {})]
    named = [
        one for spec in args.topology for one in (REFERENCE if spec == "reference" else [spec])
    ]
    topologies: dict[str, Topology] = {}
    labs: dict[tuple[str, float], list[str]] = defaultdict(list)  # by network and drop rate
    for spec in dict.fromkeys(named or [EXPERIMENTS[each].network for each in wanted]):
        name, topology = _network(args, spec)
        if topologies.setdefault(name, topology) != topology:
            raise InputError(f"two different networks are named {name!r}; rename one of the files")
        for experiment in wanted:
            if named or EXPERIMENTS[experiment].network == spec:
                if experiment in _NEED_A_BOTTLENECK and any(it.unshaped for it in topology.links):
                    raise InputError(
                        f"{experiment} needs links that limit their rate, and {topology.name} "
                        "has unshaped links"
                    )
                for drop in drops if experiment == "lossy" else [0.0]:
                    labs[name, drop].append(experiment)
    series = {
        name: _series(topology, settings.shifts)
        for name, topology in topologies.items()
        if topology.series and "shifting" in wanted
    }
    planned = [
        Job(
            name,
            topologies[name],
            daemon,
            seed,
            replace(tuned[daemon], drop=drop),
            tuple(dict.fromkeys(experiments)),
            series.get(name, ()),
        )
        for seed in range(args.first_seed, args.first_seed + args.seeds)
        for (name, drop), experiments in labs.items()
        for daemon in daemons
    ]
    planned = _undone(planned, args.out) if args.resume else planned
    for job in planned:
        job.make_daemon()  # which also does any search for weights, before anything is measured
    return planned


def _series(topology: Topology, shifts: int) -> list[Demands]:
    """One matrix to warm up on, and one for each shift. Gaps in the measurements are skipped."""
    matrices = list(itertools.islice(filter(None, demand_files.series(topology)), 1 + shifts))
    if len(matrices) < 2:
        raise InputError(f"{topology.series}: shifting needs at least two files with demands")
    print(f"shifting plays the first {len(matrices)} matrices; see --shifts", file=sys.stderr)
    return matrices


def _undone(planned: list[Job], out: Path) -> list[Job]:
    left, outdated = [], 0
    for job, now in zip(planned, provenance.of_all(planned), strict=True):
        paths = [job.case(experiment).path(out) for experiment in job.experiments]
        stored = [results.read(path) for path in paths if path.exists()]
        outdated += sum(each.inputs != now for each in stored)
        if sum(each.inputs == now and not each.withheld for each in stored) < len(paths):
            left.append(job)
    if outdated:
        why = "their code, files or settings have changed, or were not recorded"
        print(f"{outdated} stored results are measured again: {why}", file=sys.stderr)
    return left


def _tuned(given: Sequence[str], daemons: list[str], common: Settings) -> dict[str, Settings]:
    """Each daemon's settings, with the assignments that belong to it."""
    ours = {name: name for name in daemons if name not in PEERS}
    for name in ours:
        daemon_named(name)  # refuses an unknown one
    tables: dict[str, dict[str, Any]] = {name: {} for name in ours}
    labels = defaultdict(list)
    for assignment in given:
        key, text = assignments.split(assignment, "loop_guard=false")
        owners, place = assignments.owners(key, ours)
        for name in owners:
            tables[name] = merged(tables[name], assignments.nested(place, assignments.value(text)))
            labels[name].append(f"{'.'.join(place)}={text}")
    tuned = dict.fromkeys(daemons, common)
    for name, config in tables.items():
        if isinstance(params := config.get("learner"), dict):
            config["learner"] = inputs.locate_files(name, params)
        timers = {"timers": {"hello": str(Duration(common.hello))}} if common.hello else {}
        try:
            configs.checked(merged({"algorithm": name, **timers}, config))
        except InputError as error:
            raise InputError(f"config of {name}: {error}") from None
        tuned[name] = replace(common, config=config, config_label=" ".join(sorted(labels[name])))
    return tuned


def _network(args: argparse.Namespace, spec: str) -> tuple[str, Topology]:
    topology = options.from_arguments(args, spec)
    flags = [f"{flag} {getattr(args, flag)}" for flag in _TOPOLOGY_FLAGS if getattr(args, flag)]
    flags += [flag for flag in _TOPOLOGY_SWITCHES if getattr(args, flag)]
    if args.unequal:
        topology = networks.unequal(topology)
        flags.append("unequal")
    if not topology.links:
        raise InputError(f"{topology.name} has no links to measure")
    check_size(topology)
    if not optimum(topology, matrix(topology)):
        raise InputError(f"{topology.name} has demands between routers that no path joins")
    return ", ".join([topology.name.removeprefix("sndlib/"), *flags]), topology


def _daemons(args: argparse.Namespace) -> list[str]:
    groups = {"peers": list(PEERS), "learners": list(learners.BUILT_IN)}
    if names := _expand(args.daemon, groups):
        return names
    installed = [name for name in _DEFAULT_PEERS if PEERS[name].locate()]
    for name in sorted(set(_DEFAULT_PEERS) - set(installed)):
        print(f"{name} is not installed, and is left out", file=sys.stderr)
    return [learners.DEFAULT, *(installed or ["shortest-path"])]


def _expand(given: Sequence[str] | None, groups: dict[str, list[str]]) -> list[str]:
    words = [word.strip() for text in given or () for word in text.split(",")]
    return list(dict.fromkeys(name for word in words for name in groups.get(word, [word])))


def _settings(args: argparse.Namespace) -> Settings:
    load = re.fullmatch(r"([0-9]{1,3})%", args.load or "")
    if args.load is not None and not (load and 1 <= int(load[1]) <= 200):
        raise InputError(f"--load: expected 1% to 200% of the optimum, got {args.load!r}")
    return Settings(
        load=int(load[1]) / 100 if load else None,
        settle=_duration("--settle", args.settle, 0, 120),
        window=_duration("--window", args.window, 1, 120),
        cuts=args.cuts,
        flows=args.flows,
        hello=_duration("--hello", args.hello, 0.01, 10) if args.hello else None,
        shared_queue=args.shared_queue,
        period=_duration("--period", args.period, 0.5, 120),
        shifts=args.shifts,
        size=round(_quantity("--size", Size, args.size, 1e3, 1e10)),
        fall_to=_share("--fall-to", args.fall_to),
    )


def _duration(flag: str, text: str, least: float, most: float) -> float:
    return _quantity(flag, Duration, text, least, most)


def _share(flag: str, text: str) -> float:
    return _quantity(flag, Percent, text, 0.001, 1)


def _quantity(
    flag: str, kind: type[Quantity | Percent], text: str, least: float, most: float
) -> float:
    try:
        value = kind.parse(text)
    except ValueError as error:
        raise InputError(f"{flag}: {error}") from None
    if not least <= value <= most:
        raise InputError(f"{flag}: expected {kind(least)} to {kind(most)}, got {text!r}")
    return float(value)
