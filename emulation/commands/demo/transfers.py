"""The demo's third part: as many TCP transfers as equal paths, hashed and then placed by a learner.

What hashing gives depends on the ports, so it is measured several times with random ones. The
learner then has to improve on the worst of those tries.
"""

import random
import time
from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean

from emulation.commands.demo.steps import step
from emulation.commands.demo.switching import BASELINE, start_on_shortest_paths, switch_to
from emulation.errors import LabError
from emulation.lab import Lab, Routerd
from emulation.lab.learner_errors import check_learners
from emulation.measure.machine import CpuWatch
from emulation.topology.model import Host
from emulation.topology.small_networks import uplinks
from emulation.traffic.transfers import ENDLESS, Transfer, Transfers

PATHS = 4
MEGABITS = 5  # each path's rate, in Mbit/s
FULL = 0.9  # of that rate
TRIES = 8
FILLING = 0.15  # seconds for TCP to fill links without delay; the next three are seconds too
SAMPLE = 0.4
LEARNING = 8.0  # at most
WINDOW = 2.0

_ROUTING_TIMEOUT = 60.0
_HOSTS = (Host("h0", "r0"), Host("h1", "r1"))

Rates = Sequence[float]  # Mbit/s of whole frames, on each path


def place_transfers(daemon: Routerd) -> None:
    topology = replace(uplinks(*[MEGABITS] * PATHS), hosts=_HOSTS)
    with Lab(topology, daemon=daemon, start=False) as lab:
        with step(f"Starting another network: two hosts, {PATHS} equal paths of {MEGABITS} Mbit/s"):
            configs = start_on_shortest_paths(lab)
            lab.wait_until_routed()
            _await_all_paths(lab)
        cpu = CpuWatch()
        with step(
            f"Hashing {PATHS} TCP transfers over those paths: {TRIES} tries, on random ports"
        ):
            hashed = {seed: _try(lab, seed) for seed in random.sample(range(1 << 32), TRIES)}
        worst = min(hashed, key=lambda seed: sum(hashed[seed]))
        with _transfers(lab, worst):
            with step(f"Repeating the worst try, and switching every router to {daemon.name}"):
                time.sleep(FILLING)
                switch_to(lab, configs)
                deadline = time.monotonic() + LEARNING
                while min(_carried(lab, SAMPLE)) < FULL * MEGABITS and time.monotonic() < deadline:
                    check_learners(lab)
            with step(f"Measuring it on {daemon.name}"):
                placed = _carried(lab, WINDOW)
                check_learners(lab)
        complaint = cpu.complaint()
    rows = {
        f"{BASELINE}, best try": max(hashed.values(), key=sum),
        f"{BASELINE}, mean": [fmean(path) for path in zip(*hashed.values(), strict=True)],
        f"{BASELINE}, worst try": hashed[worst],
        f"{daemon.name}, same ports": placed,
    }
    print(f"\n{_table(rows)}\n")
    print("A transfer takes one path, so an idle path means that others are shared.")
    if complaint:
        print(f"These figures are unreliable: {complaint}.")


def _await_all_paths(lab: Lab) -> None:
    """Packets flow as soon as one path is known, and hashing must have all of them."""
    deadline = time.monotonic() + _ROUTING_TIMEOUT
    while len(lab.next_hops("r0", "r1")) < PATHS:
        if time.monotonic() > deadline:
            raise LabError(f"after {_ROUTING_TIMEOUT:g} s, r0 lacks some of its paths to r1")
        time.sleep(0.05)


def _transfers(lab: Lab, seed: int) -> Transfers:
    """The seed decides their ports."""
    return Transfers(lab, [Transfer(0.0, "h0", "h1", ENDLESS)] * PATHS, seed=seed)


def _try(lab: Lab, seed: int) -> Rates:
    with _transfers(lab, seed):
        time.sleep(FILLING)
        return _carried(lab, SAMPLE)


def _carried(lab: Lab, seconds: float) -> Rates:
    """What each path's last link sends to r1 from now on, with about 1% of control packets."""
    last = [index for index, link in enumerate(lab.topology.links) if link.b == "r1"]
    before, began = lab.link_counters(), time.monotonic()
    time.sleep(seconds)
    after, elapsed = lab.link_counters(), time.monotonic() - began
    return [(after[index][0].bytes - before[index][0].bytes) * 8e-6 / elapsed for index in last]


def _table(rows: dict[str, Rates]) -> str:
    width = max(map(len, rows))
    paths = "".join(f"  Path {number}" for number in range(1, PATHS + 1))
    lines = [f"{'Mbit/s':{width}}{paths}   Total"]
    lines += [
        f"{name:{width}}" + "".join(f"{rate:8.1f}" for rate in (*rates, sum(rates)))
        for name, rates in rows.items()
    ]
    return "\n".join(lines)
