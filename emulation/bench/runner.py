"""Running jobs: the experiments of each in one lab, and a few labs side by side."""

import resource
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import closing
from datetime import UTC, datetime

from emulation.bench import results
from emulation.bench.catalogue import EXPERIMENTS
from emulation.bench.experiments import BOUND_BY_CPU, BUILD_THEIR_OWN_LAB, PROCEDURES
from emulation.bench.results import Result
from emulation.bench.trial import Figures, Job, Trial
from emulation.errors import LabError
from emulation.lab.peers import Peer
from emulation.measure import machine
from routerd import __version__

Listener = Callable[[Result, Figures], None]
"""Gets each result, and what was measured even if the result withholds it."""


def run(jobs: Sequence[Job], at_once: int, listener: Listener) -> None:
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    stop = threading.Event()
    with ThreadPoolExecutor(at_once) as pool:
        try:
            # In batches, as a lab that starts would take the CPU from one that measures.
            for first in range(0, len(jobs), at_once):
                batch = [Trial(job, stop) for job in jobs[first : first + at_once]]
                ready = threading.Barrier(len(batch))
                futures = [pool.submit(_run, trial, ready, listener) for trial in batch]
                for future in as_completed(futures):
                    future.result()
        finally:
            stop.set()


def _run(trial: Trial, ready: threading.Barrier, listener: Listener) -> None:
    with closing(trial):
        try:
            failure = _prepare(trial, trial.job.experiments[0])
        finally:
            ready.wait()
        counted = 0
        for name in trial.job.experiments:
            failure = failure or _prepare(trial, name)
            trial.begin(name)
            figures: Figures = {}
            if failure is None:
                try:
                    figures = _measure(trial, name)
                except (LabError, OSError) as error:
                    trial.complaints = [_cause(trial, error)]
            else:
                trial.complaints = [failure]
            result = _result(trial, name, figures, trial.ttl_expiries() - counted)
            counted += result.ttl_expiries
            listener(result, figures)
            if failure is None and not figures:
                trial.close()  # in an unknown state; the next experiment builds another


def _prepare(trial: Trial, name: str) -> str | None:
    """Have a lab that routes, or else say why there is none."""
    try:
        if not trial.has_lab and name not in BUILD_THEIR_OWN_LAB:
            trial.build()
    except LabError as error:
        return str(error)
    return None


def _measure(trial: Trial, name: str) -> Figures:
    measured = PROCEDURES[name](trial)
    if name not in BOUND_BY_CPU and (complaint := trial.cpu.complaint()):
        trial.complaints.append(complaint)
    trial.check_daemons()
    return {key: measured[key] for key in EXPERIMENTS[name].figures if key in measured}


def _cause(trial: Trial, error: Exception) -> str:
    """A daemon that crashed explains whatever else went wrong."""
    try:
        trial.check_daemons()
    except LabError as crash:
        return str(crash)
    return str(error)


def _result(trial: Trial, name: str, figures: Figures, expiries: int) -> Result:
    job, daemon = trial.job, trial.job.make_daemon()
    trusted = not trial.complaints
    return Result(
        version=results.VERSION,
        case=job.case(name),
        date=datetime.now(UTC).isoformat(timespec="seconds"),
        machine=machine.description(),
        software=daemon.version() if isinstance(daemon, Peer) else f"routerd {__version__}",
        routers=len(job.topology.routers),
        links=len(job.topology.links),
        cpu_busy=round(trial.cpu.busy(), 3),
        ttl_expiries=expiries,
        withheld=None if trusted else trial.complaints[0],
        figures=figures if trusted else {},
        series=trial.series if trusted else {},
    )
