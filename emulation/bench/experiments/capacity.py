"""Links whose capacity differs, is hidden from the routers, or changes."""

from dataclasses import replace

from emulation.bench import networks
from emulation.bench.experiments import transfers, udp
from emulation.bench.trial import Figures, Trial
from emulation.topology import Topology, adjust
from emulation.topology.demands import scale
from emulation.topology.optimum import optimum

_ADAPTING = 10.0
_DRAINING = 2.0


def hidden(trial: Trial) -> Figures:
    """As `udp.steady`, with every link hidden."""
    trial.build_afresh(_hide(trial.job.topology))
    return udp.steady(trial)


def uplinks(trial: Trial) -> Figures:
    """Ten downloads, then UDP at 80%, and 2 s after it ten more. Loss counts from 10 to 20 s."""
    return _uplinks(trial, trial.job.topology)


def hidden_uplinks(trial: Trial) -> Figures:
    """As `uplinks`, with every link hidden."""
    return _uplinks(trial, _hide(trial.job.topology))


def rate_change(trial: Trial) -> Figures:
    """The best path's narrowest link falls to `--fall-to` of its rate for 20 s, and recovers.

    All links are hidden. The load is always 80% of the present optimum, so that all of it could be
    carried at any time. Loss counts from 10 to 20 s after each change.
    """
    whole, adapting = trial.job.topology, trial.at_most(_ADAPTING)
    index = networks.best_path(whole).narrowest
    link = whole.links[index]
    trial.build_afresh(_hide(whole))
    load = trial.offer(trial.share_of_optimum())
    trial.sleep(adapting)
    began = load.now()
    figures: Figures = {}
    for name, rate in (("fallen", link.rate * trial.settings.fall_to), ("recovered", link.rate)):
        links = (*whole.links[:index], replace(link, rate=rate), *whole.links[index + 1 :])
        factor = optimum(replace(whole, links=links), trial.demands)
        load.set_demands(scale(trial.demands, trial.load * factor))
        trial.lab.degrade(link.a, link.b, rate=rate, link=index)
        after = udp.loss_after(trial, load, adapting)
        figures |= {f"{key}_{name}": value for key, value in after.items()}
    seconds = load.series(began)
    trial.series["loss by time"] = [(float(n), part.loss) for n, part in enumerate(seconds)]
    return figures


def _uplinks(trial: Trial, topology: Topology) -> Figures:
    trial.build_afresh(adjust.with_hosts(topology))
    speed = transfers.downloads(trial)["speed"]
    load = trial.offer(trial.share_of_optimum())
    figures = udp.loss_after(trial, load, min(trial.settle, _ADAPTING))
    trial.stop_load()
    trial.sleep(trial.at_most(_DRAINING))
    return figures | {"speed": speed, "speed_after": transfers.downloads(trial, 1)["speed"]}


def _hide(topology: Topology) -> Topology:
    return adjust.with_links(topology, hidden=True)
