"""Where running labs keep their files, and the file that describes one.

A lab's keeper holds a lock on the lab's directory. One that is not locked is a leftover. An
attached lab has no keeper, and lasts as long as its directory.
"""

import fcntl
import os
import re
import shutil
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Self

import msgspec

from emulation.errors import InputError, LabError
from emulation.lab import versioned
from emulation.topology.model import Topology

VERSION = 1
MANIFEST = "lab.json"
KEEPER_SOCKET = "keeper.sock"
KEEPER_LOG = "keeper.log"
TARGETS = "targets.json"
ATTACHED = "attached.json"

# A Unix socket's path has 107 bytes at most; the rest is for a router's directory and file name.
MAX_DIRECTORY_BYTES = 80


class Launch(msgspec.Struct):
    """How to run one router's daemon."""

    sysctls: dict[str, str]
    setup: list[list[str]]
    commands: list[list[str]]


class Manifest(msgspec.Struct, kw_only=True):
    version: int = VERSION
    network: Topology  # without its demands, whose keys JSON cannot hold
    demands: list[tuple[str, str, float]]
    seed: int = 0
    seeded_loss: bool = False
    daemon: str
    ip_versions: tuple[int, ...]
    restart_signal: int
    # The rest is for the keeper.
    environment: dict[str, str] = {}
    launches: dict[str, Launch] = {}
    metrics_port: int = 0
    user_namespace: bool = False
    pin_neighbors: bool = False

    def topology(self) -> Topology:
        return replace(self.network, demands={(a, b): size for a, b, size in self.demands})

    def write(self, directory: Path) -> None:
        draft = directory / f"{MANIFEST}.new"
        draft.write_bytes(msgspec.json.encode(self, enc_hook=float))  # numpy's floats, and ours
        draft.replace(directory / MANIFEST)

    @classmethod
    def read(cls, directory: Path) -> Self:
        path = directory / MANIFEST
        try:
            return versioned.read(path, cls, VERSION)
        except versioned.UNREADABLE as error:
            raise LabError(f"lab {directory.name!r} is not ready or is damaged: {error}") from None


def home() -> Path:
    """The directory of all this user's labs."""
    path = Path(os.environ.get("ROUTERLAB_DIR") or f"/tmp/routerlab-{os.geteuid()}").absolute()
    path.mkdir(mode=0o755, parents=True, exist_ok=True)
    found = path.lstat()
    if not stat.S_ISDIR(found.st_mode) or found.st_uid != os.geteuid() or found.st_mode & 0o022:
        raise LabError(f"{path} must be a directory that only you can write to; set ROUTERLAB_DIR")
    return path


def claim(name: str) -> tuple[Path, int]:
    """Make a lab's directory. Returns it, and the descriptor that holds its lock."""
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,31}", name):
        raise InputError(f"lab name {name!r}: expected up to 32 letters, digits, '_', '.' and '-'")
    directory = home() / name
    if len(bytes(directory)) > MAX_DIRECTORY_BYTES:
        raise InputError(f"{directory} is too long a path for Unix sockets; shorten ROUTERLAB_DIR")
    if directory.resolve().is_relative_to("/run"):
        raise InputError("ROUTERLAB_DIR cannot be under /run, of which each router has its own")
    with locked(directory.parent):
        if name in _sweep(directory.parent):
            raise LabError(f"lab {name!r} is already up; end it with: routerlab down --lab {name}")
        directory.mkdir(mode=0o755)
        (directory / KEEPER_LOG).touch()
        lock = os.open(directory, os.O_RDONLY)
        fcntl.flock(lock, fcntl.LOCK_EX)
    return directory, lock


def running() -> list[str]:
    with locked(home()):
        return _sweep(home())


def find(name: str | None) -> Path:
    """The directory of the lab with this name; without one, of `default` or the only lab."""
    names = running()
    name = name or os.environ.get("ROUTERLAB_LAB")
    if name is None and names:
        if len(names) > 1 and "default" not in names:
            raise InputError(f"several labs are up; choose one with --lab: {', '.join(names)}")
        name = "default" if "default" in names else names[0]
    if name is None or not names:
        raise LabError("no lab is up; start one with: routerlab up TOPOLOGY")
    if name not in names:
        raise LabError(f"no lab named {name!r} is up; these are: {', '.join(names)}")
    return home() / name


@contextmanager
def locked(directory: Path, how: int = fcntl.LOCK_EX) -> Iterator[None]:
    descriptor = os.open(directory, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, how)
        yield
    finally:
        os.close(descriptor)


def _sweep(parent: Path) -> list[str]:
    """Remove what killed keepers left, and name the labs that are alive."""
    alive = []
    for log in sorted(parent.glob(f"*/{KEEPER_LOG}")):
        try:
            with locked(log.parent, fcntl.LOCK_EX | fcntl.LOCK_NB):
                shutil.rmtree(log.parent, ignore_errors=True)
        except BlockingIOError:
            alive.append(log.parent.name)
        except FileNotFoundError:
            pass  # it has just gone down
    return sorted({*alive, *(file.parent.name for file in parent.glob(f"*/{ATTACHED}"))})
