"""Experiments under UDP load. A load is a share of the optimum for the present network."""

import math
from collections.abc import Callable
from statistics import fmean

from emulation.bench import networks
from emulation.bench.results import Points
from emulation.bench.trial import Figures, Trial
from emulation.lab.peers import PEERS
from emulation.measure.meters import CostMeter, LinkMeter
from emulation.topology import Demands
from emulation.topology.demands import matrix
from emulation.traffic import Totals, UdpLoad

MAX_LOSS = 0.01
MAX_STRETCH = 0.05
_AFTER_A_CHANGE = 0.85
_LIGHT = 0.1
_STEPS = 50  # `highest` finds a multiple of 2%
_POLLS_PER_SECOND = 4
_ATTEMPTS = 3  # a virtual machine stalls now and then, and the next window may be clean
_QUEUES_FILL = 3.0  # until then, a slight overload loses nothing


def steady(trial: Trial) -> Figures:
    """Loss, delay, path length and costs over a window, after the settling time.

    A link's swing is the range of its offered load over one-second samples.
    """
    load = trial.offer(trial.share_of_optimum())
    began = load.now()
    trial.sleep(trial.settle)
    for _ in range(_ATTEMPTS):
        totals, figures = _observe(trial, load)
        if not totals.behind:
            break
    trial.check_generator(totals)
    trial.loss_by_load[trial.load] = totals.loss
    return _loss_figures(trial, load, began, totals) | figures | _overruled(trial)


def _overruled(trial: Trial) -> Figures:
    """The mean over routers and destinations. It is read last, as answering costs CPU."""
    if trial.job.daemon in PEERS:
        return {}
    shown = (trial.lab.client(name).show("learner") for name in trial.lab.routers)
    shares = [each["overruled"] for learner in shown for each in learner["destinations"]]
    return {"overruled": fmean(shares)} if shares else {}


def _observe(trial: Trial, load: UdpLoad) -> tuple[Totals, Figures]:
    with CostMeter(trial.lab) as cost, trial.measuring():
        links = LinkMeter(trial.lab)
        start, before = load.now(), load.pairs()
        for second in range(math.ceil(trial.settings.window)):
            for poll in range(1, _POLLS_PER_SECOND + 1):
                cost.poll()
                trial.sleep(start + second + poll / _POLLS_PER_SECOND - load.now())
            links.sample()
        end, shortest = load.now(), _shortest_hops(trial, load, before)
        figures = links.figures() | cost.figures()
    totals = load.settled(start, end)
    if shortest:
        figures |= {"delay": totals.mean_delay, "stretch": totals.mean_hops / shortest - 1}
    return totals, figures


def highest(trial: Trial) -> Figures:
    """The highest load with at most 1% loss, by bisection in steps of 2% up to 100%.

    Each load runs for half the settling time, or at least 3 s, and is then measured for half a
    window.
    """

    def loss_at(share: float) -> float:
        # A load that follows another is a small step, so it gets half the time.
        brief = max(trial.settle / 2, min(trial.settle, _QUEUES_FILL))
        settle = trial.settle if trial.udp is None else brief
        load = trial.offer(trial.share_of_optimum(share))
        trial.sleep(settle)
        return _measure(trial, load).loss

    found = bisect_load(loss_at, trial.loss_by_load)
    trial.series["loss by load"] = sorted(trial.loss_by_load.items())
    return {"highest": found}


def bisect_load(loss_at: Callable[[float], float], losses: dict[float, float]) -> float:
    """The highest load within MAX_LOSS. Starts from the known `losses`, and adds to them."""
    while True:
        high = min((share for share, loss in losses.items() if loss > MAX_LOSS), default=math.inf)
        low = max((share for share in losses if share < high), default=0.0)
        untried = [step / _STEPS for step in range(1, _STEPS + 1) if low < step / _STEPS < high]
        if not untried:
            return low
        share = untried[len(untried) // 2]
        losses[share] = loss_at(share)


def change(trial: Trial) -> Figures:
    """A random gravity matrix replaces the present one, at 85% of its optimum.

    Loss is measured for half a window, after the settling time.
    """
    _be_loaded(trial)
    # Far from any seed that a user would give `--demands gravity`, so that the matrix is new.
    trial.demands = matrix(trial.job.topology, "gravity", seed=1_000_000 + trial.job.seed)
    return _recover(trial, trial.share_of_optimum(_AFTER_A_CHANGE))


def failure(trial: Trial) -> Figures:
    """Cut the link with the most demand on shortest paths, and offer 85% of the new optimum.

    Loss is measured for half a window, after the settling time.
    """
    index = networks.most_wanted_link(trial.topology, trial.share_of_optimum(1.0))
    link = trial.topology.links[index]
    _be_loaded(trial)
    trial.failed_link = index
    demands = trial.share_of_optimum(_AFTER_A_CHANGE)
    return _recover(trial, demands, lambda: trial.lab.link_down(link.a, link.b, link=index))


def light(trial: Trial) -> Figures:
    """The load falls to 10%. After the settling time, compare mean hops with shortest paths."""
    _be_loaded(trial)
    load = trial.offer(trial.share_of_optimum(_LIGHT))
    began = load.now()
    trial.sleep(trial.settle)
    before = load.pairs()
    totals = _measure(trial, load)
    if not (shortest := _shortest_hops(trial, load, before)):
        return {"loss": totals.loss}
    # One second holds too few packets at this load for their mix of pairs to be typical.
    parts = load.series(began, totals.end, step=2.0)
    stretch = [(part.start - parts[0].start, part.mean_hops / shortest - 1) for part in parts]
    trial.series["stretch by time"] = stretch
    figures = {"stretch": totals.mean_hops / shortest - 1, "loss": totals.loss}
    figures["from"] = totals.start - began
    return figures | time_to_stay_below("returned", stretch, figures["stretch"], MAX_STRETCH)


def loss_after(trial: Trial, load: UdpLoad, adapting: float) -> Figures:
    """Something has just changed: give the routers this long, and then measure for a window."""
    began = load.now()
    trial.sleep(adapting)
    with trial.measuring():
        trial.sleep(trial.settings.window)
    totals = load.settled(began + adapting, began + adapting + trial.settings.window)
    trial.check_generator(totals)
    return _loss_figures(trial, load, began, totals)


def _be_loaded(trial: Trial) -> None:
    if trial.udp is None:
        trial.offer(trial.share_of_optimum())
        trial.sleep(trial.settle)


def _recover(trial: Trial, demands: Demands, fault: Callable[[], None] = lambda: None) -> Figures:
    load = trial.offer(demands)
    fault()
    began = load.now()
    trial.sleep(trial.settle)
    return _loss_figures(trial, load, began, _measure(trial, load))


def _measure(trial: Trial, load: UdpLoad) -> Totals:
    with trial.measuring():
        for _ in range(_ATTEMPTS):
            if not (totals := load.measure(trial.settings.window / 2)).behind:
                break
    trial.check_generator(totals)
    return totals


def _loss_figures(trial: Trial, load: UdpLoad, began: float, totals: Totals) -> Figures:
    seconds = load.series(began, totals.end)
    losses = [(float(second), part.loss) for second, part in enumerate(seconds)]
    trial.series["loss by time"] = losses
    figures = {"loss": totals.loss, "from": totals.start - began}
    return figures | time_to_stay_below("settled", losses, totals.loss, MAX_LOSS)


def time_to_stay_below(name: str, points: Points, final: float, limit: float) -> Figures:
    """No figure if the last point, or the value over the whole final window, is still above."""
    figure: Figures = {}
    for time, value in reversed(points):
        if max(value, final) > limit:
            break
        figure = {name: time}
    return figure


def _shortest_hops(
    trial: Trial, load: UdpLoad, before: dict[tuple[str, str], tuple[int, int]]
) -> float:
    """The mean path that the packets delivered since `before` would have had on shortest paths."""
    counts = {pair: n - before.get(pair, (0, 0))[1] for pair, (_, n) in load.pairs().items()}
    hops = networks.hop_counts(trial.topology)
    return sum(n * hops[a][b] for (a, b), n in counts.items()) / max(sum(counts.values()), 1)
