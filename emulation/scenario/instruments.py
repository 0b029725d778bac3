"""The traffic of a run and what watches it, all on the scenario's clock."""

import math
import threading
import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field

from emulation.errors import LabError
from emulation.lab import Lab
from emulation.scenario import schema
from emulation.scenario.model import Scenario
from emulation.scenario.results import LinkLoads, ProbeOutages, StreamSeries
from emulation.scenario.streams import Pair
from emulation.scenario.transfers import TransferWatch
from emulation.topology.demands import scale
from emulation.traffic import Probe, UdpLoad
from emulation.traffic.probe import PATIENCE
from emulation.traffic.udp import SLOT, Totals

PROBE_FLOWS, PROBE_INTERVAL = 8, 0.01  # several flows, so that every path carries one
# A scenario that expects nothing of outages gets probes that take at most this share of a link.
LIGHT_FLOWS, LIGHT_INTERVAL, LIGHT_SHARE = 4, 0.05, 0.01
_PROBE_BITS = 8 * 54
MAX_OVERTIME = 10.0  # seconds for which an outage is watched beyond the end
MAX_POINTS = 300  # of a series
_SPARE_TIME = 600.0  # generators outlive a run even if all its events are late


def series_step(scenario: Scenario) -> float:
    return SLOT * max(2, -(-scenario.duration // (SLOT * MAX_POINTS)))


class Instruments:
    """Everything is set up at once and idle. Time 0 is the call of `start`."""

    def __init__(self, scenario: Scenario, lab: Lab, stack: ExitStack) -> None:
        self.scenario = scenario
        self.step = series_step(scenario)
        self.zero = 0.0
        self._lab, self._stack = lab, stack
        self._transfers: TransferWatch | None = None
        lifetime, seed = scenario.duration + _SPARE_TIME, scenario.seed
        self._loads = {
            name: stack.enter_context(
                UdpLoad(
                    lab,
                    {},
                    flows=stream.flows,
                    seed=seed + stream.port,
                    port=stream.port,
                    duration=lifetime,
                )
            )
            for name, stream in scenario.streams.items()
        }
        for name, load in self._loads.items():
            for demands in scenario.streams[name].matrices:
                load.prepare(demands)  # opens the sockets, which takes a while
        self._rates = dict(scenario.initial_rates)
        self._places = dict.fromkeys(scenario.streams, 0)  # in each stream's series of matrices
        pairs, flows, self.probe_interval = scenario.probed_pairs, PROBE_FLOWS, PROBE_INTERVAL
        if not pairs:
            pairs, flows = scenario.watched_pairs, LIGHT_FLOWS
            slowest = min((link.rate for link in scenario.topology.links), default=math.inf)
            gentle = len(pairs) * flows * _PROBE_BITS / (LIGHT_SHARE * slowest)
            self.probe_interval = min(max(LIGHT_INTERVAL, round(gentle, 2)), PATIENCE)
        self._flows = flows
        self._probes = {
            pair: stack.enter_context(
                Probe(
                    lab,
                    *pair,
                    flows=flows,
                    interval=self.probe_interval,
                    seed=seed + number,
                    duration=lifetime,
                )
            )
            for number, pair in enumerate(pairs)
        }
        self._links = _LinkWatch(lab, max(0.5, self.step))
        stack.callback(self._links.stop)

    @property
    def transfers(self) -> TransferWatch:
        assert self._transfers is not None
        return self._transfers

    def start(self) -> None:
        if self.scenario.transfers:
            lifetime = self.scenario.duration + _SPARE_TIME
            self._transfers = TransferWatch(self.scenario, self._lab, lifetime)
            self._stack.callback(self._transfers.close)
        for name, rate in self.scenario.initial_rates.items():
            self.send(name, rate)
        self.zero = time.monotonic()
        self._links.thread.start()

    def now(self) -> float:
        return time.monotonic() - self.zero

    def wait_until(self, moment: float) -> None:
        time.sleep(max(0.0, moment - self.now()))

    def send(self, name: str, rate: float) -> None:
        self._rates[name] = rate
        shares = self.scenario.streams[name].matrices[self._places[name]]
        self._loads[name].set_demands(scale(shares, rate))

    def next_matrix(self, name: str) -> None:
        self._places[name] += 1
        self.send(name, self._rates[name])

    def finish(self) -> LinkLoads:
        """Stop the load, and wait until the fate of every packet is known."""
        self._links.stop()
        if self._transfers:
            self._transfers.stop()
        for name in self._loads:
            self.send(name, 0)
        for load in self._loads.values():
            load.settled(0, self.scenario.duration + self.zero - load.started)
        if self._probes:
            self._await_outages()
        return self._links.loads

    def _await_outages(self) -> None:
        """Until each has ended, or has lasted longer than any expectation allows."""
        end = self.scenario.duration
        limits = (it.at_most for it in self.scenario.expectations if isinstance(it, schema.Outage))
        allowed = max(limits, default=0.0)
        self.wait_until(end + PATIENCE + SLOT)
        while self.now() < end + MAX_OVERTIME and any(
            each.last and not each.ended and each.last[1] <= allowed for each in self.all_outages()
        ):
            time.sleep(SLOT)

    def all_outages(self) -> list[ProbeOutages]:
        return [self.outages(pair) for pair in self._probes]

    def total_loss(self) -> Totals:
        """Of all UDP traffic, or if none was sent, of the probes."""
        end = self.scenario.duration
        parts = [self.totals(name, 0, end) for name in self._loads]
        if sent := sum(part.sent for part in parts):
            return Totals(0, end, sent=sent, delivered=sum(part.delivered for part in parts))
        sent = round(len(self._probes) * self._flows * end / self.probe_interval)
        silence = sum(lasted for each in self.all_outages() for _, lasted in each.outages)
        return Totals(
            0, end, sent=sent, delivered=max(0, sent - round(silence / self.probe_interval))
        )

    def totals(self, name: str, start: float, end: float) -> Totals:
        load = self._loads[name]
        offset = _whole_slots(self.zero - load.started)
        return load.between(offset + start, offset + end)

    def throughput(self, name: str, start: float, end: float) -> float:
        if name in self.scenario.transfers:
            return self.transfers.goodput(name, start, end)
        return self.totals(name, start, end).throughput

    def endings(self, name: str) -> list[float | None]:
        return self.transfers.endings(name)

    def series(self, name: str) -> StreamSeries:
        if name in self.scenario.transfers:
            return self.transfers.series(name, self.step)
        load = self._loads[name]
        offset = _whole_slots(self.zero - load.started)
        steps = load.series(offset, offset + self.scenario.duration, self.step)
        return StreamSeries(
            [round((each.start + each.end) / 2 - offset, 3) for each in steps],
            [float(round(each.offered)) for each in steps],
            [float(round(each.throughput)) for each in steps],
            [round(each.loss, 6) if each.sent else None for each in steps],
            [round(each.mean_delay, 6) if each.delivered else None for each in steps],
        )

    def outages(self, pair: Pair) -> ProbeOutages:
        """Cut off where the scenario begins and ends."""
        probe = self._probes[pair]
        offset, found = self.zero - probe.started, ProbeOutages(*pair, [])
        for outage in probe.outages(offset):
            start = max(0.0, outage.start - offset)
            until = outage.start + outage.duration - offset
            end = min(self.scenario.duration, until)
            if start >= end:
                continue
            found.outages.append((round(start, 4), round(end - start, 4)))
            if until > end or not outage.ended:
                found.ended &= outage.ended
                if not found.last or until - start > found.last[1]:
                    found.last = round(start, 4), round(until - start, 4)
        return found


def _whole_slots(seconds: float) -> float:
    """Rounded down, so that a window holds what follows an event at its start, not at its end."""
    return seconds // SLOT * SLOT


@dataclass
class _LinkWatch:
    """Reads the links' counters in a thread of its own, so that no event waits for it."""

    lab: Lab
    interval: float
    loads: LinkLoads = field(default_factory=LinkLoads)

    def __post_init__(self) -> None:
        self.thread = threading.Thread(target=self._watch, daemon=True)
        self._stopping = threading.Event()
        self._sent()  # the first reading is slow, as it opens a socket in every router

    def stop(self) -> None:
        self._stopping.set()
        if self.thread.is_alive():
            self.thread.join()

    def _watch(self) -> None:
        with suppress(LabError, OSError):  # the main thread meets the same trouble, and reports it
            zero = then = time.monotonic()
            before = self._sent()
            busy = [0.0] * len(before)  # seconds, for each direction
            while not self._stopping.wait(self.interval):
                now, sent = time.monotonic(), self._sent()
                rates = [way.rate for state in self.lab.link_states() for way in state.directions]
                used = [
                    8 * max(0, new - old) / rate
                    for new, old, rate in zip(sent, before, rates, strict=True)
                ]
                busy = [total + more for total, more in zip(busy, used, strict=True)]
                means = [round(total / (now - zero), 4) for total in busy]
                self.loads.time.append(round((now + then) / 2 - zero, 3))
                self.loads.busiest.append(round(max(used, default=0) / (now - then), 4))
                self.loads.mean = list(zip(means[::2], means[1::2], strict=True))
                then, before = now, sent

    def _sent(self) -> list[int]:
        return [counters.bytes for link in self.lab.link_counters() for counters in link]
