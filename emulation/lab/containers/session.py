"""Our end of the connection to the agent in one container."""

import itertools
import json
import math
import queue
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress
from pathlib import Path
from typing import Any

from emulation.errors import LabError
from emulation.lab.containers import engine
from emulation.lab.containers.engine import Machine

MAX_WAITING = 4096  # lines that wait for the connection; more than that and it counts as silent
_AGENT = Path(__file__).with_name("agent.py")
_PYTHON = ["python3", "-I", "-S", "-c", "import json; exec(json.loads(input()))"]


class Refusal(LabError):
    """The agent has answered, with an error."""

    def __init__(self, place: str, errno: int | None, reason: str) -> None:
        super().__init__(f"{place}: {reason}")
        self.errno, self.reason = errno, reason


class Session:
    """Safe to share between threads. Once it has a `failure`, every request raises that."""

    def __init__(self, machine: Machine, container: str) -> None:
        self.machine = machine
        self.place = f"container {container}" + (f" on {machine}" if machine.address else "")
        self.failure: str | None = None
        self.listeners: dict[int, Callable[[bytes], None]] = {}  # by the key of a relayed socket
        self._ids = itertools.count()
        self._pending: dict[int, Future[Any]] = {}
        self._clock_lead = -math.inf  # of the agent's monotonic clock over ours, at least
        self._outbox: queue.SimpleQueue[object] = queue.SimpleQueue()
        self._errors = tempfile.TemporaryFile()  # noqa: SIM115
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": self._errors}
        self._process = machine.start("exec", "--interactive", container, *_PYTHON, **pipes)
        self._outbox.put(_AGENT.read_text(encoding="utf-8"))
        for work in (self._write, self._read):
            threading.Thread(target=work, daemon=True).start()

    def call(self, request: str, *arguments: object, takes: float = 0.0) -> Any:
        """`takes` is the time that the request itself may need."""
        number, answer = next(self._ids), Future[Any]()
        self._pending[number] = answer
        expiry = time.monotonic() + engine.PATIENCE + self._clock_lead
        try:
            if self.failure is None:
                self.post(number, expiry if math.isfinite(expiry) else None, request, arguments)
                return answer.result(engine.PATIENCE + takes)
        except TimeoutError:
            self._fail(self.machine.silence())
        finally:
            del self._pending[number]
        raise LabError(self.failure)

    def post(self, *message: object) -> None:
        """Never blocks, even if the machine has stopped reading."""
        if self._outbox.qsize() >= MAX_WAITING:
            self._fail(f"the connection to {self.place} is too slow for the data sent to it")
        elif self.failure is None:
            self._outbox.put(message)

    def close(self) -> None:
        self.failure = self.failure or f"the connection to {self.place} was closed"
        self._outbox.put(None)
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(engine.PATIENCE / 4)
        engine.end(self._process)

    def _fail(self, reason: str) -> None:
        self.failure = self.failure or reason
        self._outbox.put(None)
        engine.end(self._process)
        for answer in self._pending.copy().values():
            with suppress(InvalidStateError):  # it has just been answered
                answer.set_exception(LabError(self.failure))

    def _write(self) -> None:
        assert self._process.stdin is not None
        with suppress(OSError), self._process.stdin as pipe:
            while (message := self._outbox.get()) is not None:
                pipe.write(json.dumps(message).encode() + b"\n")
                pipe.flush()

    def _read(self) -> None:
        assert self._process.stdout is not None
        stray = b""  # docker reports some of its own errors on this stream
        with self._process.stdout as pipe, self._errors as errors:
            for line in pipe:
                try:
                    self._take(*json.loads(line))
                except (ValueError, TypeError):
                    stray = line
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(1)
            errors.seek(0)
            self._fail(f"cannot reach {self.place}: {engine.last_line(stray + errors.read())}")

    def _take(self, number: int | None, *rest: Any) -> None:
        if number is None:
            key, payload = rest
            if listener := self.listeners.get(key):
                listener(bytes.fromhex(payload))
            return
        clock, error, result = rest
        self._clock_lead = max(self._clock_lead, clock - time.monotonic())
        if (answer := self._pending.get(number)) and self.failure is None:
            with suppress(InvalidStateError):  # it has just failed
                if error:
                    answer.set_exception(Refusal(self.place, *error))
                else:
                    answer.set_result(result)
