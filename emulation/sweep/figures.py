"""A sweep's plots: means in bands that show their 95% intervals."""

import itertools
import math
import re
import sys
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from emulation.measure import plots
from emulation.measure.intervals import Interval
from emulation.scenario.charts import COLOURS
from emulation.sweep import metrics, tables
from emulation.sweep.metrics import Quantity
from emulation.sweep.plan import Plan, Setup, label
from emulation.topology.percent import Percent
from emulation.traffic.transfers import Size
from protocol.units import Duration, Rate

MAX_PANELS = 12
_DASHES = ("-", "--", ":")
MAX_CURVES = len(COLOURS) * len(_DASHES)
_LOGARITHMIC = 50  # the ratio of the largest value to the smallest from which an axis is
_NOTHING = Interval(math.nan, None, 0)  # leaves a gap in a curve
_STYLE: Any = {
    "text.parse_math": False,  # a $ in a name stays a $
    "pdf.fonttype": 42,  # publishers refuse Type 3
    "svg.fonttype": "none",
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 9,
    "legend.frameon": False,
}


def draw(plan: Plan, summary: tables.Summary, folder: Path, suffix: str) -> list[Path]:
    """They replace the figures of the sweep before, which may have had other parameters."""
    folder.mkdir(exist_ok=True)
    for old in [*folder.glob("*.pdf"), *folder.glob("*.svg")]:
        old.unlink()
    paths: list[Path] = []
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        for name, figure in _Painter(plan, summary).figures():
            stem = re.sub(r"[^\w.]+", "-", name)[:100]
            stems = (f"{stem}{f'-{n}' * (n > 1)}.{suffix}" for n in itertools.count(1))
            paths.append(next(folder / it for it in stems if folder / it not in paths))
            figure.savefig(paths[-1], bbox_inches="tight")
    return paths


class _Painter:
    def __init__(self, plan: Plan, summary: tables.Summary) -> None:
        self.summary = summary
        every = {name: (it.values.get(name) for it in plan.setups) for name in plan.columns}
        values = {name: list(dict.fromkeys(filter(None, it))) for name, it in every.items()}
        self.varied = {name: each for name, each in values.items() if len(each) > 1}
        self.common = [name for name in plan.common if name in self.varied]

    def figures(self) -> Iterator[tuple[str, Figure]]:
        columns = tables.headlines(self.summary)
        several = len({what.traffic for what in columns} - {""}) > 1
        for what in columns:
            name = f"{what.metric}-of-{what.traffic}" if several and what.traffic else what.metric
            views = {f"{name}-by-{axis}": axis for axis in self.varied}
            for view, axis in (views | ({f"{name}-over-time": ""} if what.traffic else {})).items():
                if figure := self._curves(view, what, axis):
                    yield view, figure
            if not self.varied:
                yield name, self._bars(what)

    def _curves(self, name: str, what: Quantity, axis: str) -> Figure | None:
        """Along an axis, or else over time. Other networks and loads get panels of their own."""
        panels: dict[str, dict[str, list[Any]]] = defaultdict(lambda: defaultdict(list))
        for setup, intervals in self.summary:
            title = label("", self._values(setup, self.common, axis)).strip()
            others = [each for each in self.varied if each not in self.common]
            curve = label(setup.daemon, self._values(setup, others, axis)).replace(" learner.", " ")
            panels[title][curve].append((setup, intervals))
        names = list(dict.fromkeys(curve for curves in panels.values() for curve in curves))
        if len(panels) > MAX_PANELS or len(names) > MAX_CURVES:
            limits = f"{MAX_PANELS} panels or {MAX_CURVES} curves"
            print(f"{name} is not drawn: it has over {limits}; plot summary.csv", file=sys.stderr)
            return None
        figure, grid = _canvas(len(panels))
        handles = {}
        for axes, (title, curves) in zip(grid, panels.items(), strict=True):
            for curve, members in curves.items():
                dashes, colour = divmod(names.index(curve), len(COLOURS))
                style = {"color": COLOURS[colour], "linestyle": _DASHES[dashes], "linewidth": 1.2}
                if axis:
                    self._along(axes, what, axis, members, style)
                else:
                    _over_time(axes, what, members[0][1], style)
                handles[curve] = axes.lines[-1]
            axes.set(title=title, xlabel=axis or "time (s)", ylabel=tables.heading(what))
        grid[0].set_ylim(bottom=0)
        figure.legend(handles.values(), handles, loc="outside lower center", ncols=2)
        return figure

    def _values(self, setup: Setup, names: Iterable[str], but: str) -> dict[str, str]:
        return {name: setup.values[name] for name in names if name in setup.values and name != but}

    def _along(
        self, axes: Any, what: Quantity, axis: str, members: tables.Summary, style: dict[str, Any]
    ) -> None:
        """A daemon that lacks the parameter is a level line."""
        texts = self.varied[axis]
        places, is_numeric = _places(texts)
        points = []
        for setup, intervals in members:
            value = tables.shown(what, intervals.get(what, _NOTHING))
            at = [setup.values[axis]] if axis in setup.values else texts
            points += [(places[texts.index(text)], value) for text in at]
        xs, ys = zip(*sorted(points, key=lambda point: point[0]), strict=True)
        marker = "o" if axis in members[0][0].values else None
        plots.curve(axes, xs, ys, "", marker=marker, markersize=3, **style)
        if is_numeric and 0 < _LOGARITHMIC * min(places) <= max(places):
            axes.set_xscale("log")
            axes.minorticks_off()
        axes.set_xticks(places, texts, rotation=30 * (sum(map(len, texts)) > 40))

    def _bars(self, what: Quantity) -> Figure:
        figure, (axes,) = _canvas(1)
        values = [tables.shown(what, each.get(what, _NOTHING)) for _, each in self.summary]
        places = range(len(values))
        margins = [value.margin or 0.0 for value in values]
        axes.barh(places, [value.mean for value in values], xerr=margins, color=COLOURS)
        axes.set_yticks(places, [setup.daemon for setup, _ in self.summary])
        axes.set_xlabel(tables.heading(what))
        axes.set_xlim(left=0)
        axes.invert_yaxis()
        return figure


def _over_time(
    axes: Any, what: Quantity, intervals: dict[Quantity, Interval], style: dict[str, Any]
) -> None:
    def at(metric: str, time: float | None) -> Quantity:
        return Quantity(metric + metrics.OVER_TIME, what.traffic, time)

    # Throughput has a value at every time, and loss and delay only while there is traffic.
    times = [it.time for it in intervals if it.time is not None and it == at("throughput", it.time)]
    values = [tables.shown(what, intervals.get(at(what.metric, t), _NOTHING)) for t in times]
    plots.curve(axes, times, values, "", **style)


def _places(texts: Sequence[str]) -> tuple[list[float], bool]:
    """On the axis, and whether they are the values themselves."""
    for parse in (float, Percent.parse, Duration.parse, Rate.parse, Size.parse):
        try:
            numbers = [float(parse(text)) for text in texts]
        except ValueError:
            continue
        if all(map(math.isfinite, numbers)):
            return numbers, True
    return [float(place) for place in range(len(texts))], False


def _canvas(panels: int) -> tuple[Figure, list[Any]]:
    columns = min(panels, 3)
    rows = math.ceil(panels / columns)
    figure = Figure(figsize=(max(5.0, 3.6 * columns), 0.6 + 2.8 * rows), layout="constrained")
    first = figure.add_subplot(rows, columns, 1)
    rest = (figure.add_subplot(rows, columns, n, sharey=first) for n in range(2, panels + 1))
    grid = [first, *rest]
    for axes in grid:
        axes.grid(alpha=0.25)
        axes.set_axisbelow(True)
    return figure, grid
