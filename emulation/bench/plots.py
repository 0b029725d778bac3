"""Plots from a folder's results."""

import statistics
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from emulation.bench.catalogue import EXPERIMENTS, USUAL_LOAD
from emulation.bench.results import Points
from emulation.bench.tables import Grid

_COLUMNS = 3
_CURVES = {  # experiment: series, x label, x scale, y label
    "highest": ("loss by load", "load, % of the optimum", 100, "packets lost, %"),
    "load": ("loss by time", "seconds after the load starts", 1, "packets lost, %"),
    "change": ("loss by time", "seconds after the change", 1, "packets lost, %"),
    "failure": ("loss by time", "seconds after the failure", 1, "packets lost, %"),
    "return": ("stretch by time", "seconds after the load falls", 1, "extra hops, %"),
    "shifting": ("loss by time", "seconds after the first shift", 1, "packets lost, %"),
    "parallel": (
        "share by time",
        "seconds after the transfers start",
        1,
        "share of all paths' capacity, %",
    ),
    "spells": ("loss by spell", "spell", 1, "packets lost, %"),
    "mobility": ("loss by time", "second after a move", 1, "pings not answered, %"),
    "rate-change": ("loss by time", "seconds after the link slows", 1, "packets lost, %"),
    **dict.fromkeys(
        ("uplinks", "hidden", "hidden-uplinks"),
        ("loss by time", "seconds after the load starts", 1, "packets lost, %"),
    ),
    **dict.fromkeys(
        ("lossy", "large-loss"), ("loss by time", "seconds after the fault", 1, "packets lost, %")
    ),
}


def draw(grid: Grid, folder: Path) -> dict[str, str]:
    """Write a plot for each experiment that has a series, and return the files' names."""
    files = {}
    with matplotlib.rc_context({"text.parse_math": False, "font.size": 9}):
        for experiment in (*_CURVES, "carrier", "silent"):
            figure = Figure(layout="constrained")
            drawn = (_curves if experiment in _CURVES else _outages)(figure, grid, experiment)
            if drawn:
                figure.suptitle(EXPERIMENTS[experiment].title)
                files[experiment] = f"{experiment}.png"
                figure.savefig(folder / files[experiment], dpi=100)
    return files


def _curves(figure: Figure, grid: Grid, experiment: str) -> bool:
    series, x_label, x_scale, y_label = _CURVES[experiment]
    legend = {}
    for axes, lines in _panels(figure, grid, experiment, series):
        for daemon, points in lines.items():
            xs, ys = zip(*_mean_curve(points), strict=True)
            number = grid.daemons.index(daemon)
            (legend[daemon],) = axes.plot(
                [x * x_scale for x in xs],
                [y * 100 for y in ys],
                marker="o" if experiment == "highest" else None,
                markersize=3,
                color=f"C{number % 10}",
                linewidth=2.2 if number == 0 else 1.2,
                zorder=3 if number == 0 else 2,
            )
        axes.axhline(5 if experiment == "return" else 1, color="grey", linestyle=":", linewidth=1)
        axes.set(xlabel=x_label, ylabel=y_label)
    if legend:
        figure.legend(legend.values(), legend, loc="outside lower center", ncols=6, frameon=False)
    return bool(legend)


def _outages(figure: Figure, grid: Grid, experiment: str) -> bool:
    for axes, lines in _panels(figure, grid, experiment, "outage by cut"):
        for row, (daemon, points) in enumerate(lines.items()):
            outages = [outage * 1000 for _, outage in points]
            color = f"C{grid.daemons.index(daemon) % 10}"
            axes.plot(outages, [row] * len(outages), "o", alpha=0.5, color=color, clip_on=False)
        axes.set_yticks(range(len(lines)), list(lines))
        axes.set_xscale("symlog", linthresh=10)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.set(xlabel="outage of each cut, ms", xlim=(0, None), ylim=(len(lines) - 0.5, -0.5))
    return bool(figure.axes)


def _panels(
    figure: Figure, grid: Grid, experiment: str, series: str
) -> Iterator[tuple[Any, dict[str, Points]]]:
    """Axes for each network that has the series, and each daemon's points from all seeds."""
    panels: dict[str, dict[str, Points]] = defaultdict(dict)
    for network in grid.networks:
        for daemon in grid.main_daemons():
            runs = grid.runs(experiment, network, daemon)
            if points := [point for run in runs for point in run.series.get(series, [])]:
                if experiment == "highest":  # `load` may have run apart from it
                    steady = [run.figures for run in grid.runs("load", network, daemon)]
                    points += [(USUAL_LOAD, each["loss"]) for each in steady if "loss" in each]
                panels[network][daemon] = points
    columns, rows = min(len(panels), _COLUMNS), -(-len(panels) // _COLUMNS)
    figure.set_size_inches(max(3.4 * columns, 6), 2.6 * rows + 0.8)
    for place, (network, lines) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(rows, columns, place, title=network)
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
        yield axes, lines


def _mean_curve(points: Points) -> Points:
    values = defaultdict(list)
    for x, y in points:
        values[x].append(y)
    return [(x, statistics.fmean(values[x])) for x in sorted(values)]
