"""The traffic of a simulated run and what watches it. Time 0 is their construction."""

from collections import Counter
from itertools import pairwise

import numpy

from emulation.scenario import schema
from emulation.scenario.instruments import MAX_OVERTIME, PROBE_INTERVAL, series_step
from emulation.scenario.model import Scenario
from emulation.scenario.results import LinkLoads, ProbeOutages, StreamSeries
from emulation.scenario.streams import Pair, router_of
from emulation.sim import Simulation
from emulation.sim.network import STEP, Host
from emulation.sim.spread import Spread
from emulation.sim.transfers import Transfer
from emulation.topology import Demands
from emulation.traffic import Totals
from emulation.traffic.udp import FRAME_BYTES

TICK = PROBE_INTERVAL  # events happen, and probes look, at multiples of this
_TICKS_PER_STEP = round(STEP / TICK)
_PROBE_BYTES = 54
_TCP_PAYLOAD = 1448 / 1514  # of a full frame


class Instruments:
    probe_interval = TICK

    def __init__(self, scenario: Scenario, sim: Simulation) -> None:
        self.scenario, self._sim = scenario, sim
        self._ticks, self._zero = 0, sim.now
        self._rates = dict(scenario.initial_rates)
        self._places = dict.fromkeys(scenario.streams, 0)  # in each stream's series of matrices
        self._demands: dict[str, Demands] = {}
        self._spreads: dict[str, Spread] = {}
        # For each step: the bits offered, those delivered, and those times their delay.
        self._bits: dict[str, list[tuple[float, float, float]]] = {n: [] for n in scenario.traffic}
        self._running: dict[tuple[str, int], Transfer] = {}
        self._received: dict[tuple[str, int], float] = {}  # bytes
        self._endings: dict[tuple[str, int], float] = {}
        pairs = scenario.probed_pairs or scenario.watched_pairs
        self._silences: dict[Pair, list[list[int]]] = {pair: [] for pair in pairs}  # ticks
        self._sent = [0.0] * len(sim.wires)
        self._load_sums = [0.0] * len(sim.wires)
        self._steps_per_point = round(series_step(scenario) / STEP)
        self.links = LinkLoads()
        for name, rate in self._rates.items():
            self.send(name, rate)

    @property
    def now(self) -> float:
        return round(self._ticks * TICK, 6)

    def wait_until(self, moment: float) -> None:
        while self.now < moment - 1e-9:
            self.tick()

    def tick(self) -> None:
        is_playing = self.now < self.scenario.duration
        if is_playing and not self._ticks % _TICKS_PER_STEP:
            self._steer_transfers()
        self._ticks += 1
        self._sim.run(self._zero + self.now - self._sim.now)
        for pair, silences in self._silences.items():
            if self.delivers(pair):
                continue
            if not (silences and silences[-1][1] == self._ticks - 1):
                silences.append([self._ticks - 1, 0])
            silences[-1][1] = self._ticks
        if is_playing and not self._ticks % _TICKS_PER_STEP:
            self._count_traffic()
            if not self._ticks % (_TICKS_PER_STEP * self._steps_per_point):
                self._read_links()

    def send(self, name: str, rate: float) -> None:
        self._rates[name] = rate
        shares = self.scenario.streams[name].matrices[self._places[name]]
        self._demands[name] = {self._routers(pair): rate * it for pair, it in shares.items()}
        total: Counter[Pair] = Counter()
        for demands in self._demands.values():
            total.update(demands)
        self._sim.set_demands(total)
        hosts, rates = self._sim.hosts, dict[Host, dict[Host, float]]()
        for (source, destination), part in self._demands[name].items():
            rates.setdefault(hosts[destination], {})[hosts[source]] = part
        self._spreads[name] = Spread(self._sim.wires, rates)

    def next_matrix(self, name: str) -> None:
        self._places[name] += 1
        self.send(name, self._rates[name])

    def finish(self) -> None:
        """Watch each outage until it has ended, or is longer than any expectation allows."""
        limits = (it.at_most for it in self.scenario.expectations if isinstance(it, schema.Outage))
        allowed, end = max(limits, default=0.0), self.scenario.duration
        self.wait_until(end + TICK)
        while self.now < end + MAX_OVERTIME and any(
            it.last and not it.ended and (it.last[1] <= allowed or self.now < end + 1)
            for it in self.all_outages()
        ):
            self.tick()

    def delivers(self, pair: Pair, on_every_path: bool = True) -> bool:
        """Whether the installed routes lead there over links that pass a probe."""
        source, target = (self._sim.hosts[name] for name in self._routers(pair))
        known, combine = {target: True}, all if on_every_path else any

        def arrives(host: Host) -> bool:
            if host not in known:
                known[host] = False  # for a path that comes back here
                wires = host.forwarding(target.id)
                known[host] = bool(wires) and combine(
                    wire.survives(_PROBE_BYTES) > 0 and arrives(wire.receiver) for wire in wires
                )
            return known[host]

        return arrives(source)

    def totals(self, name: str, start: float, end: float) -> Totals:
        offered, delivered, delay = (it / 8 / FRAME_BYTES for it in self._between(name, start, end))
        arrived = round(offered) - round(offered - delivered)
        mean = delay / delivered if delivered else 0.0
        return Totals(start, end, round(offered), arrived, delay=mean * arrived)

    def total_loss(self) -> Totals:
        """Of all UDP traffic, or if none was sent, of the probes."""
        end = self.scenario.duration
        parts = [self.totals(name, 0, end) for name in self.scenario.streams]
        if sent := sum(part.sent for part in parts):
            return Totals(0, end, sent, sum(part.delivered for part in parts))
        sent = round(len(self._silences) * end / TICK)
        silence = sum(lasted for each in self.all_outages() for _, lasted in each.outages)
        return Totals(0, end, sent, sent - round(silence / TICK))

    def throughput(self, name: str, start: float, end: float) -> float:
        return self._between(name, start, end)[1] / (end - start)

    def endings(self, name: str) -> list[float | None]:
        return [self._endings.get((name, n)) for n in range(len(self.scenario.transfers[name]))]

    def series(self, name: str) -> StreamSeries:
        step, found = series_step(self.scenario), StreamSeries([], [], [], [], [])
        is_udp = name in self.scenario.streams
        count = int(self.scenario.duration / step + 1e-6)
        for start, end in pairwise(step * number for number in range(count + 1)):
            offered, delivered, delay = self._between(name, start, end)
            found.time.append(round((start + end) / 2, 3))
            found.offered.append(float(round(offered / step)))
            found.throughput.append(float(round(delivered / step)))
            lost = max(0.0, offered - delivered)
            found.loss.append(round(lost / offered, 6) if is_udp and offered else None)
            found.delay.append(round(delay / delivered, 6) if is_udp and delivered else None)
        return found

    def all_outages(self) -> list[ProbeOutages]:
        return [self.outages(pair) for pair in self._silences]

    def outages(self, pair: Pair) -> ProbeOutages:
        found, duration = ProbeOutages(*pair, []), self.scenario.duration
        for first, last in self._silences[pair]:
            start, until = round(first * TICK, 4), round(last * TICK, 4)
            if start < duration:
                found.outages.append((start, round(min(until, duration) - start, 4)))
                if until > duration:
                    found.last, found.ended = (start, round(until - start, 4)), last < self._ticks
        return found

    def _routers(self, pair: Pair) -> Pair:
        a, b = (router_of(self.scenario.topology, end) for end in pair)
        return a, b

    def _between(self, name: str, start: float, end: float) -> list[float]:
        steps = self._bits[name][round(start / STEP) : round(end / STEP)]
        return [float(total) for total in numpy.reshape(steps, (-1, 3)).sum(axis=0)]

    def _count_traffic(self) -> None:
        for name, spread in self._spreads.items():
            if len(self._spreads) == 1:  # the simulator has followed it already
                flow = self._sim.flow
                delivered, delay = flow.delivered, flow.delivered * flow.delay
            else:
                delivered, _, delay = spread.deliver()
            self._bits[name].append((spread.total * STEP, delivered * STEP, delay * STEP))
        goodput = dict.fromkeys(self.scenario.transfers, 0.0)
        for key, transfer in self._running.items():
            name, number = key
            left = self.scenario.transfers[name][number].size - self._received[key]
            arrived = min(transfer.rate * _TCP_PAYLOAD * STEP / 8, left)
            self._received[key] += arrived
            goodput[name] += 8 * arrived
            if arrived == left:
                self._endings[key] = self.now
        for name, bits in goodput.items():
            self._bits[name].append((bits, bits, 0.0))

    def _steer_transfers(self) -> None:
        for name, transfers in self.scenario.transfers.items():
            for number, it in enumerate(transfers):
                key, pair = (name, number), (it.source, it.destination)
                if key in self._running and (key in self._endings or self.now >= it.stop):
                    self._sim.stop_transfer(self._running.pop(key))
                elif key not in self._received and self.now >= it.start:
                    self._received[key] = 0.0
                    if self.delivers(pair, on_every_path=False):  # as in a lab, it has one try
                        self._running[key] = self._sim.start_transfer(*self._routers(pair))

    def _read_links(self) -> None:
        wires, seconds = self._sim.wires, STEP * self._steps_per_point
        before, self._sent = self._sent, [wire.totals.sent for wire in wires]
        loads = [
            8 * (new - old) / wire.rate / seconds
            for wire, new, old in zip(wires, self._sent, before, strict=True)
        ]
        self.links.time.append(round(self.now - seconds / 2, 3))
        self.links.busiest.append(round(max(loads, default=0.0), 4))
        self._load_sums = [a + b for a, b in zip(self._load_sums, loads, strict=True)]
        means = [round(total / len(self.links.time), 4) for total in self._load_sums]
        self.links.mean = list(zip(means[::2], means[1::2], strict=True))
