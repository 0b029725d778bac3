"""The TCP traffic of a run, and how much of it had arrived at each time."""

import threading
from contextlib import suppress
from itertools import pairwise

import numpy

from emulation.errors import LabError
from emulation.lab import Lab
from emulation.scenario.model import Scenario
from emulation.scenario.results import StreamSeries
from emulation.traffic.transfers import Transfers
from emulation.traffic.udp import SLOT


class TransferWatch:
    """Time 0 is the end of its construction. One process sends all, on one core at most."""

    def __init__(self, scenario: Scenario, lab: Lab, lifetime: float) -> None:
        self._scenario = scenario
        self._names = [name for name, each in scenario.transfers.items() for _ in each]
        self._transfers = [one for each in scenario.transfers.values() for one in each]
        self._times = [0.0]
        self._bits = {name: [0] for name in scenario.transfers}  # that had arrived by each time
        self._stopping = threading.Event()
        self._generator = Transfers(lab, self._transfers, seed=scenario.seed, duration=lifetime)
        self._thread = threading.Thread(target=self._watch, daemon=True)
        self._thread.start()

    def stop(self) -> None:
        """The figures can be asked for after this, until `close`."""
        self._stopping.set()
        self._thread.join()

    def close(self) -> None:
        self.stop()
        self._generator.close()

    def goodput(self, name: str, start: float, end: float) -> float:
        before, after = numpy.interp([start, end], self._times, self._bits[name])
        return float((after - before) / (end - start))

    def endings(self, name: str) -> list[float | None]:
        """When the last byte of each transfer arrived, if it did."""
        timings = zip(self._names, self._transfers, self._generator.timings(), strict=True)
        return [
            transfer.start + timing.late + timing.seconds if timing.finished else None
            for owner, transfer, timing in timings
            if owner == name
        ]

    def series(self, name: str, step: float) -> StreamSeries:
        count = int(self._scenario.duration / step + 1e-6)
        spans = list(pairwise(step * number for number in range(count + 1)))
        goodput = [float(round(self.goodput(name, *span))) for span in spans]
        middles = [round(sum(span) / 2, 3) for span in spans]
        return StreamSeries(middles, goodput, goodput, [None] * count, [None] * count)

    def _watch(self) -> None:
        with suppress(LabError):  # the main thread meets the same trouble, and reports it
            while not self._stopping.wait(SLOT):
                self._sample()
            self._sample()

    def _sample(self) -> None:
        received = self._generator.received()
        self._times.append(self._generator.now())
        for bits in self._bits.values():
            bits.append(0)
        for name, count in zip(self._names, received, strict=True):
            self._bits[name][-1] += 8 * count
