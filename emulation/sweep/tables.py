"""results.csv, which has every number of every run, and summary.csv with their intervals."""

import csv
import sys
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from emulation.measure.intervals import Interval, interval
from emulation.sweep import metrics, store
from emulation.sweep.metrics import Quantity
from emulation.sweep.plan import Plan, Setup

Summary = list[tuple[Setup, dict[Quantity, Interval]]]

_MAX_WARNINGS = 10
_UNITS = {"loss": (100, "%"), "delay": (1e3, "ms"), "throughput": (1e-6, "Mbit/s")}


def write(plan: Plan, seeds: Sequence[int], after: float, out: Path) -> Summary:
    """Only this plan's runs count, whatever else the folder holds."""
    summary: Summary = []
    warnings = []
    head = ["daemon", *plan.columns]
    with (
        _table(out / "results.csv", [*head, "seed", *Quantity._fields, "value"]) as results,
        _table(
            out / "summary.csv", [*head, *Quantity._fields, "mean", "low", "high", "runs"]
        ) as means,
        _table(out / "runs" / "index.csv", [*head, "folder"]) as index,
    ):
        for setup in plan.setups:
            keys = [setup.daemon, *(setup.values.get(name, "") for name in plan.columns)]
            index.writerow([*keys, store.folder(setup).name])
            samples = defaultdict(list)
            for record in filter(None, (store.load(out, setup, seed) for seed in seeds)):
                warnings += [
                    f"{setup.label}, seed {record.seed}: {it}" for it in record.run.warnings
                ]
                for what, value in metrics.of_run(setup.scenario, record.run, after).items():
                    results.writerow([*keys, record.seed, *what, value])
                    samples[what].append(value)
            summary.append((setup, {what: interval(values) for what, values in samples.items()}))
            for what, it in summary[-1][1].items():
                bounds = (None, None) if it.margin is None else (it.low, it.high)
                means.writerow([*keys, *what, it.mean, *bounds, it.samples])
    for warning in warnings[:_MAX_WARNINGS]:
        print(f"warning: {warning}", file=sys.stderr)
    if more := warnings[_MAX_WARNINGS:]:
        print(f"warning: {len(more)} more; see the metric `warnings`", file=sys.stderr)
    return summary


def headlines(summary: Summary) -> list[Quantity]:
    """The totals worth a column and a figure."""
    found: dict[Quantity, None] = {}
    for setup, intervals in summary:
        for what in intervals:
            is_tcp = what.traffic in setup.scenario.transfers
            if what.metric in ("loss", "delay") or (what.metric == "throughput" and is_tcp):
                found[what] = None
        if setup.scenario.probed_pairs or not setup.scenario.traffic:
            found[Quantity("longest_outage")] = None
    return list(found)


def shown(what: Quantity, value: Interval) -> Interval:
    """In the unit that `heading` names."""
    factor, _ = _unit(what)
    margin = None if value.margin is None else factor * value.margin
    return Interval(factor * value.mean, margin, value.samples)


def heading(what: Quantity) -> str:
    name = what.metric.removesuffix(metrics.OVER_TIME).replace("_", " ")
    return f"{name}{f' of {what.traffic}' if what.traffic else ''} ({_unit(what)[1]})"


def text(summary: Summary) -> str:
    columns = headlines(summary)
    rows = [["", "runs", *map(heading, columns)]]
    for setup, intervals in summary:
        cells = (f"{shown(it, intervals[it]):.2f}" if it in intervals else "-" for it in columns)
        runs = max((each.samples for each in intervals.values()), default=0)
        rows.append([setup.label, str(runs), *cells])
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "\n".join("  ".join([a.ljust(first), *map(str.rjust, b, widths)]) for a, *b in rows)


def _unit(what: Quantity) -> tuple[float, str]:
    return _UNITS.get(what.metric.removesuffix(metrics.OVER_TIME), _UNITS["delay"])


@contextmanager
def _table(path: Path, columns: list[str]) -> Iterator[Any]:
    partial = path.with_suffix(".partial")
    with partial.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        yield writer
    partial.replace(path)
