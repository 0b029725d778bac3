"""Watches a lab's links and daemons, and keeps the last minutes for the charts."""

import threading
import time
from collections import deque
from typing import Any, NamedTuple

from emulation.lab import Counters, Lab, faults
from emulation.lab.history import Entry, History
from emulation.lab.plan import UNSHAPED, all_links
from emulation.view.probes import Batch, Probes

PERIOD = 0.5
HISTORY = 180.0
MAX_FAULTS = 100
RESTARTED = 60.0  # seconds for which a router is marked after its daemon has come back
PROBES_PER_SECOND = 200
IN_FLIGHT = 1.0  # younger probes are not charted yet
PATIENCE = 10.0  # a probe that takes longer is lost
_TICK = 0.02


class Sample(NamedTuple):
    time: float
    probes: Batch
    mean_load: float
    busiest: float


class Sampler:
    """One thread calls `run`. Any other may call the rest."""

    def __init__(self, lab: Lab) -> None:
        self._lab = lab
        self._links = all_links(lab.topology)
        self._lock = threading.RLock()
        self._journal = History(lab)
        self._faults: deque[Entry] = deque(maxlen=MAX_FAULTS)
        self._restarts: dict[str, float] = {}  # when each router's daemon was last touched
        self._history: deque[Sample] = deque(maxlen=round(HISTORY / PERIOD))
        # Load is taken over two periods, in which few enough packets pass on a slow link.
        self._counters = deque([(time.monotonic(), lab.link_counters(access=True))], maxlen=3)
        self.notice_faults()
        self._probes = Probes(lab, remembered=round(PATIENCE / PERIOD))

    def run(self, stop: threading.Event) -> None:
        try:
            due = time.monotonic() + PERIOD
            while not stop.wait(_TICK):
                with self._lock:
                    self._probes.receive()
                    self._probes.send(round(PROBES_PER_SECOND * _TICK))
                if time.monotonic() >= due:
                    due = time.monotonic() + PERIOD
                    self._sample()
        finally:
            self._probes.close()

    def notice_faults(self) -> None:
        with self._lock:
            self._states, self._running = self._lab.link_states(access=True), self._lab.running()
            for fault in self._journal.faults():
                self._faults.append(fault)
                if router := fault.details["router"]:
                    self._restarts[router] = fault.time

    def snapshot(self) -> dict[str, Any]:
        with self._lock:
            now = time.time()
            return {
                "time": now,
                "links": [self._link(index, ways) for index, ways in enumerate(self._directions())],
                "stopped": [name for name in self._lab.routers if name not in self._running],
                "restarted": {
                    name: at
                    for name, at in self._restarts.items()
                    if name in self._running and now - at < RESTARTED
                },
                "history": [_charted(sample, now) for sample in self._history],
                "faults": list(self._faults),
            }

    def _link(self, index: int, traffic: list[dict[str, float]]) -> dict[str, Any]:
        built, state = self._links[index], self._states[index]
        impairments = faults.impairments(built, state)
        return {
            "state": faults.condition(built, state),
            "directions": [
                traffic[side]
                | {
                    "rate": None if way.rate == UNSHAPED else way.rate,
                    "delay": way.delay,
                    "loss": way.loss,
                    "passes": state.up and not state.blackholed[side],
                    "fault": impairments[side],
                }
                for side, way in enumerate(state.directions)
            ],
        }

    def _sample(self) -> None:
        counters = self._lab.link_counters(access=True)
        with self._lock:
            self._counters.append((time.monotonic(), counters))
            self.notice_faults()
            between_routers = self._directions()[: len(self._lab.topology.links)]
            loads = [way["load"] for link in between_routers for way in link] or [0.0]
            mean = sum(loads) / len(loads)
            self._history.append(Sample(time.time(), self._probes.finish_batch(), mean, max(loads)))

    def _directions(self) -> list[list[dict[str, float]]]:
        (start, first), (end, last) = self._counters[0], self._counters[-1]
        seconds = end - start or PERIOD
        return [
            [
                _traffic(old, new, seconds, way.rate)
                for old, new, way in zip(olds, news, state.directions, strict=True)
            ]
            for olds, news, state in zip(first, last, self._states, strict=True)
        ]


def _traffic(old: Counters, new: Counters, seconds: float, rate: float) -> dict[str, float]:
    bits = max(new.bytes - old.bytes, 0) * 8 / seconds  # a new shaper counts from 0 again
    drops = max(new.drops - old.drops, 0) / seconds
    return {"load": min(bits / rate, 1.0), "bits": bits, "drops": drops, "backlog": new.backlog}


def _charted(sample: Sample, now: float) -> dict[str, float | None]:
    probes = sample.probes if sample.time <= now - IN_FLIGHT else Batch()
    return {
        "time": sample.time,
        "loss": probes.loss,
        "median": probes.quantile(0.5),
        "slow": probes.quantile(0.95),
        "mean_load": sample.mean_load,
        "busiest": sample.busiest,
    }
