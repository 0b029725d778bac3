"""report.md and its plots, rebuilt from all the results in a folder."""

from pathlib import Path

from emulation.bench import plots, results, tables
from emulation.bench.catalogue import EXPERIMENTS
from emulation.errors import InputError


def write(folder: Path) -> str:
    """Write the report, and return its summary table."""
    if not (found := results.read_all(folder)):
        raise InputError(f"{folder} holds no benchmark results")
    grid = tables.Grid(found)
    images = plots.draw(grid, folder)
    machines = "; ".join(sorted({result.machine for result in found}))
    software = "; ".join(sorted({result.software for result in found}))
    summary = tables.summary(grid)
    parts = [
        "# Benchmark",
        tables.escape(f"Measured on {machines}, with {software}."),
        "Loads are each experiment's usual share of the optimum, unless a row says otherwise. "
        "The optimum is the most that any routing could carry. "
        "A cell is the mean over the seeds, with their range in brackets.",
        summary,
    ]
    for network, table in tables.all_learners(grid).items():
        parts += [f"## All learners on {tables.escape(network)}", table]
    for name, experiment in EXPERIMENTS.items():
        if table := tables.details(grid, name):
            image = f"![{experiment.title}]({images[name]})" if name in images else ""
            parts += [f"## {experiment.title}", table, image]
    if table := tables.withheld(grid):
        parts += ["## Runs without a figure", table]
    (folder / "report.md").write_text("\n\n".join(filter(None, parts)) + "\n", encoding="utf-8")
    return summary
