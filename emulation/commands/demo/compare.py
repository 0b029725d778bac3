"""The demo's first part: the same traffic on shortest paths, and then on the learner's routes."""

import time
from typing import NamedTuple

from emulation.commands.demo.steps import step
from emulation.commands.demo.switching import BASELINE, switch_to
from emulation.lab import Lab
from emulation.lab.learner_errors import check_learners
from emulation.measure.machine import CpuWatch
from emulation.traffic import UdpLoad
from emulation.traffic.udp import Totals

FILLING = 1.0  # seconds for queues to fill; the next two are seconds too
LEARNING = 8.0
WINDOW = 4.0


class Result(NamedTuple):
    algorithm: str
    totals: Totals
    complaint: str | None


def compare(lab: Lab, load: UdpLoad, configs: dict[str, str], algorithm: str) -> None:
    with step("Measuring it on shortest paths, with equal-cost multipath"):
        time.sleep(FILLING)
        results = [_measure(load, BASELINE)]
    with step(f"Switching every router to {algorithm} under that traffic, and letting it learn"):
        switch_to(lab, configs)
        time.sleep(LEARNING)
        check_learners(lab)
    with step(f"Measuring it on {algorithm}"):
        results.append(_measure(load, algorithm))
        check_learners(lab)
    print(f"\n{_table(results)}\n", flush=True)


def _measure(load: UdpLoad, algorithm: str) -> Result:
    cpu = CpuWatch()
    totals = load.measure(WINDOW)
    behind = "the traffic generator could not keep up" if totals.behind else None
    return Result(algorithm, totals, cpu.complaint() or behind)


def _table(results: list[Result]) -> str:
    width = max(len(result.algorithm) for result in results)
    lines = [f"{'':{width}}  {'Delivered':>13}  {'Lost':>6}  {'Mean delay':>10}  Mean hops"]
    lines += [
        f"{algorithm:{width}}  {totals.throughput / 1e6:6.1f} Mbit/s  {totals.loss:6.2%}"
        f"  {totals.mean_delay * 1000:7.1f} ms  {totals.mean_hops:9.2f}"
        for algorithm, totals, _ in results
    ]
    lines += [
        f"The figures of {algorithm} are unreliable: {complaint}."
        for algorithm, _, complaint in results
        if complaint
    ]
    return "\n".join(lines)
