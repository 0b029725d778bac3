"""A link under light traffic loses some of its packets, and is later repaired."""

from typing import Any

from emulation.bench import networks
from emulation.bench.experiments import udp
from emulation.bench.trial import Figures, Trial
from emulation.errors import LabError

_LEAVING_LOSSY, _LEAVING_LARGE = 10.0, 5.0
_LARGE = 1000  # bytes; the load's frames are longer, and every daemon's hellos are shorter
_SAMPLE = 2.0
_BACK = 0.8  # of what the link carried before
_LONGEST_RETURN = 2  # times --settle


def lossy(trial: Trial) -> Figures:
    """For 20 s, the link drops `--drop` of its packets each way. Loss counts from 10 s on."""
    return _damage(trial, _LEAVING_LOSSY, loss=trial.settings.drop)


def large_loss(trial: Trial) -> Figures:
    """For 15 s, the link drops every frame over 1,000 bytes. Loss counts from 5 s on."""
    return _damage(trial, _LEAVING_LARGE, drop_over=_LARGE)


def _damage(trial: Trial, leaving: float, **fault: Any) -> Figures:
    """Damage the busiest link under UDP between the pair with the largest demand.

    The load is 40% of the best path's rate. After the repair, time how long the link takes to
    regain 80% of its traffic.
    """
    topology = trial.job.topology
    spare = networks.spare_links(topology)
    trial.build_afresh(topology)
    rate = trial.load * networks.best_path(topology).rate
    load = trial.offer({networks.main_pair(topology): rate})
    before = _carried(trial, _SAMPLE)
    index = max(spare, key=before.__getitem__)
    if before[index] < rate / 10:
        raise LabError("the traffic crosses no link that has a way around it")
    link = topology.links[index]
    trial.lab.degrade(link.a, link.b, link=index, **fault)
    figures = udp.loss_after(trial, load, trial.at_most(leaving))
    trial.lab.link_up(link.a, link.b, link=index)
    cured = load.now()
    while (waited := load.now() - cured) <= _LONGEST_RETURN * trial.settings.settle:
        if _carried(trial, 1.0)[index] >= _BACK * before[index]:
            return figures | {"back": waited}
    return figures


def _carried(trial: Trial, seconds: float) -> list[float]:
    """The bit/s on each link's busier direction."""
    before = trial.lab.link_counters()
    trial.sleep(seconds)
    return [
        max(new[side].bytes - old[side].bytes for side in (0, 1)) * 8 / seconds
        for old, new in zip(before, trial.lab.link_counters(), strict=True)
    ]
