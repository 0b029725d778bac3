"""Playing the runs that a folder lacks."""

import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from emulation.batch import inputs, progress
from emulation.batch.workers import Workers
from emulation.sweep import store, task
from emulation.sweep.plan import Plan


def complete(plan: Plan, seeds: Sequence[int], out: Path, workers: Workers) -> int:
    """Returns the number of runs that gave no figures."""
    for setup in plan.setups:
        inputs.write(setup.files, out / store.folder(setup))
    for note in dict.fromkeys(it.files.get(inputs.MISSING) for it in plan.setups if it.outside):
        print((note or b"").decode(), end="", file=sys.stderr)
    # Seed by seed, so that a machine whose speed drifts favours no setup.
    runs = [(index, seed) for seed in seeds for index in range(len(plan.setups))]
    left = [(index, seed) for index, seed in runs if not store.load(out, plan.setups[index], seed)]
    print(f"{len(runs)} runs: {len(runs) - len(left)} reused, {len(left)} to play", file=sys.stderr)
    simulated = plan.setups[0].scenario.simulated
    calls = [
        partial(task.play, plan.setups[index].files, plan.setups[index].outside, seed, simulated)
        for index, seed in left
    ]
    failed, causes = 0, set()
    with progress.shown("playing", len(calls)) as advance:
        for number, outcome in workers.each(calls, labs=not simulated):
            index, seed = left[number]
            setup = plan.setups[index]
            if isinstance(outcome, Exception):
                failure: str | None = str(outcome)
            else:
                store.save(out, setup, *outcome)
                failure = outcome[0].failure
            verdict = "done"
            if failure is not None:
                failed += 1
                # A traceback is shown once.
                verdict = f"FAILED: {failure.splitlines()[0] if failure in causes else failure}"
                causes.add(failure)
            advance(f"{setup.label}, seed {seed}: {verdict}")
    return failed
