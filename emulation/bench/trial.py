"""One daemon on one network with one seed: the lab that its experiments share."""

import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from emulation.bench import networks
from emulation.bench.catalogue import EXPERIMENTS, USUAL_LOAD
from emulation.bench.results import Case, Points
from emulation.errors import LabError
from emulation.lab import Daemon, Lab
from emulation.lab.learner_errors import check_learners
from emulation.lab.peers import PEERS, Prefixes, daemon_named
from emulation.measure.machine import CpuWatch
from emulation.topology import Demands, Topology
from emulation.topology.demands import matrix, scale
from emulation.topology.optimum import optimum
from emulation.topology.percent import LossRate
from emulation.traffic import Totals, UdpLoad
from emulation.traffic.transfers import Size
from protocol.units import Duration

Figures = dict[str, float]

_IGNORE_LOAD = {
    "frr",
    "bird",
    "bird-optimised",
    "babeld",
    "shortest-path",
}  # so there is nothing to wait for
_SHORT_SETTLE = 3.0
_CONVERGING = 6.0  # BIRD may hold back its last advertisements for 5 s
_ROUTED_TIMEOUT = 120.0


@dataclass(frozen=True)
class Settings:
    load: float | None = None  # of the optimum; by default, each experiment has its own
    settle: float = 20.0
    window: float = 10.0
    cuts: int = 7
    flows: int = 4000
    hello: float | None = None
    config: Mapping[str, Any] = field(default_factory=dict)  # for routerd
    config_label: str = ""
    shared_queue: bool = False  # for the peers; routerd always shares it
    period: float = 3.0  # of each matrix in `shifting`
    shifts: int = 10
    size: int = 500_000  # of a download
    drop: float = 0.0  # on the `lossy` link
    fall_to: float = 0.25  # of its rate, in `rate-change`


_DOWNLOADING = ("download", "uplinks", "hidden-uplinks")
_OWN_SETTINGS: dict[str, tuple[tuple[str, ...], Callable[[Any], str]]] = {
    # setting: the experiments whose workload it changes, and its part in a result's name
    "window": (("web", "mobility"), lambda value: f"window {Duration(value)}"),
    "period": (("shifting",), lambda value: f"period {Duration(value)}"),
    "shifts": (("shifting", "mobility"), lambda value: f"{value} shifts"),
    "size": (_DOWNLOADING, lambda value: f"size {Size(value)}"),
    "drop": (("lossy",), lambda value: f"drop {LossRate(value)}"),
    "fall_to": (("rate-change",), lambda value: f"fall to {LossRate(value)}"),
}


@dataclass(frozen=True)
class Job:
    network: str
    topology: Topology
    daemon: str
    seed: int
    settings: Settings
    experiments: tuple[str, ...]  # in the order in which they run
    matrices: Sequence[Demands] = ()  # for `shifting`, in place of random ones

    def case(self, experiment: str) -> Case:
        """Results with different settings get different names, and are never averaged."""
        given, usual = self.settings, Settings()
        network = [self.network]
        if given.hello:
            network.append(f"hello {Duration(given.hello)}")
        if given.load and EXPERIMENTS[experiment].load not in (None, given.load):
            network.append(f"load {given.load:.0%}")
        if given.settle != usual.settle:
            network.append(f"settle {Duration(given.settle)}")
        if given.flows != usual.flows:
            network.append(f"{given.flows} flows")
        for setting, (experiments, label) in _OWN_SETTINGS.items():
            if experiment in experiments and getattr(given, setting) != getattr(usual, setting):
                network.append(label(getattr(given, setting)))
        tuning = given.config_label
        if self.daemon in PEERS:
            tuning = "(shared queue)" if given.shared_queue else ""
        return Case(experiment, ", ".join(network), f"{self.daemon} {tuning}".strip(), self.seed)

    def make_daemon(
        self, prefixes: Prefixes | None = None, topology: Topology | None = None
    ) -> Daemon:
        return daemon_named(
            self.daemon,
            topology or self.topology,
            hello=self.settings.hello,
            prefixes=prefixes,
            config=self.settings.config,
            priority=not self.settings.shared_queue,
        )


class Interrupted(BaseException):
    """The user has stopped the benchmark."""


class Trial:
    """An experiment starts from the state that the one before it left: load, matrix and faults."""

    def __init__(self, job: Job, stop: threading.Event) -> None:
        self.job = job
        self.settings = job.settings
        self.settle = job.settings.settle
        if job.daemon in _IGNORE_LOAD:
            self.settle = min(self.settle, _SHORT_SETTLE)
        self.demands = matrix(job.topology)
        self.load = USUAL_LOAD
        self.failed_link: int | None = None
        self.loss_by_load: dict[float, float] = {}
        self.series: dict[str, Points] = {}  # of the present experiment, like `complaints`
        self.complaints: list[str] = []
        self.cpu = CpuWatch()
        self.udp: UdpLoad | None = None
        self._stop = stop
        self._lab: Lab | None = None
        self._past_expiries = 0

    @property
    def has_lab(self) -> bool:
        return self._lab is not None

    @property
    def lab(self) -> Lab:
        assert self._lab is not None
        return self._lab

    @property
    def topology(self) -> Topology:
        """As it is now."""
        whole = self.job.topology
        return whole if self.failed_link is None else networks.without(whole, self.failed_link)

    def begin(self, experiment: str) -> None:
        self.load = self.settings.load or EXPERIMENTS[experiment].load or USUAL_LOAD
        self.series, self.complaints, self.cpu = {}, [], CpuWatch()

    def build(
        self, prefixes: Prefixes | None = None, start: bool = True, topology: Topology | None = None
    ) -> Lab:
        """Replace the lab with a new one. The CPU that this takes is held against no figure."""
        self.close()
        topology = topology or self.job.topology
        daemon = self.job.make_daemon(prefixes, topology)
        self._lab = Lab(topology, daemon=daemon, seed=self.job.seed, start=start, kernel_loss=True)
        if start:
            self._lab.wait_until_routed(_ROUTED_TIMEOUT)
        self.cpu = CpuWatch()
        return self._lab

    def build_afresh(self, topology: Topology) -> None:
        """A new, idle lab on a variant of the job's network, with the network's own matrix."""
        self.demands = matrix(topology)
        self.build(topology=topology)
        self.sleep(self.at_most(_CONVERGING))

    def at_most(self, seconds: float) -> float:
        """A fixed wait of an experiment, which a short `--settle` cuts short."""
        return min(seconds, self.settings.settle)

    def close(self) -> None:
        self.stop_load()
        if self._lab:
            self._past_expiries = self.ttl_expiries()
            self._lab.close()
        self._lab = self.failed_link = None

    def ttl_expiries(self) -> int:
        try:
            return self._past_expiries + (self._lab.ttl_expiries() if self._lab else 0)
        except (LabError, OSError):  # the lab is gone, which the experiment has reported
            return self._past_expiries

    def check_daemons(self) -> None:
        for router, last_words in (self._lab.crashes() if self._lab else {}).items():
            raise LabError(f"the daemon of {router} {last_words}")
        if self._lab:
            check_learners(self._lab)

    def sleep(self, seconds: float) -> None:
        if self._stop.wait(max(seconds, 0.0)):
            raise Interrupted

    def share_of_optimum(self, share: float | None = None) -> Demands:
        return scale(self.demands, (share or self.load) * optimum(self.topology, self.demands))

    def offer(self, demands: Demands) -> UdpLoad:
        if self.udp is None:
            self.udp = UdpLoad(self.lab, demands, flows=self.settings.flows, seed=self.job.seed)
        else:
            self.udp.set_demands(demands)
        return self.udp

    def stop_load(self) -> None:
        if self.udp:
            self.udp.close()
        self.udp = None

    @contextmanager
    def measuring(self) -> Iterator[None]:
        """The machine must keep up in this time, as well as over the whole experiment."""
        overruns, cpu = self.lab.wire_overruns(), CpuWatch()
        yield
        if complaint := cpu.complaint():
            self.complaints.append(complaint)
        if lost := self.lab.wire_overruns() - overruns:
            self.complaints.append(f"the emulation of delay fell behind, and lost {lost} packets")

    def check_generator(self, totals: Totals) -> None:
        if totals.behind:
            self.complaints.append(f"the traffic generator fell behind by {totals.stalled:.2f} s")
        if not totals.sent:
            self.complaints.append("no packet was sent while measuring; raise --load or --window")
