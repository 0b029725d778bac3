"""Fill `recorded/COMMIT/` from a release: `python -m tests.released.record COMMIT [PART...]`.

It needs root, and for `benchmark` a quiet machine. `routerd.toml` and `scenario.toml` there are
inputs, which the release must accept. Lists leave out what an earlier release's already hold.
"""

import argparse
import contextlib
import importlib
import inspect
import io
import json
import os
import pkgutil
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import routerd
from emulation.lab import Lab
from tests.released import source, surface

RELEASE = sys.argv[1] if sys.argv[1:] else ""
if RELEASE not in source.RELEASES:
    sys.exit(f"name a release: {' or '.join(source.RELEASES)}")
RECORDED = source.RECORDED / RELEASE
EARLIER = [source.RECORDED / each for each in source.RELEASES[: source.RELEASES.index(RELEASE)]]
IS_FIRST = RELEASE == source.FIRST

EXPORTING = "protocol.learners emulation.lab emulation.sim emulation.topology emulation.traffic"
MADE_BY_USERS = (
    "Client CircuitClient Lab Routerd Simulation Topology Link UdpLoad TcpLoad Probe Capture "
    "Estimate Learner Router Host"
)
WHOLE = "Port", "Node", "Learner"  # a learner may use any of their members
DOCUMENTED = {
    "routerd.client": "Client",
    "routerd.errors": "InputError DaemonError",
    "routerd.circuits.client": "CircuitClient Circuit Refused",
    "protocol.wire.codec": "message",
    "emulation.errors": "InputError LabError",
    "emulation.paths": "trace",
    "emulation.capture": "capture Capture Frame",
    "emulation.layers": "Block Datagram Message Trailer layer core learners circuits",
    "emulation.bench.peers": "daemon_named",
    "emulation.topology.demands": "matrix scale",
    "emulation.topology.optimum": "optimum",
}
if not IS_FIRST:
    EXPORTING += " emulation.mininet emulation.layers"
VALUES = ("1", "1s", "1Mbit", "10%", "10.0.0.1", "10.0.0.1/32", "127.0.0.1:1", "a=1")
NETWORK = """
name = "campus"
routers = ["core", "east", { name = "west", label = "Westflügel", position = [0, 1.5] }]
links = [["core", "east"], ["east", "west"], { a = "core", b = "west", rate = "1Gbit", queue = 9 }]
demands = [{ source = "east", target = "west", size = 2.5 }]
"""
if not IS_FIRST:
    NETWORK = NETWORK.replace("queue = 9", 'queue = 9, loss = "1%", hidden = true, km = 3')
    NETWORK += """hosts = [
{ name = "pc", router = "east", rate = "5Mbit", delay = "2ms", loss = "2%", queue = 7 },
{ name = "web", router = "west", address = "192.168.7.2/24" },
]"""


def save(name, value):
    (RECORDED / name).write_text(json.dumps(value, indent=1, default=sorted) + "\n")


def added(found, earlier):
    """What is new or different in a table of lists, tables and plain values."""
    new = {}
    for key, value in found.items():
        if key not in earlier:
            new[key] = value
        elif isinstance(value, set):
            new[key] = value - set(earlier[key])
        elif key == "running lab":
            new[key] = added(value, earlier[key])
        elif value != earlier[key]:
            new[key] = value
    return new


def save_additions(name, found):
    for folder in EARLIER:
        found = added(found, json.loads((folder / name).read_text()))
    save(name, found)


def succeed(line):
    assert surface.run(line)[0] == 0, line


def flags():
    """A command line for every flag and choice, with a value that the release's parser takes."""

    def accepts(root, words):
        with contextlib.suppress(SystemExit), contextlib.redirect_stderr(io.StringIO()):
            return root.parse_args(words[1:])

    def uses(action):
        count = action.nargs if isinstance(action.nargs, int) else 1
        names = [[name] for name in action.option_strings] or [[]]
        return [[[*name, *[value] * count] for value in action.choices or VALUES] for name in names]

    def lines(root, parser, words):
        skipped = argparse._HelpAction | argparse._VersionAction
        actions = [action for action in parser._actions if not isinstance(action, skipped)]
        for action in actions:
            if isinstance(action, argparse._SubParsersAction):
                for name, child in action.choices.items():
                    yield from lines(root, child, [*words, name])
                return

        def line(chosen=None, use=()):
            wanted = [each for each in actions if each.required or not each.option_strings]
            parts = {each: uses(each)[0][0] for each in wanted} | ({chosen: use} if chosen else {})
            flags_first = sorted(parts, key=lambda each: not each.option_strings)
            return [*words, *(word for each in flags_first for word in parts[each])]

        yield line()
        for action in actions:
            for candidates in uses(action):
                taken = [each for use in candidates if accepts(root, each := line(action, use))]
                yield from taken if action.choices else [taken[0]]

    found = []
    for name, program in surface.PROGRAMS.items():
        root = program.build_parser()
        found += map(" ".join, lines(root, root, [name]))
    known = {line for each in EARLIER for line in (each / "commands.txt").read_text().splitlines()}
    new = [line for line in dict.fromkeys(found) if line not in known]
    (RECORDED / "commands.txt").write_text("\n".join(new) + "\n")


def imports():
    """Each public name, and those members of a class that the release's manual mentions."""
    manual = subprocess.check_output(
        ["git", "-C", source.ROOT, "grep", "-h", "", RELEASE, "docs/*.md", "examples/*.py"],
        text=True,
    )
    code = " ".join(re.findall(r"`[^`\n]+`|\.\w+|def \w+", manual))
    mentioned = set(re.findall(r"\w+", code))
    exported = {module: importlib.import_module(module).__all__ for module in EXPORTING.split()}
    documented = {m: names.split() for m, names in DOCUMENTED.items() if m not in exported}
    found = {}
    for module, names in (exported | documented).items():
        for name in names:
            item = surface.find(path := f"{module}:{name}")
            called = inspect.isfunction(item) or name in MADE_BY_USERS.split()
            found[path] = ", ".join(surface.parameters(item)) if called else None
            own = inspect.isclass(item) and not issubclass(item, Exception)
            members = surface.members(item) if own else set()
            for member in sorted(members if name in WHOLE else members & mentioned):
                value = getattr(item, member, None)
                ours = inspect.isroutine(value) and "scapy" not in str(inspect.getmodule(value))
                if ours and inspect.isfunction(inspect.unwrap(getattr(value, "__func__", value))):
                    found[f"{path}.{member}"] = ", ".join(surface.parameters(value))
                elif not inspect.isroutine(value):
                    found[f"{path}.{member}"] = None
    save_additions("imports.json", found)


def files():
    Path("key").touch(mode=0o600)
    Path("key").write_text(surface.KEY)
    succeed(f"routerd check {shutil.copy(RECORDED / 'routerd.toml', '.')}")
    Path("network.toml").write_text(NETWORK)
    succeed("routerlab topology convert network.toml --delay 1ms --out topology.toml")
    shutil.copy("topology.toml", RECORDED)
    shown = surface.run(f"routerlab topology show {RECORDED}/topology.toml --json")[1]
    save("topology.json", json.loads(shown))
    succeed("routerlab reproduce smith --only velcro --quick --seeds 2 --jobs 1 --out paper")
    shutil.copy("paper/results.json", RECORDED / "paper-results.json")
    with Lab("line:3", "q-routing", surface.PATIENT) as lab:
        lab.wait_until_routed()
        socket = f"--socket {lab.sites['r0'].socket}"
        succeed(f"routerd reserve --src 10.0.0.1 --dst 10.0.0.2 --bandwidth 1Mbit {socket}")
        time.sleep(3)  # to learn something
        if not IS_FIRST:
            succeed(f"routerd drain {socket}")
        succeed(f"routerd stop --restart {socket}")
        shutil.copyfile(lab.sites["r0"].directory / "state", RECORDED / "state.json")


def benchmark():
    shutil.rmtree(RECORDED / "runs", ignore_errors=True)
    succeed("routerlab bench ring:3 -d adaptive -e load --settle 1s --window 1s --out bench")
    shutil.copytree("bench/runs", RECORDED / "runs")


def answers():
    for name in ("scenario.toml", "topology.toml"):
        shutil.copy(RECORDED / name, name)
    commands = surface.COMMANDS | surface.LAB_COMMANDS
    found = {line: surface.answer(line, file) for line, file in commands.items()}
    found[surface.SCENARIO[0]] = surface.answer(*surface.SCENARIO)
    with surface.running_lab(RELEASE) as ask:
        time.sleep(3)  # to learn something
        save_additions("answers.json", found | {"running lab": ask()})


def datagrams():
    """One signed datagram for each message type, in which no two fields have the same value."""
    import protocol
    from protocol.wire import auth, codec

    for module in pkgutil.walk_packages(protocol.__path__, "protocol."):
        importlib.import_module(module.name)
    found = {}
    for code, kind in sorted(codec.KINDS.items()):
        values = list(range(1, len(kind.cls._fields) + 1))
        if kind.tail:
            values[-1] = b"\x04\x08\x0a" if kind.tail == "bytes" else (100, 101)
        (body,) = codec.encode_blocks([kind.cls(*values)], 1400)
        datagram = codec.encode(codec.Header(*surface.HEADER), body)
        signed = auth.Keys([surface.KEY.encode()]).sign(surface.SOURCE, datagram)
        found[str(code)] = {
            "hex": signed.hex(),
            "fields": repr(values),
            "shown": surface.shown(signed),
        }
    save_additions("datagrams.json", found)


PARTS = {part.__name__: part for part in (flags, imports, files, benchmark, answers, datagrams)}

if __name__ == "__main__":
    if Path(routerd.__file__).is_relative_to(source.ROOT):
        (source.tree(RELEASE) / "tests").symlink_to(source.ROOT / "tests")
        sys.exit(subprocess.call(source.python(RELEASE, "-m", __spec__.name, *sys.argv[1:])))
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        for name in sys.argv[2:] or PARTS:
            PARTS[name]()
