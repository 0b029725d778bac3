"""The load that other networks sustain (the opening of the paper's section 3).

The authors' telephone network is old_c_src/lata.net in
https://github.com/Duncanswilson/q-routing-protocol.
"""

from collections.abc import Sequence
from functools import partial

from emulation.errors import InputError
from emulation.measure.intervals import interval
from emulation.reproduce.ideal import Graph
from emulation.reproduce.papers.boyan_littman import trials
from emulation.reproduce.papers.boyan_littman.curves import DELIVERY
from emulation.reproduce.papers.boyan_littman.trials import CONGESTED, Q_ROUTING, SHORTEST, SPREAD
from emulation.reproduce.study import Study
from emulation.reproduce.verdicts import below
from emulation.topology import Topology
from emulation.topology.generators import hypercube
from emulation.topology.graph import components

MAX_NODES = 300


def run(study: Study) -> None:
    """The 7-cube, and the network given with --topology (the paper's is lata.net)."""
    dimensions = study.pick(7, 4)
    graphs = {f"{dimensions}-cube": Graph.of(hypercube(dimensions))}
    if topology := study.topology:
        graphs[topology.name] = Graph.of(topology)
    policies = (SHORTEST, SPREAD, Q_ROUTING)
    with study.figure("networks", "Delivery time as the load climbs", len(graphs)) as panels:
        for axes, (name, graph) in zip(panels, graphs.items(), strict=True):
            limit = trials.saturation(graph)
            loads = [round(limit * factor, 2) for factor in (0.7, 0.9, 1.1, 1.3, 1.6, 2.0)]
            trial = partial(trials.staircase, graph, loads, study.pick(1000, 500))
            runs = study.sweep(name, trial, [(policy,) for policy in policies], seeds=3)
            times = {p: [interval(ts) for ts in zip(*runs[p,], strict=True)] for p in policies}
            for policy, line in times.items():
                axes.plot(loads, [time.mean for time in line], ".-", label=policy)
            axes.set(xlabel="load (packets a step)", ylabel=DELIVERY, yscale="log")
            axes.set_title(name, parse_math=False)
            axes.legend()
            rows = zip(loads, *times.values(), strict=True)
            study.table(f"Delivery time on {name}", ("Load", *policies), rows)
            bound = CONGESTED * times[SPREAD][0].mean
            most = {p: [_sustained(loads, run, bound) for run in runs[p,]] for p in policies}
            fixed, spread, learned = (interval(most[policy]) for policy in policies)
            study.compare(
                f"On {name}, Q-routing sustains a higher load than shortest paths",
                "in all cases",
                f"{learned} against {fixed} ({spread} with random ties), "
                f"of up to {loads[-1]} tried",
                below(most[SHORTEST], most[Q_ROUTING]),
            )


def check_topology(topology: Topology) -> None:
    if not 2 <= len(topology.routers) <= MAX_NODES or len(components(topology)) > 1:
        raise InputError(f"{topology.name}: needs 2 to {MAX_NODES} routers, all connected")


def _sustained(loads: Sequence[float], times: Sequence[float], bound: float) -> float:
    return max((x for x, time in zip(loads, times, strict=True) if time < bound), default=0)
