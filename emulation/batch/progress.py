"""Progress on standard error: lines that stay, and on a terminal a bar below them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich import progress
from rich.console import Console


@contextmanager
def shown(title: str, total: int) -> Iterator[Callable[[str], None]]:
    """Yields what to call when a run ends, with a line about it or with no text."""
    console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
    with progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
        console=console,
        transient=True,
        refresh_per_second=2,
        disable=not console.is_terminal,
    ) as bar:
        task = bar.add_task(title, total=total)

        def advance(line: str) -> None:
            bar.advance(task)
            if line:
                console.print(f"[{bar.tasks[task].completed:.0f}/{total}] {line}")

        yield advance
