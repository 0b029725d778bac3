"""Experiments with real TCP, on the whole network and its own demand matrix."""

import math

from emulation.bench.trial import Figures, Trial
from emulation.topology import Demands
from emulation.topology.demands import matrix
from emulation.traffic import TcpLoad
from emulation.traffic.tcp import PAYLOAD_SHARE

_PACED_FLOW_RATE = 100e3  # a slower connection lives on timeouts rather than acknowledgements
_BULK_FLOWS_PER_LINK = 4
_TCP_SETTLE = 8.0  # slow start and its losses take this long under any routing


def paced(trial: Trial) -> Figures:
    """CUBIC connections of about 100 kbit/s, at least one for a pair, each paced to its part.

    Goodput, retransmissions and segments that the sender found overtaken are counted over a window,
    after the settling time.
    """
    demands = _begin(trial)
    flows = min(math.ceil(sum(demands.values()) / _PACED_FLOW_RATE), trial.settings.flows)
    figures = _run(trial, demands, flows, paced=True)
    return figures | {"carried": figures["goodput"] / PAYLOAD_SHARE[4] / sum(demands.values())}


def bulk(trial: Trial) -> Figures:
    """As `paced`, with four unpaced connections for each link, between pairs from the matrix."""
    demands = _begin(trial)
    return _run(trial, demands, _BULK_FLOWS_PER_LINK * len(trial.topology.links), paced=False)


def _begin(trial: Trial) -> Demands:
    trial.stop_load()
    if trial.failed_link is not None:
        link = trial.job.topology.links[trial.failed_link]
        trial.lab.link_up(link.a, link.b)
        trial.failed_link = None
        trial.sleep(_TCP_SETTLE)
    trial.demands = matrix(trial.topology)
    return trial.share_of_optimum()


def _run(trial: Trial, demands: Demands, flows: int, paced: bool) -> Figures:
    with TcpLoad(trial.lab, demands, flows=flows, paced=paced, seed=trial.job.seed) as load:
        trial.sleep(max(trial.settle, min(_TCP_SETTLE, trial.settings.settle)))
        with trial.measuring():
            before = load.totals()
            trial.sleep(trial.settings.window)
            totals = load.totals().since(before)
    segments = max(totals.segments, 1)
    return {
        "goodput": totals.goodput,
        "retransmitted": totals.retransmitted / segments,
        "reordered": totals.reordered / segments,
    }
