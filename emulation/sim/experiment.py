"""A simulated network under steady load, second by second."""

import gc
import resource
import time
from collections.abc import Callable, Mapping, Sequence
from statistics import fmean
from typing import Any

from emulation.errors import LabError
from emulation.sim.fluid import Flow
from emulation.sim.network import STEP
from emulation.sim.simulation import Simulation
from emulation.topology import Topology
from emulation.topology.demands import matrix, scale
from emulation.topology.optimum import check_size, optimum

VERSION = 1
FIGURES = ("loss", "mean_hops", "busiest", "delay")  # of each second
SETTLE = 1.0  # seconds between convergence and the load


def observe(sim: Simulation, seconds: float) -> Flow:
    """Run on, and average what became of the traffic."""
    flows = []
    for _ in range(max(round(seconds / STEP), 1)):
        sim.run(STEP)
        flows.append(sim.flow)
    return average(flows)


def average(flows: Sequence[Flow]) -> Flow:
    fields = ("offered", "delivered", "mean_hops", "busiest")
    means = {field: fmean(getattr(flow, field) for flow in flows) for field in fields}
    delay_bits = fmean(flow.delay * flow.delivered for flow in flows)
    return Flow(**means, delay=delay_bits / means["delivered"] if delay_bits else 0.0)


def experiment(
    topology: Topology,
    algorithm: str,
    load: float,
    duration: float,
    hello: float | None,
    cut: Sequence[str] | None,
    seed: int,
    show: Callable[[str], None],
    params: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    gc.set_threshold(200_000)  # a thousand routers hold millions of objects, and few cycles
    memory = _peak_memory()
    if load:
        check_size(topology)
    timers: dict[str, Any] = {"hello": float(hello)} if hello else {}
    sim = Simulation(topology, algorithm, params, seed=seed, **timers)
    if cut:
        sim.link_up(*cut)  # changes nothing, but refuses a wrong name before the long part
    converge(sim)
    unreachable = len(sim.unreachable_pairs())
    show(f"{topology.name}: {len(sim.hosts)} routers, {unreachable} pairs without a route")
    sim.run(SETTLE)
    memory = _peak_memory() - memory
    if load:
        demands = matrix(topology)
        if not (most := optimum(topology, demands)):
            raise LabError("some demands have no path: the network is not connected")
        sim.set_demands(scale(demands, load * most))
    sent, cpu = _sent(sim), time.process_time()
    series = []
    show("second   loss   hops  busiest link      delay")
    for second in range(1, round(duration) + 1):
        if cut and second == round(duration) // 2 + 1:
            sim.link_down(*cut)
            show(f"cut {cut[0]} - {cut[1]}")
        flow = observe(sim, 1.0)
        series.append({key: getattr(flow, key) for key in FIGURES})
        show(
            f"{second:6} {flow.loss:6.1%} {flow.mean_hops:6.2f} {flow.busiest:13.0%} "
            f"{1e3 * flow.delay:7.1f} ms"
        )
    router_seconds = len(sim.hosts) * len(series)
    cost = {
        "cpu": (time.process_time() - cpu) / router_seconds,
        "memory": memory / len(sim.hosts),
        "control": 8 * (_sent(sim) - sent) / router_seconds,
    }
    show(
        f"per router: {cost['cpu']:.2%} of a core to simulate, {cost['memory'] / 1e6:.2f} MB of "
        f"tables, {cost['control'] / 1e3:.1f} kbit/s of control payload"
    )
    return {
        "version": VERSION,
        "topology": topology.name,
        "algorithm": algorithm,
        "params": dict(params or {}),
        "seed": seed,
        "load": load,
        "unreachable_pairs": unreachable,
        "seconds": series,
        "per_router": cost,
    }


def converge(sim: Simulation) -> None:
    """Run until routers have stopped learning of each other's prefixes."""
    before, known = -1, 0
    while known != before:
        sim.run(0.5 + 4 * max((wire.delay for wire in sim.wires), default=0.0))
        before, known = known, sum(len(host.prefixes) for host in sim.hosts.values())


def _sent(sim: Simulation) -> int:
    return sum(router.context.counters.sent_bytes for router in sim.routers.values())


def _peak_memory() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
