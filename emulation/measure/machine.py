"""The machine under the lab: what it is, and whether it had CPU to spare."""

import os
import platform
import re
import time
from contextlib import suppress
from pathlib import Path

MAX_BUSY = 0.9
_MAX_THROTTLED = 0.01


def description() -> str:
    model = re.search(r"^model name\s*: (.*)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    cores = len(os.sched_getaffinity(0))
    return (
        f"{cores} cores of {model[1] if model else platform.machine()}, Linux {platform.release()}"
    )


class CpuWatch:
    """The use of the cores that we may run on, by anybody, since this object was made."""

    def __init__(self) -> None:
        self._cores = {f"cpu{core}" for core in os.sched_getaffinity(0)}
        self._began = time.monotonic()
        self._idle = self._idle_seconds()
        self._throttled = _throttled_seconds()

    def busy(self) -> float:
        # Idle time is exact, whereas busy time is sampled at ticks and misses short bursts.
        available = (time.monotonic() - self._began) * len(self._cores)
        return min(max(1 - (self._idle_seconds() - self._idle) / available, 0.0), 1.0)

    def complaint(self) -> str | None:
        """Why figures from this time would describe the machine instead of the routing."""
        if (busy := self.busy()) > MAX_BUSY:
            return f"the machine ran out of CPU ({busy:.0%} busy)"
        throttled = _throttled_seconds() - self._throttled
        if throttled > _MAX_THROTTLED * (time.monotonic() - self._began):
            return f"the machine ran out of CPU (throttled by its CPU quota for {throttled:.1f} s)"
        return None

    def _idle_seconds(self) -> float:
        rows = map(str.split, Path("/proc/stat").read_text().splitlines())
        ticks = sum(int(row[4]) + int(row[5]) for row in rows if row[0] in self._cores)
        return ticks / os.sysconf("SC_CLK_TCK")


def _throttled_seconds() -> float:
    """In a container with a CPU quota, the cores look idle while we wait."""
    with suppress(OSError):
        statistics = Path("/sys/fs/cgroup/cpu.stat").read_text()
        if found := re.search(r"^throttled_usec (\d+)", statistics, re.MULTILINE):
            return int(found[1]) / 1e6
    return 0.0
