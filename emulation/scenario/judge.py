"""Holding what was measured against what a scenario expects."""

import math
from typing import NamedTuple, Protocol

from emulation.lab import Lab, reach
from emulation.scenario import schema
from emulation.scenario.checks import SHORTEST_WINDOW
from emulation.scenario.circuits import Reservations
from emulation.scenario.instruments import PROBE_INTERVAL, Instruments
from emulation.scenario.model import Scenario
from emulation.scenario.results import ProbeOutages
from emulation.scenario.streams import Pair
from emulation.traffic import Totals
from emulation.traffic.probe import describe_outage
from protocol.units import Rate


class Finding(NamedTuple):
    found: str
    holds: bool
    value: float | None = None


class Measurements(Protocol):
    """Of a run that is over, in a lab or in the simulator."""

    scenario: Scenario
    probe_interval: float

    def totals(self, name: str, start: float, end: float) -> Totals: ...
    def throughput(self, name: str, start: float, end: float) -> float: ...
    def endings(self, name: str) -> list[float | None]: ...
    def outages(self, pair: Pair) -> ProbeOutages: ...
    def all_outages(self) -> list[ProbeOutages]: ...


def reachability(lab: Lab, expected: schema.Reachable | schema.Unreachable) -> Finding:
    """By real packets, now."""
    if expected.source and expected.target:
        pair = expected.source, expected.target
        return delivery(not lab.unreachable_pairs(pairs=[pair]), expected)
    pairs = reach.connected_pairs(lab.topology, lab.link_states(), lab.running())
    return all_delivery(pairs, lab.unreachable_pairs())


def delivery(arrives: bool, expected: schema.Reachable | schema.Unreachable) -> Finding:
    wanted = isinstance(expected, schema.Reachable)
    return Finding("delivers" if arrives else "does not deliver", arrives == wanted)


def all_delivery(pairs: list[Pair], unreachable: list[Pair]) -> Finding:
    missing = sorted(set(pairs).intersection(unreachable))
    example = "; not {} > {}".format(*missing[0]) if missing else ""
    found = f"{len(pairs) - len(missing)} of {len(pairs)} pairs{example}"
    return Finding(found, bool(pairs) and not missing, len(missing))


def circuit(reservations: Reservations, expected: schema.CircuitIs) -> Finding:
    state, details = reservations.state(expected.traffic)
    return Finding(f"{state}: {details}", state == expected.state)


def afterwards(lab: Lab, instruments: Instruments, expected: schema.Expectation) -> Finding:
    """The expectations that concern a stretch of time, once the run is over."""
    if isinstance(expected, schema.NoLoops):
        expired = lab.ttl_expiries()
        return Finding(f"{expired} expired", expired == 0, expired)
    return measured(instruments, expected)


def measured(instruments: Measurements, expected: schema.Expectation) -> Finding:
    if isinstance(expected, schema.Finished):
        endings = instruments.endings(expected.traffic)
        return finished(endings, instruments.scenario.instant(expected))
    assert isinstance(expected, schema.Outage | schema.Loss | schema.Delay | schema.Throughput)
    start, end = instruments.scenario.window(expected)
    if isinstance(expected, schema.Throughput):
        rate = instruments.throughput(expected.traffic, start, end)
        return Finding(str(Rate(float(f"{rate:.3g}"))), rate >= expected.at_least, rate)
    if isinstance(expected, schema.Outage):
        outages = instruments.outages((expected.source, expected.target))
        is_open = end >= instruments.scenario.duration
        return outage(outages, start, end, expected.at_most, is_open=is_open)
    totals = instruments.totals(expected.traffic, start, end)
    return (loss if isinstance(expected, schema.Loss) else delay)(totals, expected.at_most)


def finished(endings: list[float | None], by: float) -> Finding:
    if unfinished := endings.count(None):
        return Finding(f"{unfinished} of {len(endings)} never finished", False)
    last = max(ending or 0.0 for ending in endings)
    return Finding(f"the last at {last:.2f} s", last <= by, last)


def outage(
    probe: ProbeOutages,
    start: float,
    end: float,
    at_most: float,
    *,
    is_open: bool = False,
    interval: float = PROBE_INTERVAL,
) -> Finding:
    """The longest that any flow was cut off. Only the part inside the window counts.

    A window that `is_open` ends with the scenario, and so takes in the rest of a last outage.
    """
    overlaps = (min(end, began + lasted) - max(start, began) for began, lasted in probe.outages)
    longest = max([0.0, *overlaps])
    # Silence all through the window is no short outage, however short the window.
    throughout = longest >= end - start - 1e-3
    if probe.last:
        began, lasted = probe.last
        whole = began + lasted - max(start, began)
        # A fault at the end of a closed window also takes the packets that are under way.
        if not probe.ended and (is_open or began < end - SHORTEST_WINDOW):
            text = f"at least {describe_outage(whole, interval)}, and it has not ended"
            return Finding(text, False, max(longest, whole))
        longest = max(longest, whole) if is_open else longest
    found = describe_outage(longest, interval) + (", the whole time" if throughout else "")
    return Finding(found, longest <= at_most and not throughout, longest)


def longest_outage(instruments: Measurements) -> Finding:
    """Of all probes, with its pair."""
    end, interval = instruments.scenario.duration, instruments.probe_interval
    findings = [
        (outage(probe, 0, end, math.inf, is_open=True, interval=interval), probe)
        for probe in instruments.all_outages()
    ]
    if not findings:
        return Finding("there is no pair to probe", True)
    worst, probe = max(findings, key=lambda each: (not each[0].holds, each[0].value))
    return worst._replace(found=f"{worst.found} ({probe.source} > {probe.target})")


def loss(totals: Totals, at_most: float) -> Finding:
    if not totals.sent:
        return Finding("nothing was sent", False)
    lost = totals.sent - totals.delivered
    share = lost / totals.sent
    return Finding(f"{share:.2%} ({lost:,} of {totals.sent:,})", share <= at_most, share)


def delay(totals: Totals, at_most: float) -> Finding:
    if not totals.delivered:
        return Finding("nothing arrived", False)
    mean = totals.mean_delay
    return Finding(f"{mean * 1000:,.1f} ms", mean <= at_most, mean)
