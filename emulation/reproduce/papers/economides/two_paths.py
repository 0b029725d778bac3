"""The model of Economides: calls of Poisson packets over two chains of exponential servers.

Every queue is first in, first out, so a packet's whole journey is known as it enters. Reports
change nothing until the next call arrives, and are handed to the chooser in order just before.

Path delays are reported by the destination (section 3). For the virtual link length, each link
reports its queue at departures (section 4), and we infer that the source knows its calls at once.
Reports come for every packet ("1") or every 50th, after 7 time units ("instant") or 60
("obsolete").
"""

import heapq
from bisect import bisect_right, insort
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from operator import itemgetter
from random import Random
from typing import Any, NamedTuple

from protocol.circuits.choosers import CHOOSERS
from protocol.circuits.choosers.base import Feedback, Path, SourceChooser
from protocol.node import Port

SERVICE_RATES = ((1, 1, 1, 1, 1, 1, 1), (1, 0.5, 2, 2, 2, 0.5, 1))
PROBE_AFTER = 100.0  # idle time
AVERAGING_TIME = 50.0
DESTINATION = 0


class Traffic(NamedTuple):
    """Mean times, in the order of the paper's "30/2/40"."""

    between_calls: float
    between_packets: float
    duration: float


class Reporting(NamedTuple):
    every: int  # packets
    delay: float


@dataclass
class _Source:
    rng: Random

    def distances(self, destination: int) -> Mapping[Port, int]:
        return {}


class Chain:
    """One path: its queues, its calls, and the reports that it owes the source."""

    def __init__(self, rates: Sequence[float], report: Reporting, rng: Random) -> None:
        self.rates = rates
        self.report = report
        self.rng = rng
        self.waiting: list[float] = []  # a heap of the times at which packets will enter
        # When each packet entered, and when it left each link, after one imaginary packet at 0.
        self.crossings = [[0.0] for _ in range(len(rates) + 1)]
        self.probes: set[int] = set()  # their places in those lists
        self.call_starts: list[float] = []
        self.call_ends: list[float] = []
        self.delays: list[float] = []
        self._delay_reports: list[tuple[float, float]] = []  # when it is made, and what it tells
        self._heard = [1] * len(rates)  # for each link, the first departure not yet dealt with
        self._queued = [0.0] * len(rates)  # each link's last report

    def open_call(self, now: float, traffic: Traffic, rng: Random) -> None:
        end = now + rng.expovariate(1 / traffic.duration)
        self.call_starts.append(now)
        insort(self.call_ends, end)
        while (now := now + rng.expovariate(1 / traffic.between_packets)) < end:
            heapq.heappush(self.waiting, now)

    def run_until(self, now: float) -> None:
        waiting, entered, every = self.waiting, self.crossings[0], self.report.every
        while True:
            probe_at = entered[-1] + PROBE_AFTER
            if waiting and waiting[0] <= min(now, probe_at):
                start = heapq.heappop(waiting)
                end = self._cross(start)
                self.delays.append(end - start)
                if len(self.delays) % every == 0:
                    self._delay_reports.append((end, sum(self.delays[-every:]) / every))
            elif probe_at <= now:
                self.probes.add(len(entered))
                end = self._cross(probe_at)
                self._delay_reports.append((end, end - probe_at))
            else:
                return

    def delay_reports(self, now: float) -> list[tuple[float, Feedback]]:
        """The destination's reports (section 3) that have reached the source, and when made."""
        count = bisect_right(self._delay_reports, (now - self.report.delay,))
        taken, self._delay_reports = self._delay_reports[:count], self._delay_reports[count:]
        return [(time, Feedback(delay)) for time, delay in taken]

    def length_reports(self, now: float) -> list[tuple[float, Feedback]]:
        """The links' reports (section 4), likewise, as the path's lengths after each.

        Only the numbers of packets are reported. The source knows its own calls at once.
        """
        reports = []
        service_time = sum(1 / rate for rate in self.rates)
        for time, link, packets in sorted(self._queue_reports(now - self.report.delay)):
            self._queued[link] = packets / self.rates[link]
            heard = time + self.report.delay
            calls = bisect_right(self.call_starts, heard) - bisect_right(self.call_ends, heard)
            lengths = service_time + sum(self._queued), service_time * (1 + calls)
            reports.append((time, Feedback(0.0, *lengths)))
        return reports

    def _queue_reports(self, until: float) -> Iterator[tuple[float, int, float]]:
        every = self.report.every
        for link, (arrivals, departures) in enumerate(pairwise(self.crossings)):
            first = self._heard[link]
            self._heard[link] = bisect_right(departures, until, first)
            for packet in range(first, self._heard[link]):
                time = departures[packet]
                if every == 1:
                    yield time, link, bisect_right(arrivals, time, packet) - packet - 1
                elif packet % every == 0 or packet in self.probes:
                    yield time, link, _mean_count(arrivals, time) - _mean_count(departures, time)

    def _cross(self, time: float) -> float:
        self.crossings[0].append(time)
        service = self.rng.expovariate
        for rate, left in zip(self.rates, self.crossings[1:], strict=True):
            time = (time if time > left[-1] else left[-1]) + service(rate)
            left.append(time)
        return time


def _mean_count(times: list[float], end: float) -> float:
    """How many of the sorted `times` had passed, on average over the window before `end`."""
    first, last = bisect_right(times, end - AVERAGING_TIME), bisect_right(times, end)
    return first + sum(end - time for time in times[first:last]) / AVERAGING_TIME


def mean_delay(
    name: str, params: Mapping[str, Any], traffic: Traffic, report: Reporting, calls: int, seed: int
) -> float:
    """The mean packet delay when the chooser of that name routes so many calls.

    Every chooser gets the same calls and packets for a seed.
    """
    rng, callers = Random(seed), Random(f"calls {seed}")
    kind = CHOOSERS[name]
    assert issubclass(kind, SourceChooser)
    chooser = kind(_Source(rng), kind.Params(**params))
    chains: dict[Path, Chain] = {
        (number,): Chain(rates, report, rng) for number, rates in enumerate(SERVICE_RATES)
    }
    chooser.set_paths(DESTINATION, list(chains))
    by_delay = params.get("feedback", "delay") == "delay"
    now = 0.0
    for _ in range(calls):
        now += callers.expovariate(1 / traffic.between_calls)
        arrived = []
        for path, chain in chains.items():
            chain.run_until(now)
            reports = chain.delay_reports(now) if by_delay else chain.length_reports(now)
            arrived += [(time, path, feedback) for time, feedback in reports]
        for _, path, feedback in sorted(arrived, key=itemgetter(0)):
            chooser.on_feedback(DESTINATION, path, feedback)
        chosen = chooser.choose(DESTINATION)
        assert chosen is not None
        chains[chosen].open_call(now, traffic, callers)
    delays = [delay for chain in chains.values() for delay in chain.delays]
    return sum(delays) / len(delays)
