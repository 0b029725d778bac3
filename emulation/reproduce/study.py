"""What an experiment is handed: a way to run trials over seeds, and to record what it found."""

import sys
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from emulation.batch import progress
from emulation.batch.workers import Workers
from emulation.errors import InputError, LabError
from emulation.reproduce.results import Claim, Figure, Section, Table
from emulation.reproduce.verdicts import Verdict
from emulation.topology.model import Topology

Case = TypeVar("Case", bound=tuple[Hashable, ...])
T = TypeVar("T")


@dataclass
class Study:
    out: Path
    quick: bool = False
    seeds: int | None = None  # the user's choice, which overrides each experiment's own
    jobs: int = 1
    topology: Topology | None = None  # a network of the user's, to add to the paper's
    section: Section = field(default_factory=lambda: Section("", ""))  # the one being written
    scheduler: str | None = None  # Dask's, whose workers then take the place of `jobs`

    def pick(self, full: T, quick: T) -> T:
        return quick if self.quick else full

    def sweep(
        self,
        title: str,
        trial: Callable[..., T],
        cases: Iterable[Case],
        seeds: int = 10,
        labs: bool = False,
    ) -> dict[Case, list[T]]:
        """Call `trial(*case, seed)` for every case and seed, in parallel; results in seed order.

        `trial` is a module-level function or a `functools.partial` of one. Seeds count from 1.
        Set `labs` if it builds one.
        """
        count = self.seeds or self.pick(seeds, min(seeds, 2))
        self.section.seeds[title] = count
        results: dict[Case, list[T]] = {case: [] for case in cases}
        runs = [(case, seed) for case in results for seed in range(1, count + 1)]
        calls = [partial(trial, *case, seed) for case, seed in runs]
        if not sys.stderr.isatty():
            print(f"{title}: {len(calls)} runs", file=sys.stderr)
        outcomes: dict[int, T] = {}
        with Workers(self.jobs, self.scheduler) as workers:
            here = self.jobs == 1 and not self.scheduler
            ended = enumerate(call() for call in calls) if here else workers.each(calls, labs)
            with progress.shown(title, len(calls)) as advance:
                for index, outcome in ended:
                    if isinstance(outcome, LabError | InputError):
                        raise outcome
                    outcomes[index] = outcome
                    advance("")
        for index, (case, _) in enumerate(runs):
            results[case].append(outcomes[index])
        return results

    def compare(self, claim: str, published: str, ours: object, holds: Verdict) -> None:
        """One row of published against ours. `holds` comes from `emulation.reproduce.verdicts`."""
        self.section.claims.append(Claim(claim, published, str(ours), holds))

    def note(self, finding: str, published: str, ours: object) -> None:
        """Such a row without a verdict: nothing is claimed, or our set-up cannot test it."""
        self.section.claims.append(Claim(finding, published, str(ours), None, judged=False))

    def table(self, title: str, columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        """Cells are text, numbers or `Interval`s, which stay numbers in the JSON."""
        self.section.tables.append(Table(title, list(columns), [list(row) for row in rows]))

    @contextmanager
    def figure(self, name: str, caption: str, columns: int = 1, rows: int = 1) -> Iterator[Any]:
        """Yields a flat list of matplotlib axes, and then saves NAME.png."""
        from matplotlib.figure import Figure as Canvas  # slow, and of no use to the workers

        canvas = Canvas(figsize=(max(6.0, 4.2 * columns), 3.4 * rows), layout="constrained")
        panels = list(canvas.subplots(rows, columns, squeeze=False).flat)
        for axes in panels:
            axes.grid(alpha=0.25)
            axes.set_axisbelow(True)
            axes.spines[["top", "right"]].set_visible(False)
        yield panels
        canvas.savefig(self.out / f"{name}.png", dpi=90)
        self.section.figures.append(Figure(f"{name}.png", caption))
