"""Describes what users can rely on, in whichever routerd is imported: a release, or today's.

So this file may import only what the first release had.
"""

import contextlib
import importlib
import inspect
import io
import json
import urllib.request
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

import emulation.cli
import routerd.cli
from emulation.lab import Lab
from emulation.layers import Datagram
from tests.released.source import FIRST, SECOND

PROGRAMS = {"routerd": routerd.cli, "routerlab": emulation.cli}
PATIENT = {"timers": {"hello": "100ms", "multiplier": 20}}
KEY, SOURCE, HEADER = "0123456789abcdef" * 2, "fe80::1", (0x0A000001, 2, 3, 4)
RESERVE = "routerd reserve --src 10.0.0.1 --dst 10.0.0.3 --proto udp --json"


def run(line):
    """The exit status and output of a command."""
    program, *words = line.split()
    with contextlib.redirect_stdout(io.StringIO()) as output:
        status = PROGRAMS[program].main(words)
    return status, output.getvalue()


def find(name):
    """The object for `module:Class.member`."""
    module, _, path = name.partition(":")
    found = importlib.import_module(module)
    for word in path.split("."):
        found = getattr(found, word)
    return found


def parameters(function):
    """As they are written in a definition, without annotations."""
    texts = []
    for each in inspect.signature(function).parameters.values():
        literal = isinstance(each.default, bool | int | float | str | None)
        default = "" if each.default is each.empty else f"={each.default!r}" if literal else "=..."
        stars = {each.VAR_POSITIONAL: "*", each.VAR_KEYWORD: "**"}.get(each.kind, "")
        if each.kind is each.KEYWORD_ONLY and "*" not in texts:
            texts.append("*")
        texts.append(f"{stars}{each.name}{default}")
    return texts


def members(cls):
    fields = (name for base in cls.__mro__ for name in getattr(base, "__annotations__", ()))
    return {name for name in (*dir(cls), *fields) if not name.startswith("_")}


def shown(datagram):
    """The public scapy class of a datagram's message, and its fields."""
    (message,) = Datagram(datagram).messages
    module = type(message).__module__
    return f"{module}:{type(message).__name__} {message.mysummary()}"


def keys(value, path=""):
    """The path of every key in a JSON value, such as `.routers[].name`."""
    if isinstance(value, list):
        return {key for item in value for key in keys(item, f"{path}[]")}
    items = value.items() if isinstance(value, dict) else ()
    return {
        key for name, item in items for key in (f"{path}.{name}", *keys(item, f"{path}.{name}"))
    }


def answer(line, file=None):
    """The exit status of a command, and the keys of the JSON that it prints or writes."""
    status, output = run(line)
    if file is not None:
        output = Path(file).read_text()
    return {f"exit status {status}", *keys(json.loads(output))}


@contextlib.contextmanager
def running_lab(release=SECOND):
    """Gives a function that asks the lab everything. Some keys appear only as routers learn."""
    found = {}
    config = PATIENT | {"circuits": {"method": "rlte"}}  # each method shows values of its own
    with Lab("line:3", config=config, overrides={"r2": {"algorithm": "q-routing"}}) as lab:
        lab.wait_until_routed()
        socket, name = f"--socket {lab.sites['r0'].socket}", f"--lab {lab.name}"
        found["reserve"] = answer(f"{RESERVE} --dport 1 --bandwidth 1Mbit {socket}")
        found["reserve, refused"] = answer(f"{RESERVE} --dport 2 --bandwidth 1Gbit {socket}")

        def ask():
            for what in ("status", "neighbors", "routes", "circuits", "learner"):
                found[f"show {what}"] = answer(f"routerd show {what} --json {socket}")
            for what in () if release == FIRST else ("interfaces", "config", "route 10.0.0.3"):
                found[f"show {what}"] = answer(f"routerd show {what} --json {socket}")
            found["status"] = answer(f"routerlab status --json {name}")
            found["trace"] = answer(f"routerlab trace r0 r2 --json {name}")
            found["metrics"] = metrics(lab, "r0") | metrics(lab, "r2")
            return found

        yield ask


def metrics(lab, router):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(lab.metrics_url(router), timeout=20) as response:
        families = list(text_string_to_metric_families(response.read().decode()))
    return {f"{family.type} {family.name}" for family in families} | {
        f"{sample.name}{{{label}}}"
        for family in families
        for sample in family.samples
        for label in sample.labels or [""]
    }


# Commands that need no running lab, and the files in which they leave their JSON.
COMMANDS = {
    "routerd algorithms --json": None,
    "routerlab topology show ring:3 --json --optimum": None,
    "routerlab sim ring:3 --duration 2s --json": None,
}
LAB_COMMANDS = {
    "routerlab chaos ring:3 --duration 1s --interval 500ms --json chaos.json": "chaos.json",
    "routerlab bench-circuits --only setup --quick --json": None,
}
SCENARIO = "routerlab run scenario.toml --out scenario", "scenario/results.json"
