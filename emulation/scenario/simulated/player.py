"""Playing a scenario with one daemon, on a simulation of its own."""

import math
from collections.abc import Callable

from emulation.batch import configs
from emulation.errors import InputError, LabError
from emulation.lab import LinkState, reach
from emulation.scenario import judge, schema
from emulation.scenario.model import OSPF, Scenario, describe_event, describe_expectation
from emulation.scenario.results import Check, Happening, Run
from emulation.scenario.simulated.instruments import TICK, Instruments
from emulation.scenario.simulated.limits import SETTINGS
from emulation.scenario.streams import Pair
from emulation.sim import Simulation
from emulation.sim.experiment import SETTLE
from emulation.sim.network import STEP
from emulation.sim.simulation import START_UP
from protocol.learners.runner import failure_report
from protocol.router import Router

ROUTED_TIMEOUT = 60.0  # as in a lab
LEAVING = 0.5  # seconds for which a daemon that stops waits to be routed around


def play(scenario: Scenario, daemon: str, say: Callable[[str], None]) -> Run:
    """A learner that breaks down fails this run, and leaves the next one its chance."""
    run = Run(daemon, "")
    try:
        _Player(scenario, run, say).play()
    except Exception as error:
        run.error = failure_report(error)
        if not (run.error or isinstance(error, LabError | InputError)):
            raise
        run.error = run.error or str(error)
    run.passed = not run.error and all(check.holds for check in run.checks if check.required)
    return run


def _simulation(scenario: Scenario, daemon: str) -> Simulation:
    config = scenario.configs[daemon]
    if (algorithm := config["algorithm"]) in OSPF:
        return Simulation(scenario.topology, algorithm, seed=scenario.seed)
    loaded = configs.checked(config)
    settings = {name: getattr(loaded, name) for names in SETTINGS.values() for name in names}
    return Simulation(scenario.topology, algorithm, loaded.params, scenario.seed, **settings)


class _Player:
    def __init__(self, scenario: Scenario, run: Run, say: Callable[[str], None]) -> None:
        self.scenario, self.run, self.say = scenario, run, say
        sim = self.sim = _simulation(scenario, run.daemon)
        connected = set(self._connected_pairs())
        while missing := connected.intersection(sim.unreachable_pairs()):
            if sim.now > ROUTED_TIMEOUT:
                example = "{} to {}".format(*min(missing))
                raise LabError(f"after {ROUTED_TIMEOUT:g} s there is no route from {example}")
            sim.run(2 * STEP)
        run.startup = round(sim.now, 2)
        # Just after a step of the traffic, so that rounding never gives a step to the wrong tick.
        sim.run(math.ceil((sim.now + SETTLE) / STEP) * STEP + TICK / 10 - sim.now)
        self.instruments = Instruments(scenario, sim)
        self.findings: dict[int, judge.Finding] = {}
        self.replaced: dict[str, Router | None] = {}  # by router, until its next daemon runs
        self.cycles = 0
        if any(isinstance(each, schema.NoLoops) for each in scenario.expectations):
            sim.after_event = self._look_for_cycle

    def play(self) -> None:
        scenario, instruments = self.scenario, self.instruments
        for moment, item in scenario.agenda():
            instruments.wait_until(moment)
            if isinstance(item, str):
                instruments.next_matrix(item)
            elif isinstance(item, int):
                self._look(item)
            else:
                began, what = instruments.now, describe_event(item)
                self._do(item)
                self.run.events.append(Happening(float(moment), began, what))
                self.say(f"{began:6.1f} s  {what}")
        instruments.finish()
        self._conclude()

    def _do(self, event: schema.Event) -> None:
        sim = self.sim
        if isinstance(event, schema.RouterEvent) and event.router in self.replaced:
            old = self.replaced.pop(event.router)
            while sim.hosts[event.router].router in (None, old):
                self.instruments.tick()
        match event:
            case schema.Down():
                sim.link_down(*event.link)
            case schema.Up():
                sim.link_up(*event.link)
            case schema.Blackhole():
                sim.blackhole(*event.link, both=not event.one_way)
            case schema.Degrade():
                values = (*event.link, event.rate, event.loss, event.delay, event.drop_over)
                sim.degrade(*values, both=not event.one_way)
            case schema.Drain():
                sim.drain(event.router, *filter(None, [event.towards]))
            case schema.Undrain():
                sim.undrain(event.router)
            case schema.Kill():
                sim.kill(event.router)
            case schema.Stop():
                self._stop(event.router)
            case schema.Start() | schema.Restart():
                self.replaced[event.router] = sim.hosts[event.router].router
                sim.restart_with_notice(event.router, START_UP)
            case schema.Send():
                rate = self.scenario.streams[event.traffic].total(event)
                self.instruments.send(event.traffic, rate)

    def _stop(self, name: str) -> None:
        """As the daemon does it."""
        with self.sim.acting(name) as router:
            router.leave()
        limit = self.instruments.now + LEAVING
        while not router.routes.is_unused and self.instruments.now < limit:
            self.instruments.tick()
        with self.sim.acting(name):
            router.stop()
        self.sim.kill(name)
        host = self.sim.hosts[name]
        host.routes, host.prefixes, host.pins = {}, {}, {}

    def _look(self, number: int) -> None:
        expected = self.scenario.expectations[number]
        if not isinstance(expected, schema.Reachable | schema.Unreachable):
            return
        if expected.source and expected.target:
            pair, wanted = (
                (expected.source, expected.target),
                isinstance(expected, schema.Reachable),
            )
            finding = judge.delivery(self.instruments.delivers(pair, wanted), expected)
        else:
            finding = judge.all_delivery(self._connected_pairs(), self.sim.unreachable_pairs())
        self.findings[number] = finding

    def _connected_pairs(self) -> list[Pair]:
        wires = self.sim.wires
        states = [
            LinkState(rate=a.rate, delay=a.delay, up=a.up, loss=max(a.loss, b.loss))
            for a, b in zip(wires[::2], wires[1::2], strict=True)
        ]
        return reach.connected_pairs(self.sim.topology, states, set(self.sim.routers))

    def _look_for_cycle(self, writer: str) -> None:
        self.cycles += bool(self.sim.changed and self.sim.find_cycle(self.sim.changed, writer))

    def _conclude(self) -> None:
        scenario, instruments, run = self.scenario, self.instruments, self.run
        run.links = instruments.links
        run.traffic = {name: instruments.series(name) for name in scenario.traffic}
        run.probes = [instruments.outages(pair) for pair in scenario.probed_pairs]
        for number, expected in enumerate(scenario.expectations):
            if isinstance(expected, schema.NoLoops):
                found = f"{self.cycles} writes left a cycle"
                self.findings[number] = judge.Finding(found, not self.cycles, self.cycles)
            finding = self.findings.get(number) or judge.measured(instruments, expected)
            required = expected.daemons is None or run.daemon in expected.daemons
            run.checks.append(Check(describe_expectation(scenario, expected), *finding, required))
        run.total_loss = Check("total loss", *judge.loss(instruments.total_loss(), 1), False)
        run.longest_outage = Check("longest outage", *judge.longest_outage(instruments), False)
