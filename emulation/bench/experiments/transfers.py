"""How long TCP transfers take between hosts behind the routers."""

import statistics
from collections.abc import Sequence

from emulation.bench import networks
from emulation.bench.trial import Figures, Trial
from emulation.errors import InputError, LabError
from emulation.topology import adjust
from emulation.traffic import TcpLoad
from emulation.traffic.tcp import PAYLOAD_SHARE
from emulation.traffic.transfers import Timing, Transfer, Transfers
from emulation.traffic.web import LARGEST, web_transfers

_WEB_WINDOWS = 3  # it takes this long to hold a fair number of large transfers
_WEB_WARM_UP = 5.0
_DOWNLOADS = 10
_PAUSE = 0.3
_SLOW_START = 1.0
_PATIENCE = 8  # times what a transfer would take alone on the slowest link
_MAX_LATE = 0.005  # in the mean
_POLL = 0.1


def web(trial: Trial) -> Figures:
    """CUBIC transfers follow the matrix at 75%, with Poisson arrivals and Pareto sizes.

    Sizes have the shape 1.05, and range from 10 kB to 5 MB. Transfers count if they begin in the
    three windows after the first 5 s. Each is timed from its first SYN to its last byte, and one
    that does not finish counts with its time so far. A run has at most 50,000, and each needs a
    socket.
    """
    topology = adjust.with_hosts(trial.job.topology)
    host = networks.hosts(topology)
    trial.build_afresh(topology)
    demands = {(host[a], host[b]): rate for (a, b), rate in trial.share_of_optimum().items()}
    begin = trial.at_most(_WEB_WARM_UP)
    end = begin + _WEB_WINDOWS * trial.settings.window
    try:
        warm_up = web_transfers(demands, 0.0, begin, trial.job.seed)
        counted = web_transfers(demands, begin, end, trial.job.seed)
        if len(counted) < 2:
            raise LabError("the load is too small for two transfers; lengthen --window")
        load = Transfers(trial.lab, warm_up + counted, seed=trial.job.seed)
    except InputError as error:
        raise LabError(str(error)) from None
    with load:
        trial.sleep(begin)
        with trial.measuring():
            trial.sleep(end - load.now())
        timings = _finish(trial, load, end + _patience(trial, LARGEST))[len(warm_up) :]
    seconds = [timing.seconds for timing in timings]
    return {
        "time": statistics.fmean(seconds),
        "time_median": statistics.median(seconds),
        "time_99": statistics.quantiles(seconds, n=100, method="inclusive")[-1],
        "transfers": len(timings),
        "unfinished": sum(not timing.finished for timing in timings),
    }


def download(trial: Trial) -> Figures:
    """Ten downloads on the idle network, then one long transfer, measured from 1 to 6 s."""
    trial.build_afresh(adjust.with_hosts(trial.job.topology))
    figures = downloads(trial)
    with TcpLoad(trial.lab, {_hosts(trial): 1}, flows=1, paced=False, seed=trial.job.seed) as load:
        trial.sleep(trial.at_most(_SLOW_START))
        with trial.measuring():
            before = load.totals()
            trial.sleep(trial.settings.window / 2)
            return figures | {"long": load.totals().since(before).goodput}


def downloads(trial: Trial, round_number: int = 0) -> Figures:
    """One after another on the idle network. Each has other ports, and so may take another path.

    They go between the pair with the largest demand. Speed is a share of what its best path can
    carry, which is the one whose slowest link is fastest. The shaper's burst can put it slightly
    over 100%.
    """
    size, pause = trial.settings.size, trial.at_most(_PAUSE)
    transfers = [Transfer(pause, *_hosts(trial), size)] * _DOWNLOADS
    seed = 2 * trial.job.seed + round_number
    with Transfers(trial.lab, transfers, in_turn=True, seed=seed) as load, trial.measuring():
        timings = _finish(trial, load, _DOWNLOADS * (pause + 1 + _patience(trial, size)))
    if unfinished := sum(not timing.finished for timing in timings):
        raise LabError(f"{unfinished} of {_DOWNLOADS} downloads did not finish")
    mean = statistics.fmean(timing.seconds for timing in timings)
    best = networks.best_path(trial.job.topology).rate * PAYLOAD_SHARE[4]
    slowest = max(timing.seconds for timing in timings)
    return {"time": mean, "time_most": slowest, "speed": size * 8 / mean / best}


def _hosts(trial: Trial) -> tuple[str, str]:
    host = networks.hosts(trial.lab.topology)
    source, destination = networks.main_pair(trial.job.topology)
    return host[source], host[destination]


def _patience(trial: Trial, size: int) -> float:
    return _PATIENCE * size * 8 / min(link.rate for link in trial.job.topology.links)


def _finish(trial: Trial, load: Transfers, deadline: float) -> Sequence[Timing]:
    while load.pending() and load.now() < deadline:
        trial.sleep(_POLL)
    timings = load.timings()
    if (late := statistics.fmean(timing.late for timing in timings)) > _MAX_LATE:
        trial.complaints.append(f"the traffic generator fell behind by {late:.3f} s a transfer")
    return timings
