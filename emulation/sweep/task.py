"""One run, on a worker that has routerd and nothing else of the user's."""

import os
import sys
from collections.abc import Mapping
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from tempfile import TemporaryDirectory

from emulation.batch import inputs
from emulation.errors import LabError
from emulation.measure import machine
from emulation.scenario import archive, player, reading
from emulation.scenario.simulated import player as simulated
from emulation.sweep.plan import outside_of
from emulation.sweep.store import Record

MAX_LOG_BYTES = 256 << 10  # the end of each file


def play(
    files: Mapping[str, bytes], outside: Mapping[str, str], seed: int, is_simulated: bool
) -> tuple[Record, dict[str, bytes]]:
    """Returns the lab's logs too. It changes the process, so it needs one of its own."""
    with TemporaryDirectory(prefix="routerlab-sweep-") as name:
        folder, logs = Path(name, "setup"), Path(name, "run")
        inputs.write(files, folder)
        os.chdir(folder)
        sys.path.insert(0, str(folder))  # ahead of any other copy that this machine has
        scenario = replace(reading.read(Path(archive.SCENARIO), (), is_simulated), seed=seed)
        found = outside_of(scenario)
        if differing := [what for what, digest in outside.items() if found.get(what) != digest]:
            raise LabError(f"on {os.uname().nodename}, {differing[0]} is missing or has changed")
        (daemon,) = scenario.daemons
        if is_simulated:
            run = simulated.play(scenario, daemon, _quiet)
        else:
            run = player.play(scenario, daemon, logs, _quiet, None)
        record = Record(
            seed=seed,
            date=datetime.now(UTC).isoformat(timespec="seconds"),
            machine=f"{os.uname().nodename}: {machine.description()}",
            run=run,
        )
        return record, {it.name: it.read_bytes()[-MAX_LOG_BYTES:] for it in logs.glob("logs/*")}


def _quiet(text: str) -> None:
    pass
