"""Bringing real link speeds down to what one machine can emulate."""

import statistics
from collections.abc import Callable, Sequence

from emulation.topology.model import DEFAULT_RATE
from protocol.units import Rate

KEPT_UP_TO = 20e6  # a network no faster than this was written for an emulator
SLOWEST_WANTED = 1e6
FASTEST_ALLOWED = 100e6
SLOWEST_ALLOWED = 100e3  # below this one full packet outlasts the liveness timers


def emulated_rates(speeds: Sequence[float | None], report: Callable[[str], None]) -> list[float]:
    """Scale all speeds by one factor. None and zero stand for an unknown speed.

    The fastest link gets the default rate, or more if the slowest would otherwise crawl.
    """
    known = [speed for speed in speeds if speed]
    typical = Rate(statistics.median_low(known) if known else DEFAULT_RATE)
    source = "the median" if known else "the default"
    if zero := speeds.count(0):
        report(f"links with zero capacity got {source}, {typical} ({zero})")
    if known and (missing := speeds.count(None)):
        report(f"links without a speed got {source}, {typical} ({missing})")

    fastest, slowest = max(known, default=typical), min(known, default=typical)
    factor = 1.0
    if fastest > KEPT_UP_TO:
        wanted = max(DEFAULT_RATE / fastest, SLOWEST_WANTED / slowest)
        factor = min(wanted, 1.0)
    factor = min(max(factor, SLOWEST_ALLOWED / slowest), FASTEST_ALLOWED / fastest)
    if factor != 1:
        change = f"divided by {1 / factor:.6g}" if factor < 1 else f"multiplied by {factor:.6g}"
        report(
            f"speeds were {change}, keeping their ratios: "
            f"{Rate(fastest)} became {Rate(fastest * factor)}"
        )
    rates = [round((speed or typical) * factor, 3) for speed in speeds]
    if crawling := sum(rate < SLOWEST_ALLOWED for rate in rates):
        report(f"links too slow to route over were raised to {Rate(SLOWEST_ALLOWED)} ({crawling})")
    return [max(rate, SLOWEST_ALLOWED) for rate in rates]
