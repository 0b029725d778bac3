"""One HTML page for all of a scenario's runs. It has no scripts, and loads nothing."""

import base64
from collections.abc import Iterable, Sequence
from html import escape

from emulation.scenario import charts
from emulation.scenario.model import Scenario, describe_event, describe_expectation
from emulation.scenario.results import Check, Results, Run

MAX_HISTORY = 200  # rows for each run
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #222; background: #fff;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.6rem; margin-bottom: .2rem; overflow-wrap: anywhere; }
h2 { font-size: 1.1rem; margin: 2rem 0 .4rem; }
h1 span { font-size: 1rem; padding: .2rem .6rem; border-radius: .3rem; vertical-align: middle; }
.scroll, pre { overflow-x: auto; }
table { border-collapse: collapse; width: 100%; }
th, td { text-align: left; padding: .35rem .6rem; border-bottom: 1px solid #ddd; }
th i { display: inline-block; width: .7rem; height: .7rem; margin-right: .4rem; }
img { width: 100%; }
pre { background: #f5f5f5; padding: 1rem; }
.pass { background: #e3f4e8; color: #14532d; }
.fail { background: #fde3e1; color: #8a1a11; }
p.fail { white-space: pre-wrap; overflow-wrap: anywhere; padding: .5rem; }
.aside, .info { color: #666; }
.warning { color: #8a1a11; }
.fault { font-weight: 600; background: #f5f5f5; }
"""


def render(scenario: Scenario, results: Results) -> str:
    topology, runs = scenario.topology, results.runs
    verdict = "passed" if results.passed else "failed"
    facts = (
        f"{topology.name}: {len(topology.routers)} routers and {len(topology.links)} links. "
        f"{results.duration:g} s, seed {results.seed}. "
        f"{'Simulated on ' * results.simulated}{results.machine}. {results.started}."
    )
    parts = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        _tag("title", f"{results.title}: {verdict}"),
        f"<style>{_STYLE}</style>",
        f"<h1>{escape(results.title)} {_tag('span', verdict, verdict[:4])}</h1>",
        _tag("p", facts, "aside"),
        *(_tag("p", f"{run.daemon}: {run.error}", "fail") for run in runs if run.error),
        "<h2>Expectations</h2>",
        _expectations(scenario, runs),
        *_warnings(runs),
        *(("<h2>Timeline</h2>", _timeline(scenario, runs)) if scenario.events else ()),
    ]
    for title, svg in charts.draw(scenario, runs):
        source = f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"
        parts += [_tag("h2", title), f'<img alt="{escape(title)}" src="{source}">']
    parts += [_history(run) for run in runs if run.history]
    parts += ["<h2>Scenario</h2>", _tag("pre", scenario.text), "</html>"]
    return "\n".join(parts) + "\n"


def _expectations(scenario: Scenario, runs: Sequence[Run]) -> str:
    played = next((run for run in runs if run.checks), None)
    labels = [describe_expectation(scenario, each) for each in scenario.expectations]
    rows = [
        [_tag("td", label), *(_finding(run.checks[row] if run.checks else None) for run in runs)]
        for row, label in enumerate([each.expected for each in played.checks] if played else labels)
    ]
    rows.append([_tag("td", "total loss", "aside"), *(_finding(run.total_loss) for run in runs)])
    outages = (_finding(run.longest_outage) for run in runs)
    rows.append([_tag("td", "longest outage", "aside"), *outages])
    startups = ("never" if run.startup is None else f"{run.startup:.1f} s" for run in runs)
    rows.append(
        [
            _tag("td", text, "aside")
            for text in ("time from start until all pairs deliver", *startups)
        ]
    )
    table = _table([""], runs, rows)
    if all(check.required for run in runs for check in run.checks):
        return table
    return table + _tag(
        "p", "A result without a mark was only measured, and cannot fail the run.", "aside"
    )


def _finding(check: Check | None) -> str:
    if check is None or not check.required:
        return _tag("td", check.found if check else "not measured", "aside")
    mark, style = ("✓", "pass") if check.holds else ("✗", "fail")
    return _tag("td", f"{mark} {check.found}", style)


def _warnings(runs: Sequence[Run]) -> list[str]:
    items = [_tag("li", f"{run.daemon}: {text}") for run in runs for text in run.warnings]
    return ["<h2>Warnings</h2><ul>", *items, "</ul>"] if items else []


def _timeline(scenario: Scenario, runs: Sequence[Run]) -> str:
    marks = charts.moments(scenario)
    shown = runs if any(event.outcome for run in runs for event in run.events) else ()
    rows = []
    for row, event in enumerate(scenario.events):
        outcomes = (run.events[row].outcome if row < len(run.events) else "–" for run in shown)
        cells = (f"({marks[event.at]})", f"{event.at:g} s", describe_event(event), *outcomes)
        rows.append([_tag("td", cell) for cell in cells])
    return _table(["Mark", "Time", "Event"], shown, rows)


def _history(run: Run) -> str:
    """Faults are always listed. Of the rest, the least important go first if there are too many."""
    ranked = sorted(run.history, key=lambda it: (it.router is not None, it.level == "info"))
    count = max(MAX_HISTORY, sum(it.router is None for it in ranked))
    rows = [
        [
            _tag("td", cell, it.level if it.router else "fault")
            for cell in (f"{it.time:.2f} s", it.router or "lab", it.text)
        ]
        for it in sorted(ranked[:count], key=lambda it: it.time)
    ]
    rest = _tag("p", f"results.json has {len(ranked) - count} more.", "aside")
    table = _table(["Time", "Where", "What"], (), rows)
    return _tag("h2", f"What happened with {run.daemon}") + table + rest * (len(ranked) > count)


def _table(headings: list[str], runs: Sequence[Run], rows: Iterable[list[str]]) -> str:
    head = [_tag("th", heading) for heading in headings] + [
        f'<th><i style="background: {colour}"></i>{escape(run.daemon)}</th>'
        for run, colour in zip(runs, charts.COLOURS, strict=False)
    ]
    body = "\n".join(f"<tr>{''.join(cells)}</tr>" for cells in (head, *rows))
    return f'<div class="scroll"><table>\n{body}\n</table></div>'


def _tag(name: str, text: str, style: str = "") -> str:
    attributes = f' class="{style}"' if style else ""
    return f"<{name}{attributes}>{escape(text)}</{name}>"
