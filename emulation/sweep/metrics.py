"""The numbers that a sweep takes from a run. Times are seconds, rates bit/s, and loss a share."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from emulation.scenario import schema
from emulation.scenario.model import Scenario
from emulation.scenario.results import Run

OVER_TIME = "_over_time"  # ends the name of a series, so that none is averaged with its total


class Quantity(NamedTuple):
    metric: str
    traffic: str = ""
    time: float | None = None


def of_run(scenario: Scenario, run: Run, after: float) -> dict[Quantity, float]:
    """What was not measured is left out. The totals of traffic and links begin at `after`."""
    return {what: float(it) for what, it in _values(scenario, run, after) if it is not None}


def _values(scenario: Scenario, run: Run, after: float) -> Iterator[tuple[Quantity, float | None]]:
    for name, series in run.traffic.items():
        evenly = [1.0] * len(series.time)
        for metric, values, weights in (
            ("loss", series.loss, series.offered),
            ("delay", series.delay, series.throughput),
            ("throughput", series.throughput, evenly),
        ):
            yield from _series(Quantity(metric, name), series.time, values, weights, after)
    links = run.links
    yield from _series(
        Quantity("busiest"), links.time, links.busiest, [1.0] * len(links.time), after
    )
    if run.longest_outage:
        yield Quantity("longest_outage"), run.longest_outage.value
    checks = zip(scenario.expectations, run.checks, strict=False)
    for number, (expected, check) in enumerate(checks, 1):
        is_yes_or_no = isinstance(
            expected, schema.Reachable | schema.Unreachable | schema.CircuitIs
        )
        what = Quantity(f"expect{number}_{schema.kind(expected)}", getattr(expected, "traffic", ""))
        yield what, check.holds if is_yes_or_no else check.value
    yield Quantity("warnings"), len(run.warnings)


def _series(
    what: Quantity,
    times: Sequence[float],
    values: Sequence[float | None],
    weights: Sequence[float],
    after: float,
) -> Iterator[tuple[Quantity, float | None]]:
    steps = list(zip(times, values, weights, strict=True))
    counted = [(it, weight) for time, it, weight in steps if time >= after and it is not None]
    if whole := sum(weight for _, weight in counted):
        yield what, sum(value * weight for value, weight in counted) / whole
    if what.traffic:  # a lab reads its links at times that differ from run to run
        for time, value, _ in steps:
            yield Quantity(what.metric + OVER_TIME, what.traffic, time), value
