"""Runs the configured checks, and decides what becomes of each checked prefix.

A prefix whose check is down is withdrawn, unless no other origin is known to work: then it is
announced as a last resort, at a cost that any working origin beats. While it is withdrawn, this
host's own packets take the learned route. The uplink's route would hide that, so its two halves
are installed as well.
"""

import asyncio
import random
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any

from protocol.ids import NOWHERE
from protocol.router import Router
from protocol.units import Duration
from protocol.wire.prefixes import Prefix, covers, pack, shared_id, unpack
from routerd.config.checks import Check
from routerd.config.loading import Setup
from routerd.history.events import Events, Level
from routerd.host.gateway import probes, uplink
from routerd.host.gateway.health import Health, State
from routerd.host.gateway.uplink import Uplink
from routerd.host.watch import Watch
from routerd.kernel.monitor import Monitor
from routerd.kernel.source_rules import SourceRules, Way

# Seconds between looks at the other origins, while a check is down. At random, so that two gateways
# which cannot hear of each other's failure do not withdraw and return in step.
REVIEW = 0.2, 0.5


class Use(StrEnum):
    NORMAL = "normal"
    WITHDRAWN = "withdrawn"
    LAST_RESORT = "last resort"


@dataclass
class _Run:
    health: Health
    uplink: Uplink = field(default_factory=Uplink)
    task: asyncio.Task[None] | None = None


class Gateways:
    """`on_change` must have the prefixes announced again, less those that are `withheld`."""

    def __init__(
        self,
        setup: Setup,
        router: Router,
        monitor: Monitor,
        on_change: Callable[[], None],
        events: Events,
    ) -> None:
        self._events = events
        self._router, self._monitor, self._on_change = router, monitor, on_change
        self._runs: dict[Check, _Run] = {}
        self._uses: dict[Prefix, Use] = {}
        self._halves: dict[Prefix, int] = {}  # installed, each with its destination
        self._rules = SourceRules(setup.config.kernel.table)
        self._uplinks = Watch("routes", lambda: monitor.changes, self._find_uplinks)
        self._timer: asyncio.TimerHandle | None = None
        self.configure(setup)

    def configure(self, setup: Setup) -> None:
        """A check that is unchanged goes on. An edited one that was down must prove itself."""
        self._config, before = setup.config, self._runs
        down = {check.prefix: run for check, run in before.items() if run.health.is_down}
        self._runs = {}
        for check in dict.fromkeys(self._config.checks):
            heir = down.get(check.prefix) or _Run(Health(time.monotonic()))
            edited = _Run(replace(heir.health, relapses=0), heir.uplink)
            run = self._runs[check] = before.pop(check, edited)
            run.task = run.task or asyncio.create_task(self._repeat(check, run))
        _cancel(before)

    def close(self, keep: bool) -> None:
        _cancel(self._runs)
        self._uplinks.close()
        if self._timer:
            self._timer.cancel()
        if not keep:
            self._rules.set({})

    def withheld(self) -> frozenset[Prefix]:
        """Decide anew. Call it with the router's clock set, and before announcing."""
        uses = {bytes(check.prefix): self._use(check.prefix) for check in self._runs}
        for prefix, use in uses.items():
            if use != Use.WITHDRAWN and self._uses.get(prefix) in (None, Use.WITHDRAWN):
                # An earlier run may have left these, and they would send its packets back.
                self._halves |= dict.fromkeys([prefix, *_halves(prefix)], NOWHERE)
        self._uses = uses
        failed = {shared_id(prefix) for prefix, use in uses.items() if use == Use.LAST_RESORT}
        self._router.steering.origins.set_failed(failed)
        self._rules.set(dict(self._ways()))
        if not self._timer and any(run.health.is_down for run in self._runs.values()):
            loop = asyncio.get_running_loop()
            self._timer = loop.call_later(random.uniform(*REVIEW), self._review)
        return frozenset(prefix for prefix, use in uses.items() if use == Use.WITHDRAWN)

    def add_halves(self, changes: dict[Prefix, int | None]) -> None:
        """To a step's changes of prefixes, so that the halves never outlive their whole."""
        if not (self._runs or self._halves):
            return
        chosen, own = self._router.prefixes.chosen, self._router.prefixes.own
        wanted = {
            half: destination
            for check, run in self._runs.items()
            if run.uplink.hides and self._uses.get(check.prefix) == Use.WITHDRAWN
            if (destination := chosen.get(check.prefix))
            for half in _halves(check.prefix)
            if half not in chosen and half not in own
        }
        changes.update({half: chosen.get(half) for half in self._halves.keys() - wanted.keys()})
        changes.update({h: d for h, d in wanted.items() if self._halves.get(h) != d})
        self._halves = wanted

    def show(self) -> list[dict[str, Any]]:
        now = time.monotonic()
        return [
            {
                "prefix": str(check.prefix),
                "interface": run.uplink.name or None,
                "state": str(run.health.state),
                "age": now - run.health.since,
                "detail": run.health.obstacle or run.health.detail,
                "failures": run.health.failures,
                "use": str(self._uses.get(check.prefix, Use.NORMAL)),
                "announced": check.prefix in self._router.prefixes.own,
            }
            for check, run in self._runs.items()
        ]

    def warnings(self) -> Iterator[str]:
        lists = self._config.redistribute
        for check, run in self._runs.items():
            health, name = run.health, f"the check of {check.prefix}"
            name += f" on {run.uplink.name}" if run.uplink.name else ""
            effect = "so the prefix is withdrawn"
            if check.prefix in self._router.prefixes.own:  # a redistributed route may be gone
                effect = "but no other gateway works, so this one stays as a last resort"
            if health.state == State.FAILING:
                yield f"{name} fails, {effect}: `routerd show checks` has the details"
            elif health.state == State.RECOVERING:
                steady = Duration(max(check.steady, health.hold_down))
                yield f"{name} must first pass for {steady} without a failure, {effect}"
            if health.hold_down:
                yield (
                    f"{name} passes only while the prefix is withdrawn, so its command seems to go"
                    " through another gateway: bind it to $ROUTERD_INTERFACE"
                )
            if health.obstacle:
                yield f"{name} cannot run a probe, so it withdraws nothing: {health.obstacle}"
            covering = (*lists.connected, *lists.static, *lists.kernel)
            if not any(covers(outer, check.prefix) for outer in covering) and (
                check.prefix not in self._config.announce
            ):
                yield f"{name} has no effect: add the prefix to `announce` or [redistribute]"

    def _use(self, prefix: Prefix) -> Use:
        table = self._router.prefixes
        healths = [run.health for check, run in self._runs.items() if check.prefix == prefix]
        if any(health.is_down for health in healths):
            origins = self._router.steering.origins
            has_better = table.origins(prefix) and not origins.all_have_failed(shared_id(prefix))
            return Use.WITHDRAWN if has_better else Use.LAST_RESORT
        # A reload or a graceful restart must not disturb a prefix that is in use.
        is_new = prefix not in table.pages.layout.page_of
        is_untried = is_new and any(health.state == State.STARTING for health in healths)
        return Use.WITHDRAWN if is_untried else Use.NORMAL

    def _ways(self) -> Iterator[tuple[int, Way]]:
        """What comes from an uplink's own address keeps to it: probes, and answers to callers."""
        for slot, (check, run) in enumerate(self._runs.items()):
            route = run.uplink.route
            if self._uses[check.prefix] == Use.WITHDRAWN and route and route.is_usable:
                yield slot, Way(run.uplink.addresses, unpack(check.prefix), route)

    def _review(self) -> None:
        self._timer = None
        self._uplinks.poll(time.monotonic())
        self._on_change()

    async def _repeat(self, check: Check, run: _Run) -> None:
        def current_uplink() -> Uplink:
            self._uplinks.poll(time.monotonic())
            return run.uplink

        await self._uplinks.look()
        while True:
            outcome, health = await probes.run(check, current_uplink), run.health
            before = health.state, health.obstacle
            health.take(outcome, time.monotonic(), check.steady)
            if (health.state, health.obstacle) != before:
                self._tell(check, health)
                self._on_change()
            await asyncio.sleep(check.interval)

    def _tell(self, check: Check, health: Health) -> None:
        text = f"the check of {check.prefix} is {health.state} ({health.obstacle or health.detail})"
        level = Level.WARNING if health.state == State.FAILING else Level.NOTICE
        self._events.add("gateway", level, text, prefix=str(check.prefix), state=health.state)

    async def _find_uplinks(self) -> None:
        runs, links = dict(self._runs), dict(self._monitor.links)
        found = await asyncio.to_thread(uplink.find, list(runs), self._config.kernel, links)
        self._rules.repair()
        if found != [run.uplink for run in runs.values()]:
            for run, each in zip(runs.values(), found, strict=True):
                run.uplink = each
            self._on_change()


def _cancel(runs: dict[Check, _Run]) -> None:
    for run in runs.values():
        if run.task:
            run.task.cancel()


def _halves(prefix: Prefix) -> list[Prefix]:
    network = unpack(prefix)
    return [pack(half) for half in network.subnets()] if network.num_addresses > 1 else []
