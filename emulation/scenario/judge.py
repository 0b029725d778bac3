"""Holding what was measured against what a scenario expects."""

from typing import NamedTuple

from emulation.lab import Lab, reach
from emulation.scenario import schema
from emulation.scenario.circuits import Reservations
from emulation.scenario.instruments import PROBE_INTERVAL, Instruments
from emulation.scenario.results import ProbeOutages
from emulation.traffic import Totals
from emulation.traffic.probe import describe_outage
from protocol.units import Rate


class Finding(NamedTuple):
    found: str
    holds: bool
    value: float | None = None


def reachability(lab: Lab, expected: schema.Reachable | schema.Unreachable) -> Finding:
    """By real packets, now."""
    if expected.source and expected.target:
        arrives = not lab.unreachable_pairs(pairs=[(expected.source, expected.target)])
        wanted = isinstance(expected, schema.Reachable)
        return Finding("delivers" if arrives else "does not deliver", arrives == wanted)
    pairs = reach.connected_pairs(lab.topology, lab.link_states(), lab.running())
    missing = sorted(set(pairs).intersection(lab.unreachable_pairs()))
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
    if isinstance(expected, schema.Finished):
        endings = instruments.transfers.endings(expected.traffic)
        return finished(endings, instruments.scenario.instant(expected))
    assert isinstance(expected, schema.Outage | schema.Loss | schema.Delay | schema.Throughput)
    start, end = instruments.scenario.window(expected)
    if isinstance(expected, schema.Throughput):
        rate = instruments.throughput(expected.traffic, start, end)
        return Finding(str(Rate(float(f"{rate:.3g}"))), rate >= expected.at_least, rate)
    if isinstance(expected, schema.Outage):
        outages = instruments.outages((expected.source, expected.target))
        return outage(outages, start, end, expected.at_most)
    totals = instruments.totals(expected.traffic, start, end)
    return (loss if isinstance(expected, schema.Loss) else delay)(totals, expected.at_most)


def finished(endings: list[float | None], by: float) -> Finding:
    if unfinished := endings.count(None):
        return Finding(f"{unfinished} of {len(endings)} never finished", False)
    last = max(ending or 0.0 for ending in endings)
    return Finding(f"the last at {last:.2f} s", last <= by, last)


def outage(probe: ProbeOutages, start: float, end: float, at_most: float) -> Finding:
    """The longest that any flow was cut off. Only the part inside the window counts."""
    overlaps = (min(end, began + lasted) - max(start, began) for began, lasted in probe.outages)
    longest = max([0.0, *overlaps])
    # Silence all through the window is no short outage, however short the window.
    throughout = longest >= end - start - 1e-3
    found = describe_outage(longest, PROBE_INTERVAL) + (", the whole time" if throughout else "")
    return Finding(found, longest <= at_most and not throughout, longest)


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
