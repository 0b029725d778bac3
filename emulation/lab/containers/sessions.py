"""The sessions with a lab's containers, each started when it is first needed."""

import threading
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import TypeVar, cast

from emulation.lab.containers.session import Session
from emulation.lab.containers.state import Container

T = TypeVar("T")

AT_ONCE = 8  # sshd turns connections away once ten are waiting to log in


def each(work: Callable[[str], T], nodes: Iterable[str]) -> dict[str, T]:
    """After a failure no more is begun, so a silent machine costs one wait and not many."""
    failed = threading.Event()

    def attempt(node: str) -> T | None:
        try:
            return None if failed.is_set() else work(node)
        except BaseException:
            failed.set()
            raise

    with ThreadPoolExecutor(AT_ONCE) as pool:
        try:
            futures = {node: pool.submit(attempt, node) for node in nodes}
            for future in as_completed(futures.values()):
                future.result()
        finally:
            failed.set()
    return {node: cast(T, future.result()) for node, future in futures.items()}


class Sessions:
    def __init__(self, containers: Mapping[str, Container]) -> None:
        self._containers = containers
        self._open: dict[str, Session] = {}
        self._lock = threading.Lock()

    def __getitem__(self, node: str) -> Session:
        """One that has failed is replaced, but not while it has relayed sockets: their silence
        would pass for an outage of the lab."""
        with self._lock:
            session = self._open.get(node)
            if session is None or (session.failure and not session.listeners):
                container = self._containers[node]
                session = self._open[node] = Session(container.machine, container.name)
            return session

    def close(self) -> None:
        with self._lock:
            sessions, self._open = self._open, {}
        each(lambda node: sessions[node].close(), sessions)
