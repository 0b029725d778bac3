"""UDP load that keeps changing."""

from collections.abc import Sequence
from dataclasses import replace

from emulation.bench import networks
from emulation.bench.trial import Figures, Trial
from emulation.topology import Demands
from emulation.topology.demands import matrix, scale
from emulation.topology.optimum import optimum
from emulation.traffic.udp import SLOT

_WARM_UP = 10.0
_SPELLS = 5
_PAUSE = 0.8


def shifting(trial: Trial) -> Figures:
    """UDP follows the network's matrix for 10 s, then `--shifts` others for `--period` each.

    They are random gravity matrices unless the user gives a series, each at 85% of its own optimum.
    Loss counts from the first shift on.
    """
    return play(trial, trial.job.matrices or _gravity_series(trial))


def play(trial: Trial, matrices: Sequence[Demands]) -> Figures:
    """Warm up on the first matrix, then offer the others in turn and count all their loss."""
    topology, period = trial.job.topology, trial.settings.period
    first, *others = (scale(each, trial.load * optimum(topology, each)) for each in matrices)
    trial.build(topology=replace(topology, demands=matrices[0]))
    load = trial.offer(first)
    for demands in others:
        load.prepare(demands)
    trial.sleep(trial.at_most(_WARM_UP))
    with trial.measuring():
        began = load.now()
        for number, demands in enumerate(others, 1):
            load.set_demands(demands)
            trial.sleep(began + number * period - load.now())
    totals = load.settled(began, began + len(others) * period)
    trial.check_generator(totals)
    seconds = load.series(began, totals.end)
    trial.series["loss by time"] = [(float(n), part.loss) for n, part in enumerate(seconds)]
    worst = max(part.loss for part in load.series(began, totals.end, period) or [totals])
    return {"loss": totals.loss, "loss_most": worst, "delay": totals.mean_delay}


def spells(trial: Trial) -> Figures:
    """One pair's load stops and starts, which tests what routers remember of it.

    UDP runs at 85% of the pair's optimum, in five spells of half a window with pauses of 0.8 s. The
    first spell's loss is reported apart from that of the others.
    """
    pair = networks.main_pair(trial.job.topology)
    trial.build_afresh(replace(trial.job.topology, demands={pair: 1.0}))
    demands, length = trial.share_of_optimum(), trial.settings.window / 2
    load, times = trial.offer(demands), []
    with trial.measuring():
        for _ in range(_SPELLS):
            began = load.now()
            load.set_demands(demands)
            trial.sleep(length)
            load.set_demands({})
            times.append((began - SLOT, load.now() + SLOT))  # whole slots around the spell
            trial.sleep(_PAUSE)
    parts = [load.settled(*each) for each in times]
    trial.check_generator(load.between(times[0][0], times[-1][1]))
    trial.series["loss by spell"] = [(float(n), part.loss) for n, part in enumerate(parts, 1)]
    return {
        "loss": load.between(times[1][0], times[-1][1]).loss,
        "loss_spell": max(part.loss for part in parts[1:]),
        "loss_first": parts[0].loss,
    }


def _gravity_series(trial: Trial) -> list[Demands]:
    """After the network's own matrix. No seed is shared with `change` or with another run."""
    topology, first_seed = trial.job.topology, 2_000_000 + 1000 * trial.job.seed
    seeds = range(first_seed, first_seed + trial.settings.shifts)
    return [matrix(topology), *(matrix(topology, "gravity", seed) for seed in seeds)]
