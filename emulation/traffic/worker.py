"""The process behind a traffic generator, which keeps its pace whatever the caller is doing.

The caller opens sockets inside the routers and hands them over, so one process serves a whole lab
and needs no privileges. An `Engine` lives in that process and a `Generator` is its handle.
"""

import contextlib
import itertools
import os
import resource
import select
import socket
import subprocess
import sys
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable
from multiprocessing.connection import Connection
from typing import Any, Self

from emulation.errors import InputError, LabError

DEFAULT_DURATION = 3600.0
MAX_DURATION = 7 * 86400.0
_SOCKETS_PER_MESSAGE = 200  # the kernel passes at most 253
_IDLE_STEP = 0.05
_LEAST_REST = 0.05  # as root we run at real-time priority, and must never hold a core for good


class Engine(ABC):
    """The half of a generator that sends and receives. Times count from `started`."""

    def __init__(self) -> None:
        self.sockets: dict[Hashable, socket.socket] = {}
        self.wakers: list[int] = []  # descriptors that end the wait between calls when readable
        self.started = 0.0

    def start(self) -> float:
        self.started = time.monotonic()
        return self.started

    def now(self) -> float:
        return time.monotonic() - self.started

    @abstractmethod
    def send(self, now: float) -> float:
        """Send what is due, and return the seconds until the next call."""

    @abstractmethod
    def receive(self, now: float) -> None:
        """Count what has arrived."""

    def finish(self) -> None:
        """The time is up, and `send` will not be called again."""


class Generator:
    """Runs an engine in a child process. Safe to use from several threads."""

    def __init__(self, engine: Engine, duration: float) -> None:
        if not 0 < duration <= MAX_DURATION:
            raise InputError(f"traffic must last between 0 s and 7 days, got {duration} s")
        self.started = time.monotonic()
        self._lock = threading.RLock()
        self._channel, theirs = socket.socketpair()
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
                stdin=theirs.fileno(),
                start_new_session=True,  # Ctrl-C is for the caller, who then closes the channel
            )
        self._connection = Connection(os.dup(self._channel.fileno()))
        self._connection.send((engine, duration))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def now(self) -> float:
        """Seconds since the traffic began."""
        return time.monotonic() - self.started

    def close(self) -> None:
        with self._lock:
            self._connection.close()
            self._channel.close()
            self._process.kill()
            self._process.wait()

    def _start(self) -> None:
        self.started = self._call("start")

    def _call(self, method: str, *arguments: object, sockets: Iterable[socket.socket] = ()) -> Any:
        with self._lock:
            try:
                self._connection.send((method, arguments))
                if descriptors := [each.fileno() for each in sockets]:
                    socket.send_fds(self._channel, [b"."], descriptors)
                reply = self._connection.recv()
            except (EOFError, OSError) as error:
                raise LabError("the traffic generator has ended") from error
        if isinstance(reply, LabError):
            raise reply
        return reply

    def _hand_over(self, sockets: Iterable[tuple[Hashable, socket.socket]]) -> None:
        """Move sockets to `Engine.sockets`, in batches that fit any limit on open files."""
        remaining = iter(sockets)
        while batch := dict(itertools.islice(remaining, _SOCKETS_PER_MESSAGE)):
            try:
                self._call("adopt", *batch, sockets=batch.values())
            finally:
                for each in batch.values():
                    each.close()


def serve() -> None:
    """The child's main loop. Its standard input is the channel to the caller."""
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    with contextlib.suppress(PermissionError):
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
    channel = socket.socket(fileno=os.dup(0))
    connection = Connection(0)
    with contextlib.suppress(EOFError, ConnectionError):
        engine, duration = connection.recv()
        finished = False
        while True:
            wait = _IDLE_STEP
            if engine.started:
                now = engine.now()
                if now < duration:
                    wait = engine.send(now)
                elif not finished:
                    finished = True
                    engine.finish()
                engine.receive(now)
                worked = engine.now() - now
                wait = max(wait - worked, _LEAST_REST * worked)
                if engine.wakers:
                    time.sleep(_LEAST_REST * worked)
            if 0 in select.select([0, *engine.wakers], [], [], wait)[0]:
                method, arguments = connection.recv()
                if method == "adopt":
                    connection.send(_adopt(engine, channel, arguments))
                else:
                    connection.send(getattr(engine, method)(*arguments))


def _adopt(engine: Engine, channel: socket.socket, keys: tuple[Hashable, ...]) -> LabError | None:
    _, descriptors, _, _ = socket.recv_fds(channel, 1, len(keys))
    if len(descriptors) < len(keys):
        return LabError("too many open files for this many flows: raise `ulimit -Hn`")
    for key, descriptor in zip(keys, descriptors, strict=True):
        engine.sockets[key] = opened = socket.socket(fileno=descriptor)
        if opened.family == socket.AF_UNIX:
            from emulation.lab.containers.relay import RelayedSocket  # the lab is slow to import

            engine.sockets[key] = RelayedSocket(fileno=opened.detach())
        engine.sockets[key].setblocking(False)
    return None
