"""The traffic of a run and what watches it, all on the scenario's clock."""

import threading
import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field

from emulation.errors import LabError
from emulation.lab import Lab
from emulation.scenario.model import Scenario
from emulation.scenario.results import LinkLoads, ProbeOutages, StreamSeries
from emulation.scenario.streams import Pair
from emulation.scenario.transfers import TransferWatch
from emulation.topology.demands import scale
from emulation.traffic import Probe, UdpLoad
from emulation.traffic.probe import PATIENCE
from emulation.traffic.udp import SLOT, Totals

PROBE_FLOWS, PROBE_INTERVAL = 8, 0.01  # several flows, so that every path carries one
MAX_POINTS = 300  # of a series
_SPARE_TIME = 600.0  # generators outlive a run even if all its events are late


class Instruments:
    """Everything is set up at once and idle. Time 0 is the call of `start`."""

    def __init__(self, scenario: Scenario, lab: Lab, stack: ExitStack) -> None:
        self.scenario = scenario
        self.step = SLOT * max(2, -(-scenario.duration // (SLOT * MAX_POINTS)))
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
        self._probes = {
            pair: stack.enter_context(
                Probe(
                    lab,
                    *pair,
                    flows=PROBE_FLOWS,
                    interval=PROBE_INTERVAL,
                    seed=seed + number,
                    duration=lifetime,
                )
            )
            for number, pair in enumerate(scenario.probed_pairs)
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
            self.wait_until(self.scenario.duration + PATIENCE + SLOT)
        return self._links.loads

    def totals(self, name: str, start: float, end: float) -> Totals:
        load = self._loads[name]
        offset = _whole_slots(self.zero - load.started)
        return load.between(offset + start, offset + end)

    def throughput(self, name: str, start: float, end: float) -> float:
        if name in self.scenario.transfers:
            return self.transfers.goodput(name, start, end)
        return self.totals(name, start, end).throughput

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
        offset, spans = self.zero - probe.started, []
        for outage in probe.outages(offset):
            start = max(0.0, outage.start - offset)
            end = min(self.scenario.duration, outage.start + outage.duration - offset)
            if start < end:
                spans.append((round(start, 4), round(end - start, 4)))
        return ProbeOutages(*pair, spans)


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
