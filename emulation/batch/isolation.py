"""Making a call in a process of its own.

A worker lives long, and Python imports a module only once. In the worker's own process, a run would
get the learner of an earlier sweep, with whatever an earlier run left in its classes, and a crash
would take other runs along. The processes are forked from a server that has done the slow imports.
"""

import multiprocessing
import os
import pickle
import shutil
import signal
import sys
import threading
import traceback
from collections.abc import Callable
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from tempfile import TemporaryDirectory
from types import ModuleType
from typing import Any

from emulation.batch import inputs
from emulation.errors import InputError, LabError

_POLL = 0.2  # seconds until an abandoned call is ended
_CONTEXT = multiprocessing.get_context("forkserver")
_processes = threading.Lock()  # starting one process polls all others, which is not thread-safe


def call(pickled: bytes, module: str, code: str, is_wanted: Callable[[], bool]) -> bytes:
    """The outcome, for `result`. `code` is the caller's `inputs.our_code`.

    The call finds itself in an empty folder, which is removed however it ends.
    """
    with TemporaryDirectory(prefix="routerlab-run-") as folder:
        reader, writer = _CONTEXT.Pipe(duplex=False)
        process = _CONTEXT.Process(target=_child, args=(pickled, code, folder, writer))
        with _processes, writer:
            _start(process, module)
        return _await(process, reader, is_wanted)


def result(outcome: bytes) -> Any:
    """What the call returned, or the error that says why it did not."""
    return pickle.loads(outcome)


def _await(process: BaseProcess, reader: Connection, is_wanted: Callable[[], bool]) -> bytes:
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


def _start(process: BaseProcess, module: str) -> None:
    # Dask's nanny makes its worker a daemon, which may have no children lest they outlive it.
    # Ours end with their parent.
    multiprocessing.current_process().daemon = False
    _CONTEXT.set_forkserver_preload([__name__, module])
    # Python would import our main script again in each child, and let a file that happens to lie
    # in the current directory replace a library in the server.
    main, was_safe = sys.modules["__main__"], "PYTHONSAFEPATH" in os.environ
    sys.modules["__main__"] = ModuleType("__main__")
    os.environ.setdefault("PYTHONSAFEPATH", "1")
    try:
        process.start()
    finally:
        sys.modules["__main__"] = main
        if not was_safe:
            del os.environ["PYTHONSAFEPATH"]


def _child(pickled: bytes, code: str, folder: str, writer: Connection) -> None:
    signal.signal(signal.SIGINT, lambda *_: None)  # Ctrl-C is for the parent, which then ends us
    threading.Thread(target=_end_with_parent, args=(folder,), daemon=True).start()
    os.chdir(folder)
    try:
        if {_CODE_AT_START, inputs.our_code()} != {code}:
            raise LabError(
                f"the worker on {os.uname().nodename} has a different version of routerd's code; "
                "install the same version there, and start the worker again"
            )
        outcome = pickle.dumps(pickle.loads(pickled)())
    except (InputError, LabError) as error:
        outcome = pickle.dumps(error)
    except Exception:
        outcome = pickle.dumps(LabError(traceback.format_exc().rstrip()))
    sys.stdout.flush()  # a learner may print, and we are killed next
    writer.send_bytes(outcome)


def _end_with_parent(folder: str) -> None:
    """A lab ends with its owner, so a worker that is killed leaves none behind."""
    if parent := multiprocessing.parent_process():
        parent.join()
        shutil.rmtree(folder, ignore_errors=True)
        os._exit(1)


_CODE_AT_START = inputs.our_code()
