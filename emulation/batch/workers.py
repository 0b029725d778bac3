"""Making many calls on Dask: on this machine's cores, or on the workers of a scheduler."""

import itertools
import logging
import os
import pickle
import queue
import sys
import threading
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, nullcontext, suppress
from functools import partial
from typing import Any, Self, TypeVar

from emulation.batch import inputs, isolation
from emulation.errors import InputError, LabError

T = TypeVar("T")

CONNECT_TIMEOUT = 10  # seconds
_RECOUNT = 1.0  # seconds between looks for workers that have come or gone
_NO_DASHBOARD = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
_CONFIG = {
    # Dask always opens a port for HTTP. It is on loopback, and serves nothing.
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    # The work is done in other processes, and a lab needs the CPU that watching would take.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.large-graph-warning-threshold": "1GB",  # a call carries a learner's weights
}

_lab_locks: dict[str, threading.Lock] = defaultdict(threading.Lock)  # by worker


def cores() -> int:
    return len(os.sched_getaffinity(0))


class Workers:
    """The workers of the scheduler at an address, or else `jobs` local ones.

    Nothing is started or contacted until there is work.
    """

    def __init__(self, jobs: int = 1, scheduler: str | None = None) -> None:
        if scheduler is not None:
            _check_address(scheduler)
        self._jobs, self._scheduler = jobs, scheduler
        self._stack = ExitStack()
        self._client: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def each(
        self, calls: Sequence["partial[T]"], labs: bool = False
    ) -> Iterator[tuple[int, T | LabError | InputError]]:
        """Yields each call's index exactly once, with its result or error, as the calls end.

        Dask repeats a call whose worker is lost. With `labs`, a worker makes one call at a time.
        """
        if not calls:
            return
        self._client = self._client or self._connect(min(self._jobs, len(calls)))
        code, waiting = inputs.our_code(), enumerate(calls)
        running: dict[Any, int] = {}
        ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
        left = len(calls)
        while left:
            for index, call in itertools.islice(waiting, max(self._room(labs) - len(running), 0)):
                arguments = pickle.dumps(call), call.func.__module__, code, labs
                future = self._client.submit(_on_worker, *arguments, pure=False)
                running[future] = index
                future.add_done_callback(ended.put)
            try:
                future = ended.get(timeout=_RECOUNT)
            except queue.Empty:
                continue
            left -= 1
            yield running.pop(future), self._outcome(future)

    def _connect(self, jobs: int) -> Any:
        import dask.config
        from distributed import Client

        self._stack.enter_context(dask.config.set(_CONFIG))
        _silence_dask()
        place = self._scheduler or self._stack.enter_context(_local_cluster(jobs))
        try:
            client = Client(place, timeout=CONNECT_TIMEOUT, set_as_default=False)
        except OSError as error:
            raise LabError(f"no Dask scheduler answers at {self._scheduler}: {error}") from None
        self._stack.callback(client.close)
        return client

    def _room(self, labs: bool) -> int:
        """How many calls may be out. A lab that waits at a busy worker leaves another one idle."""
        for attempt in itertools.count():
            if self._client.status != "running":
                break
            with suppress(OSError):
                if threads := self._client.nthreads():
                    return len(threads) if labs else 2 * sum(threads.values())
                if not attempt:
                    print(f"Waiting for a worker to join {self._scheduler}", file=sys.stderr)
            time.sleep(_RECOUNT)
        raise self._lost()

    def _outcome(self, future: Any) -> Any:
        from distributed import KilledWorker

        try:
            return isolation.result(future.result())
        except KilledWorker:
            return LabError("every worker that tried this run died")
        except CancelledError:
            raise self._lost() from None
        except Exception as error:  # not the call's own, which is part of its outcome
            raise LabError(
                f"the cluster cannot run routerd: {error!r}; install this version, with its "
                "[lab] extra, for the scheduler and every worker"
            ) from None

    def _lost(self) -> LabError:
        return LabError(f"lost the scheduler at {self._scheduler}")


def _silence_dask() -> None:
    """It logs tracebacks for a lost scheduler, which `_lost` reports, and for an orderly end.

    Some come after its cluster has closed, so this is not undone.
    """
    for name in ("distributed", "distributed.client"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    logging.getLogger("asyncio").addFilter(_is_no_abandoned_timer)


def _is_no_abandoned_timer(record: logging.LogRecord) -> bool:
    return "<Future finished exception=TimeoutError('Timeout')>" not in record.getMessage()


def _check_address(address: str) -> None:
    from distributed import Security
    from distributed.comm import get_address_host_port

    try:
        host, port = get_address_host_port(address)
    except ValueError:
        host, port = "", 0
    if not (host and 0 < port < 1 << 16):
        raise InputError(
            f"--scheduler: expected an address such as tcp://HOST:8786, got {address!r}"
        )
    if address.startswith(("tls:", "wss:")) and not Security().tls_ca_file:
        raise InputError(f"--scheduler {address}: set distributed.comm.tls in Dask's configuration")


def _local_cluster(jobs: int) -> Any:
    """Its workers are threads, which only wait for their processes.

    They talk in memory. On a port, any user of the machine could have them run code, even as root.
    """
    from distributed import Scheduler, SpecCluster, Worker
    from distributed.comm.inproc import global_manager

    global_manager._ip = "127.0.0.1"  # or Dask asks for the route to a public address
    common = {"protocol": "inproc", **_NO_DASHBOARD}
    worker = {"cls": Worker, "options": {"nthreads": 1, "memory_limit": 0, **common}}
    return SpecCluster(
        dict.fromkeys(range(jobs), worker),
        {"cls": Scheduler, "options": common},
        silence_logs=logging.CRITICAL,
    )


def _on_worker(pickled: bytes, module: str, code: str, is_lab: bool) -> bytes:
    from distributed import Status, get_worker

    worker = get_worker()
    key = worker.get_current_task()

    def is_wanted() -> bool:
        task = worker.state.tasks.get(key)
        is_closing = worker.status in (Status.closing, Status.closed)
        return task is not None and task.state != "cancelled" and not is_closing

    with _lab_locks[worker.address] if is_lab else nullcontext():
        return isolation.call(pickled, module, code, is_wanted)
