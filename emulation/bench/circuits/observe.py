"""What circuits leave in a lab's kernels and daemons."""

import re
import time
import urllib.request
from pathlib import Path

from emulation.lab import Lab
from routerd.circuits.client import CircuitClient
from routerd.circuits.steering import FIRST_TABLE
from routerd.kernel import flow_rules

# For what is counted and not timed: a busy machine must not pass for a dead neighbour.
PATIENT: dict[str, object] = {"timers": {"hello": "200ms", "multiplier": 10}}

_LISTING = """
ip rule; ip -6 rule; ip route show table all; tc qdisc show
for path in /sys/class/net/*; do tc class show dev "${path##*/}"; done
"""


def client(lab: Lab, router: str) -> CircuitClient:
    return CircuitClient(lab.sites[router].socket)


def kernel_state(lab: Lab, router: str) -> list[str]:
    """Rules, qdiscs, classes and the routes of circuits, without counters, sorted."""
    lines = lab.exec(router, ["sh", "-c", _LISTING], check=True).stdout.splitlines()
    # Large flows have rules of their own, and fq_codel lists its busy flows as classes.
    setting = rf"(?!{flow_rules.PRIORITY})[0-9]+:\t|qdisc|class(?! fq_codel)"
    kept = (line for line in lines if re.match(setting, line) or _ours(line))
    return sorted(re.sub(r" (refcnt|direct_packets_stat) [0-9]+", "", line) for line in kept)


def circuits_held(lab: Lab) -> int:
    """Summed over all routers, so a circuit counts once for each router on its path."""
    return sum(len(lab.client(name).show("circuits")["circuits"]) for name in lab.running())


def metric(lab: Lab, router: str, series: str) -> float:
    """The sum of the samples whose name and labels begin with `series`."""
    with urllib.request.urlopen(lab.metrics_url(router), timeout=30) as reply:
        lines = reply.read().decode().splitlines()
    return sum(float(line.split()[-1]) for line in lines if line.startswith(series))


def private_memory(lab: Lab, router: str) -> int:
    """Bytes of the daemon's heap and stack. Unlike PSS, it does not move with other processes."""
    rollup = Path(f"/proc/{lab.pid(router)}/smaps_rollup").read_text()
    return 1024 * sum(map(int, re.findall(r"^Anonymous: +([0-9]+) kB", rollup, re.MULTILINE)))


def cpu_seconds(lab: Lab, router: str) -> float:
    return time.clock_gettime(~lab.pid(router) << 3 | 2)  # as clock_getcpuclockid(3) gives it


def _ours(route: str) -> bool:
    table = re.search(r" table ([0-9]+)", route)
    return table is not None and FIRST_TABLE <= int(table[1]) < flow_rules.FIRST_TABLE
