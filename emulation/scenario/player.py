"""Playing a scenario with one daemon, on a lab of its own or on an attached one."""

import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, suppress
from pathlib import Path

from emulation.errors import InputError, LabError
from emulation.lab import Lab
from emulation.lab.history import Entry, History
from emulation.lab.learner_errors import check_learners
from emulation.measure.machine import CpuWatch
from emulation.scenario import attached, judge, schema
from emulation.scenario.circuits import Reservations
from emulation.scenario.instruments import Instruments
from emulation.scenario.model import (
    FIRST_PORT,
    Scenario,
    describe_event,
    describe_expectation,
    describe_traffic,
)
from emulation.scenario.results import Check, Happening, Remark, Run
from routerd.errors import DaemonError

LATE = 0.25  # seconds; an event or check that begins later than this earns a warning

Say = Callable[[str], None]


def play(scenario: Scenario, daemon: str, folder: Path, say: Say, lab_name: str | None) -> Run:
    """A daemon or lab that breaks down fails this run, and leaves the next one its chance."""
    run = Run(daemon, folder.name)
    stage: AbstractContextManager[Lab]
    if scenario.attached:
        stage = attached.borrowed(scenario, lab_name, run.warnings)
    else:
        stage = _own_lab(scenario, daemon, lab_name)
    with stage as lab:
        folder.mkdir()
        try:
            with ExitStack() as stack:
                _Player(scenario, lab, run, say, stack, folder).play()
        except (LabError, DaemonError, InputError) as error:
            run.error = str(error)
        finally:
            with suppress(LabError):
                lab.save_diagnostics(folder / "logs")
    run.passed = not run.error and all(check.holds for check in run.checks if check.required)
    return run


def _own_lab(scenario: Scenario, daemon: str, name: str | None) -> AbstractContextManager[Lab]:
    program, seed = scenario.daemons[daemon], scenario.seed
    return Lab(
        scenario.topology, daemon=program, seed=seed, name=name, start=False, kernel_loss=True
    )


class _Player:
    def __init__(
        self, scenario: Scenario, lab: Lab, run: Run, say: Say, stack: ExitStack, folder: Path
    ) -> None:
        self.scenario, self.lab, self.run, self.say = scenario, lab, run, say
        self.recorder = None
        if scenario.pcap:
            from emulation.capture.recorder import Recorder  # scapy is slow to import

            self.recorder = stack.enter_context(Recorder(lab, folder / "pcap", FIRST_PORT))
        began = time.monotonic()
        for name in () if scenario.attached else lab.routers:
            lab.start(name)
        lab.wait_until_routed()
        check_learners(lab)
        run.startup = round(time.monotonic() - began, 2)
        say(f"all routers reach each other after {run.startup:.1f} s")
        for name, stream in scenario.streams.items():
            if len(stream.matrices) > 1:
                say(describe_traffic(scenario, name))
        self.instruments = Instruments(scenario, lab, stack)
        self.reservations = Reservations(scenario, lab)
        # Testing reachability takes a while, for which the next event must not wait.
        self.background = stack.enter_context(ThreadPoolExecutor(8))
        self.pending: dict[int, Future[judge.Finding]] = {}
        self.findings: dict[int, judge.Finding] = {}
        self.crashes: dict[str, str] = {}
        self.history = History(lab)
        self.entries: list[Entry] = []

    def play(self) -> None:
        scenario, instruments = self.scenario, self.instruments
        cpu = CpuWatch()
        instruments.start()
        for moment, item in scenario.agenda():
            instruments.wait_until(moment)
            began = instruments.now()
            if isinstance(item, str):
                what = f"the next matrix of {item}"
                instruments.next_matrix(item)
            elif isinstance(item, int):
                what = describe_expectation(scenario, scenario.expectations[item])
                self._look(item)
            else:
                what, outcome = describe_event(item), self._do(item)
                self.run.events.append(Happening(float(moment), round(began, 3), what, outcome))
                self.say(f"{began:6.1f} s  {what}{f' ({outcome})' if outcome else ''}")
            if began - moment > LATE:
                self.run.warnings.append(f"{began - moment:.1f} s late: {what}")
        instruments.wait_until(scenario.duration)
        if complaint := cpu.complaint():
            self.run.warnings.append(f"{complaint}, which lengthens outages")
        self.findings |= {number: future.result() for number, future in self.pending.items()}
        self._conclude()

    def _do(self, event: schema.Event) -> str:
        lab = self.lab
        match event:
            case schema.Down():
                lab.link_down(*event.link, link=event.index)
            case schema.Up():
                lab.link_up(*event.link, link=event.index)
            case schema.Blackhole():
                lab.blackhole(*event.link, both=not event.one_way, link=event.index)
            case schema.Degrade():
                values = (*event.link, event.rate, event.loss, event.delay, event.index)
                lab.degrade(*values, drop_over=event.drop_over, both=not event.one_way)
            case schema.Drain():
                return self._drain(event)
            case schema.Undrain():
                lab.client(event.router).request("undrain")
            case schema.RouterEvent():
                self.crashes |= lab.crashes()  # a start would hide an earlier crash
                self.entries += self.history.events([event.router])  # they end with the daemon
                getattr(lab, schema.kind(event))(event.router)
            case schema.Send():
                rate = self.scenario.streams[event.traffic].total(event)
                self.instruments.send(event.traffic, rate)
            case schema.Reserve():
                return self.reservations.reserve(event)
            case schema.Release():
                return self.reservations.release(event.traffic)
        return ""

    def _drain(self, event: schema.Drain) -> str:
        peers = {each.name: each.peer for each in self.lab.interfaces(event.router)}
        names = [name for name, peer in peers.items() if peer == event.towards]
        carried = self.lab.client(event.router).request("drain", interfaces=names)["carried"]
        still = ", ".join(sorted({peers.get(name, name) for name in carried}))
        return f"still carries traffic towards {still}" if still else ""

    def _look(self, number: int) -> None:
        expected = self.scenario.expectations[number]
        if isinstance(expected, schema.CircuitIs):
            self.findings[number] = judge.circuit(self.reservations, expected)
        elif isinstance(expected, schema.Reachable | schema.Unreachable):
            self.pending[number] = self.background.submit(judge.reachability, self.lab, expected)

    def _conclude(self) -> None:
        scenario, instruments, run = self.scenario, self.instruments, self.run
        run.links = instruments.finish()
        check_learners(self.lab)
        zero = time.time() - instruments.now()
        run.history = [
            Remark(round(entry.time - zero, 3), entry.router, entry.level, entry.text)
            for entry in sorted(self.entries + self.history.read(), key=lambda entry: entry.time)
            if entry.time >= zero
        ]
        run.traffic = {name: instruments.series(name) for name in scenario.traffic}
        run.probes = [instruments.outages(pair) for pair in scenario.probed_pairs]
        for number, expected in enumerate(scenario.expectations):
            finding = self.findings.get(number) or judge.afterwards(self.lab, instruments, expected)
            required = expected.daemons is None or run.daemon in expected.daemons
            run.checks.append(Check(describe_expectation(scenario, expected), *finding, required))
        run.total_loss = Check("total loss", *judge.loss(instruments.total_loss(), 1), False)
        run.longest_outage = Check("longest outage", *judge.longest_outage(instruments), False)
        crashes = self.crashes | self.lab.crashes()
        found = "; ".join(f"{name} {how}" for name, how in crashes.items()) or "none"
        run.checks.append(Check("no daemon crashes", found, not crashes, len(crashes)))
        for name in scenario.streams:
            if instruments.totals(name, 0, scenario.duration).behind:
                run.warnings.append(f"the machine was too busy to send all of traffic {name}")
        if self.recorder and (missed := self.recorder.missed()):
            run.warnings.append(f"the machine was too busy to record {missed} packets")
        if overruns := self.lab.wire_overruns():
            run.warnings.append(
                f"the machine was too busy to delay {overruns} packets, and lost them"
            )
