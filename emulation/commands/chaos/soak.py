"""Playing a schedule of faults on a lab under traffic, and judging how the daemons stood it."""

import os
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import msgspec

from emulation.chaos import Fault
from emulation.errors import LabError
from emulation.lab import Lab
from emulation.lab.learner_errors import check_learners
from emulation.topology.demands import matrix, scale
from emulation.topology.optimum import optimum
from emulation.traffic import UdpLoad

WARM_UP = 5.0  # seconds of traffic before the baseline is taken
SAMPLE_EVERY = 2.0
RECOVERY = 90.0  # a link that flapped is held down for a while
MEMORY_SLACK = 2_000_000  # bytes
DESCRIPTOR_SLACK = 2
DESCRIPTORS_PER_LINK = 2  # a socket and its ring, held only while a link's flows are sampled


class Check(msgspec.Struct):
    name: str
    passed: bool
    detail: str


class Result(msgspec.Struct, kw_only=True):
    version: int = 1
    topology: str
    daemon: str
    seed: int
    duration: float
    faults: int
    sent: int
    delivered: int
    checks: list[Check]

    def __str__(self) -> str:
        lines = [
            f"{self.delivered} of {self.sent} packets delivered, also counting times with no path"
        ]
        for check in self.checks:
            lines.append(f"{'ok  ' if check.passed else 'FAIL'}  {check.name}: {check.detail}")
        return "\n".join(lines)


class Usage(NamedTuple):
    memory: int  # bytes that are the process's own; mapped files come and go with the page cache
    descriptors: int


class Watch:
    """Compares each router's daemons with the one that it had before the first fault."""

    def __init__(self, lab: Lab) -> None:
        self._lab = lab
        self._baseline = {name: _usage(lab.pid(name)) for name in lab.routers}
        self._growth = {name: Usage(0, 0) for name in lab.routers}
        self._first_seen: dict[int, float] = {}
        self._longest_life = 0.0
        self._crashes: dict[str, str] = {}
        self._sampled = 0.0

    def look(self) -> None:
        self._crashes |= self._lab.crashes()  # before the next start wipes them
        if (now := time.monotonic()) - self._sampled < SAMPLE_EVERY:
            return
        self._sampled = now
        for name, baseline in self._baseline.items():
            with suppress(LabError, OSError):  # it is not running
                usage = _usage(pid := self._lab.pid(name))
                self._longest_life = max(
                    self._longest_life, now - self._first_seen.setdefault(pid, now)
                )
                self._growth[name] = Usage(
                    max(self._growth[name].memory, usage.memory - baseline.memory),
                    max(self._growth[name].descriptors, usage.descriptors - baseline.descriptors),
                )

    def checks(self) -> list[Check]:
        memory, hungriest = max((grown.memory, name) for name, grown in self._growth.items())
        descriptors = max(grown.descriptors for grown in self._growth.values())
        links = Counter(end.router for end in self._lab.ends)
        limit = DESCRIPTOR_SLACK + DESCRIPTORS_PER_LINK * max(links[name] for name in self._growth)
        crashes = "; ".join(f"{name} {how}" for name, how in self._crashes.items())
        return [
            Check("no crash", not crashes, crashes or "no daemon exited unexpectedly"),
            Check(
                "flat memory",
                memory <= MEMORY_SLACK,
                f"grew by at most {memory / 1e6:.2f} MB, in {hungriest} (limit "
                f"{MEMORY_SLACK / 1e6:g} MB); the oldest daemon ran {self._longest_life:.0f} s",
            ),
            Check(
                "flat descriptors",
                descriptors <= limit,
                f"grew by at most {descriptors} (limit {limit})",
            ),
        ]


def soak(lab: Lab, faults: Sequence[Fault], duration: float, load: float, seed: int) -> Result:
    """Prints each fault as it happens. `load` is a fraction of the optimum.

    A learner's error ends the soak, which would otherwise test shortest paths under its name.
    """
    demands = matrix(lab.topology)
    demands = scale(demands, load * optimum(lab.topology, demands))
    lab.wait_until_routed(60 + len(lab.routers))
    with UdpLoad(lab, demands, flows=1000, seed=seed, duration=2 * duration + 60) as traffic:
        time.sleep(WARM_UP)
        check_learners(lab)
        watch, started = Watch(lab), traffic.now()

        def wait_until(moment: float) -> None:
            while (left := started + moment - traffic.now()) > 0:
                watch.look()
                time.sleep(min(left, 0.1))
            watch.look()

        for fault in faults:
            wait_until(fault.time)
            print(f"{fault.time:7.1f} s  {fault}", flush=True)
            getattr(lab, fault.action)(*fault.arguments)
        wait_until(duration)
        totals = traffic.settled(started, traffic.now())
        delivery = _delivery(lab)
        watch.look()
    check_learners(lab)
    expired = lab.ttl_expiries()
    loops = Check("no loop", not expired, f"{expired} packets ran out of TTL")
    return Result(
        topology=lab.topology.name,
        daemon=lab.daemon_name,
        seed=seed,
        duration=float(duration),
        faults=len(faults),
        sent=totals.sent,
        delivered=totals.delivered,
        checks=[*watch.checks(), loops, delivery],
    )


def _delivery(lab: Lab) -> Check:
    name = "all pairs deliver"
    if stopped := set(lab.routers) - lab.running():
        return Check(name, False, f"not running: {', '.join(sorted(stopped))}")
    try:
        lab.wait_until_routed(RECOVERY)
    except LabError as error:
        return Check(name, False, str(error))
    return Check(name, True, "after the last repair")


def _usage(pid: int) -> Usage:
    _, resident, shared, *_ = map(int, Path(f"/proc/{pid}/statm").read_text().split())
    return Usage(
        (resident - shared) * os.sysconf("SC_PAGESIZE"), len(os.listdir(f"/proc/{pid}/fd"))
    )
