"""Making a call in a process of its own.

A worker lives long, and Python imports a module only once. In the worker's own process, a run would
get the learner of an earlier sweep, with whatever an earlier run left in its classes, and a crash
would take other runs along. The processes are forked from a server that has done the slow imports.
"""

import multiprocessing
import os
import pickle
import signal
import threading
import traceback
from collections.abc import Callable
from multiprocessing import forkserver
from multiprocessing.connection import Connection
from typing import Any

from emulation.batch import inputs
from emulation.errors import InputError, LabError

_POLL = 0.2  # seconds until an abandoned call is ended
_CONTEXT = multiprocessing.get_context("forkserver")
_processes = threading.Lock()  # starting one process polls all others, which is not thread-safe


def call(pickled: bytes, module: str, code: str, is_wanted: Callable[[], bool]) -> bytes:
    """The outcome, for `result`. `code` is the caller's `inputs.our_code`."""
    reader, writer = _CONTEXT.Pipe(duplex=False)
    process = _CONTEXT.Process(target=_child, args=(pickled, code, writer))
    with _processes, writer:
        _start_server(module)
        process.start()
    outcome = None
    try:
        while is_wanted() and not reader.poll(_POLL):
            pass
        outcome = reader.recv_bytes() if reader.poll() else None
    except EOFError:
        pass
    finally:
        reader.close()
        with _processes:
            process.kill()
            process.join()
    return outcome or pickle.dumps(LabError(f"its process ended with status {process.exitcode}"))


def result(outcome: bytes) -> Any:
    """What the call returned, or the error that says why it did not."""
    return pickle.loads(outcome)


def _start_server(module: str) -> None:
    # Dask's nanny makes its worker a daemon, which may have no children lest they outlive it.
    # Ours end with their parent.
    multiprocessing.current_process().daemon = False
    _CONTEXT.set_forkserver_preload([__name__, module])
    # A file that happens to lie in the current directory must not replace a library.
    was_safe = "PYTHONSAFEPATH" in os.environ
    os.environ.setdefault("PYTHONSAFEPATH", "1")
    try:
        forkserver.ensure_running()
    finally:
        if not was_safe:
            del os.environ["PYTHONSAFEPATH"]


def _child(pickled: bytes, code: str, writer: Connection) -> None:
    signal.signal(signal.SIGINT, lambda *_: None)  # Ctrl-C is for the parent, which then ends us
    threading.Thread(target=_end_with_parent, daemon=True).start()
    try:
        if {_CODE_AT_START, inputs.our_code()} != {code}:
            raise LabError(
                f"the worker on {os.uname().nodename} has other code of routerd than this command; "
                "install the same version there, and start the worker again"
            )
        outcome = pickle.dumps(pickle.loads(pickled)())
    except (InputError, LabError) as error:
        outcome = pickle.dumps(error)
    except Exception:
        outcome = pickle.dumps(LabError(traceback.format_exc().rstrip()))
    writer.send_bytes(outcome)


def _end_with_parent() -> None:
    """A lab ends with its owner, so a worker that is killed leaves none behind."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


_CODE_AT_START = inputs.our_code()
