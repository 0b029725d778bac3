"""Results on disk: one JSON file for each experiment, network, daemon and seed.

A folder gathers any number of runs, and a repeated run replaces its own file.
"""

import hashlib
import re
from pathlib import Path

import msgspec

from emulation.bench.catalogue import EXPERIMENTS, FIGURES
from emulation.errors import InputError
from routerd.config.toml_files import convert, read_text

VERSION = 1
_MAX_BYTES = 1 << 20

Points = list[tuple[float, float]]


class Case(msgspec.Struct, frozen=True):
    """What a result is about. The names include any setting that is not the default."""

    experiment: str
    network: str
    daemon: str
    seed: int

    def path(self, folder: Path) -> Path:
        name = f"{self.experiment}_{self.network}_{self.daemon}_{self.seed}"
        digest = hashlib.sha256(name.encode()).hexdigest()[:6]
        return folder / "runs" / f"{re.sub(r'[^A-Za-z0-9_]+', '-', name)[:150]}_{digest}.json"


class Inputs(msgspec.Struct, frozen=True):
    """Digests of what made a result."""

    code: str  # routerd's source, and the learner's files or the peer's version
    method: str  # the network, the demands and the settings
    files: str | None = None  # the folder with the learner's files, within the result folder


class Result(msgspec.Struct, kw_only=True):
    """Either `figures` and `series`, or in `withheld` the reason why there are none."""

    version: int
    case: Case
    date: str
    machine: str
    software: str
    routers: int
    links: int
    cpu_busy: float
    ttl_expiries: int
    withheld: str | None = None
    figures: dict[str, float] = {}
    series: dict[str, Points] = {}
    inputs: Inputs | None = None  # unknown in the results of earlier releases

    def save(self, folder: Path) -> None:
        path = self.case.path(folder)
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(".partial")
        partial.write_bytes(msgspec.json.encode(self) + b"\n")
        partial.replace(path)


def read(path: Path) -> Result:
    text = read_text(path, _MAX_BYTES)
    try:
        data = msgspec.json.decode(text)
    except (msgspec.DecodeError, RecursionError) as error:
        raise InputError(f"{path}: not valid JSON: {error}") from None
    version = data.get("version") if isinstance(data, dict) else None
    if isinstance(version, int) and version > VERSION:
        raise InputError(f"{path}: version {version} needs a newer routerlab; this reads {VERSION}")
    result = convert(data, Result, path)
    unknown = ({result.case.experiment} - set(EXPERIMENTS)) | (set(result.figures) - set(FIGURES))
    if unknown:
        raise InputError(f"{path}: unknown experiment or figure {min(unknown)!r}")
    return result


def read_all(folder: Path) -> list[Result]:
    return [read(path) for path in sorted(folder.glob("runs/*.json"))]
