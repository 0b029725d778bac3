"""One run, on a worker that has routerd and nothing else of the user's."""

import os
import sys
from collections.abc import Mapping
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

from emulation.batch import inputs
from emulation.errors import LabError
from emulation.measure import machine
from emulation.scenario import archive, player, reading
from emulation.scenario.simulated import player as simulated
from emulation.sweep.plan import outside_of
from emulation.sweep.store import Record

MAX_LOG_BYTES = 256 << 10  # the end of each file


def play(
    files: Mapping[str, bytes], outside: Mapping[str, str], origin: str, seed: int, on_sim: bool
) -> tuple[Record, dict[str, bytes]]:
    """In a process and an empty folder of its own. Returns the lab's logs too.

    `outside` has the digests of what was not copied, as the machine `origin` has it.
    """
    folder, logs, here = Path("setup").absolute(), Path("run").absolute(), os.uname().nodename
    inputs.write(files, folder)
    os.chdir(folder)
    sys.path.insert(0, str(folder))  # ahead of any other copy that this machine has
    scenario = replace(reading.read(Path(archive.SCENARIO), (), on_sim), seed=seed)
    found = outside_of(scenario)
    for what, digest in outside.items():
        is_same_file = here == origin and os.path.isabs(what)  # the learner may be writing to it
        if found.get(what) != digest and not is_same_file:
            raise LabError(f"on {here}, {what} is missing or differs")
    (daemon,) = scenario.daemons
    if on_sim:
        run = simulated.play(scenario, daemon, _quiet)
    else:
        run = player.play(scenario, daemon, logs, _quiet, None)
    date = datetime.now(UTC).isoformat(timespec="seconds")
    record = Record(seed=seed, date=date, machine=f"{here}: {machine.description()}", run=run)
    return record, {it.name: it.read_bytes()[-MAX_LOG_BYTES:] for it in logs.glob("logs/*")}


def _quiet(text: str) -> None:
    pass
