"""The report's plots, as SVG. A daemon has the same colour in all of them."""

import io
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import matplotlib
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from emulation.scenario.model import Scenario
from emulation.scenario.results import Run
from emulation.topology.graph import layout

COLOURS = (
    *("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00"),
    *("#56b4e9", "#7b3294", "#8c510a", "#444444", "#a6a600"),
)
MAX_MARKS = 40  # more events than this would hide the curves
_WIDTH = 10.0
_STYLE: Any = {
    "svg.fonttype": "none",  # the browser has glyphs for any name
    "text.parse_math": False,  # a $ in a name stays a $
    "font.family": "sans-serif",
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
}


class Chart(NamedTuple):
    title: str
    svg: bytes


def draw(scenario: Scenario, runs: Sequence[Run]) -> list[Chart]:
    coloured = [(run, colour) for run, colour in zip(runs, COLOURS, strict=False) if not run.error]
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        return list(_Painter(scenario, coloured).charts()) if coloured else []


def moments(scenario: Scenario) -> dict[float, int]:
    """The number that marks each time at which something happens."""
    times = dict.fromkeys(float(event.at) for event in scenario.events)
    return {time: number for number, time in enumerate(times, 1)}


class _Painter:
    def __init__(self, scenario: Scenario, runs: list[tuple[Run, str]]) -> None:
        self.scenario = scenario
        self.runs = runs

    def charts(self) -> Iterator[Chart]:
        if self.scenario.probed_pairs:
            yield Chart("Outages", self._outages())
        for name in self.scenario.streams:
            yield Chart(f"Traffic: {name}", self._stream(name))
        for name in self.scenario.transfers:
            yield Chart(f"Traffic: {name}", self._transfers(name))
        if self.scenario.traffic and not all(it.unshaped for it in self.scenario.topology.links):
            yield Chart("Busiest link", self._busiest())
            yield Chart("Mean load of each link, in its busier direction", self._maps())

    def _panels(self, count: int, height: float) -> tuple[Figure, list[Any]]:
        figure = Figure((_WIDTH, 0.6 + count * height), layout="constrained")
        panels = list(figure.subplots(count, 1, sharex=True, squeeze=False).flat)
        marks = moments(self.scenario)
        if len(marks) <= MAX_MARKS:
            for axes in panels:
                for time in marks:
                    axes.axvline(time, color="#999999", ls=":", lw=1)
            top = panels[0].secondary_xaxis("top")
            top.set_xticks(list(marks), [f"({number})" for number in marks.values()])
            top.tick_params(length=0, labelcolor="#666666")
            top.spines["top"].set_visible(False)
        panels[-1].set(xlim=(0, self.scenario.duration), xlabel="seconds")
        return figure, panels

    def _stream(self, name: str) -> bytes:
        figure, (rate, loss, delay) = self._panels(3, 1.35)
        first = self.runs[0][0].traffic[name]
        offered = _scaled(first.offered, 1e-6)
        lines = [rate.fill_between(first.time, offered, color="#e4e4e4", lw=0)]
        for run, colour in self.runs:
            series = run.traffic[name]
            lines += rate.plot(series.time, _scaled(series.throughput, 1e-6), color=colour)
            loss.plot(series.time, _scaled(series.loss, 100), color=colour)
            delay.plot(series.time, _scaled(series.delay, 1000), color=colour)
        for axes, label in ((rate, "delivered, Mbit/s"), (loss, "loss, %"), (delay, "delay, ms")):
            highest = max(axes.get_ylim()[1], 1 if axes is not rate else 0)
            axes.set(ylabel=label, ylim=(-0.03 * highest, 1.05 * highest))
        self._legend(figure, lines, "offered")
        return _svg(figure)

    def _transfers(self, name: str) -> bytes:
        figure, (axes,) = self._panels(1, 1.7)
        lines = []
        for run, colour in self.runs:
            series = run.traffic[name]
            lines += axes.plot(series.time, _scaled(series.throughput, 1e-6), color=colour)
        axes.set(ylabel="TCP goodput, Mbit/s", ylim=(0, None))
        self._legend(figure, lines)
        return _svg(figure)

    def _busiest(self) -> bytes:
        figure, (axes,) = self._panels(1, 1.7)
        lines = [axes.plot(r.links.time, r.links.busiest, color=c)[0] for r, c in self.runs]
        axes.set(ylabel="utilisation", ylim=(0, 1.08))
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        self._legend(figure, lines)
        return _svg(figure)

    def _legend(self, figure: Figure, lines: list[Any], *first: str) -> None:
        labels = [*first, *(run.daemon for run, _ in self.runs)]
        figure.legend(lines, labels, loc="outside lower center", ncols=6, frameon=False)

    def _outages(self) -> bytes:
        pairs = self.scenario.probed_pairs
        figure, panels = self._panels(len(pairs), 0.45 + 0.3 * len(self.runs))
        for index, (axes, pair) in enumerate(zip(panels, pairs, strict=True)):
            for row, (run, colour) in enumerate(self.runs):
                spans = _merged(run.probes[index].outages, self.scenario.duration / 1000)
                axes.axhline(row, color=colour, lw=0.6, alpha=0.5)
                axes.broken_barh(spans, (row - 0.3, 0.6), color=colour, lw=1.2)
            axes.set_yticks(range(len(self.runs)), [run.daemon for run, _ in self.runs])
            axes.set(ylim=(len(self.runs) - 0.5, -0.5), title="{} > {}".format(*pair))
        return _svg(figure)

    def _maps(self) -> bytes:
        topology = self.scenario.topology
        places = layout(topology)
        columns = min(3, len(self.runs))
        rows = math.ceil(len(self.runs) / columns)
        figure = Figure((_WIDTH, 3.0 * rows), layout="constrained")
        panels = list(figure.subplots(rows, columns, squeeze=False).flat)
        for axes in panels:
            axes.set_box_aspect(0.85)  # a flat map is stretched, which leaves room for names
            axes.set_axis_off()
        for axes, (run, _) in zip(panels, self.runs, strict=False):
            loads = [max(both) for both in run.links.mean] or [0.0] * len(topology.links)
            # The busiest of parallel links is drawn last, and so is the one that shows.
            ranked = sorted(zip(loads, topology.links, strict=True), key=lambda item: item[0])
            segments = [(places[link.a], places[link.b]) for _, link in ranked]
            axes.add_collection(LineCollection(segments, colors="#cccccc", lw=4))
            lines = LineCollection(segments, array=sorted(loads), cmap="YlOrRd", clim=(0, 1), lw=3)
            axes.add_collection(lines)
            axes.scatter(*zip(*places.values(), strict=True), s=16, color="#333333", zorder=3)
            for name, place in places.items() if len(places) <= 20 else ():
                axes.annotate(name, place, (3, 4), textcoords="offset points", fontsize=7)
            axes.set_title(run.daemon, loc="center")
            axes.margins(0.1)
        figure.colorbar(lines, ax=panels, format=PercentFormatter(1), shrink=0.7, panchor=False)
        return _svg(figure)


def _merged(spans: list[tuple[float, float]], gap: float) -> list[tuple[float, float]]:
    """Join spans that are too close to tell apart, as a lossy link leaves thousands."""
    joined: list[tuple[float, float]] = []
    for start, length in sorted(spans):
        if joined and start <= sum(joined[-1]) + gap:
            first, so_far = joined.pop()
            start, length = first, max(so_far, start + length - first)
        joined.append((start, length))
    return joined


def _scaled(values: Sequence[float | None], factor: float) -> list[float]:
    return [math.nan if value is None else value * factor for value in values]


def _svg(figure: Figure) -> bytes:
    file = io.BytesIO()
    figure.savefig(file, format="svg", metadata={"Date": None, "Creator": None})
    return file.getvalue()
