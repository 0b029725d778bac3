"""A sweep's folder. In `runs`, each setup has a folder named by its digest, with a file a seed.

What has changed thus gets a new folder, and old results stay beside the code that made them.
"""

import fcntl
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import msgspec

from emulation.batch import inputs
from emulation.errors import InputError
from emulation.scenario.results import Run
from emulation.sweep.plan import Setup

VERSION = 1
_MARK = ".sweep"  # locked while a sweep runs


class Record(msgspec.Struct, kw_only=True):
    version: int = VERSION
    digest: str = ""
    seed: int
    date: str
    machine: str
    run: Run

    @property
    def failure(self) -> str | None:
        """Why it gives no figures. An expectation that does not hold is a figure like any other."""
        crashes = (it for it in self.run.checks if it.expected == "no daemon crashes")
        return self.run.error or next((it.found for it in crashes if not it.holds), None)


@contextmanager
def claimed(out: Path) -> Iterator[None]:
    try:
        out.mkdir(parents=True, exist_ok=True)
        if not (out / _MARK).exists() and any(out.iterdir()):
            raise InputError(
                f"--out {out}: is not empty, and holds no earlier sweep; name a new folder"
            )
        mark = (out / _MARK).open("a")
    except OSError as error:
        raise InputError(f"--out {out}: {error.strerror}") from None
    with mark:
        try:
            fcntl.flock(mark, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"--out {out}: another sweep is running there") from None
        yield


def folder(setup: Setup) -> Path:
    name = re.sub(r"[^A-Za-z0-9_]+", "-", setup.daemon)[:60]
    return Path("runs", f"{name}-{setup.digest[:12]}")


def save(out: Path, setup: Setup, record: Record, logs: Mapping[str, bytes]) -> None:
    path = _path(out, setup, record.seed)
    inputs.write({Path(name).name: log for name, log in logs.items()}, path.with_suffix(".logs"))
    record.digest = setup.digest
    partial = path.with_suffix(".partial")
    partial.write_bytes(msgspec.json.encode(record) + b"\n")
    partial.replace(path)


def load(out: Path, setup: Setup, seed: int) -> Record | None:
    """A run that gave figures, if there is one."""
    path = _path(out, setup, seed)
    try:
        record = msgspec.json.decode(path.read_bytes(), type=Record)
    except FileNotFoundError:
        return None
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        print(f"{path} is damaged, and is played again: {error}", file=sys.stderr)
        return None
    fits = (record.version, record.digest, record.seed) == (VERSION, setup.digest, seed)
    return record if fits and not record.failure else None


def _path(out: Path, setup: Setup, seed: int) -> Path:
    return out / folder(setup) / f"seed-{seed}.json"
