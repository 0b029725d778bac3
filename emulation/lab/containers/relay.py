"""Stand-ins for sockets and processes that are in a container, and that its agent works for us."""

import itertools
import json
import socket
import subprocess
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from emulation.errors import InputError, LabError
from emulation.lab.containers.engine import PATIENCE
from emulation.lab.containers.session import Refusal, Session
from emulation.lab.inventory import PID_FILE, SOCKET
from routerd.client import Client
from routerd.errors import DaemonError

RELAY_DELAY = 0.5  # seconds that a datagram may spend on its way to and from the agents

Connect = Callable[[], Session]

_keys = itertools.count()


class RelayedSocket(socket.socket):
    """A UDP socket that can `bind`, `sendto` and `recv`. Its datagrams cross the lab's real links,
    but when they arrive says little, as they also travel to and from this process.

    It is one half of a pair of Unix sockets, so it can be polled, and be sent to another process.
    """

    _session: Session
    _family: int
    _key: int
    _name: Any

    @classmethod
    def open(cls, session: Session, family: int) -> "RelayedSocket":
        near, far = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        self = cls(fileno=near.detach())
        self._session, self._family, self._key = session, family, next(_keys)
        threading.Thread(target=_relay, args=(session, self._key, far), daemon=True).start()
        return self

    def bind(self, address: Any) -> None:
        try:
            self._name = tuple(self._session.call("open_udp", self._key, self._family, *address))
        except Refusal as refusal:
            raise OSError(refusal.errno, refusal.reason) from None

    def getsockname(self) -> Any:
        return self._name

    def sendto(self, payload: Any, address: Any) -> int:  # type: ignore[override]
        self.send(json.dumps([*address[:2], payload.hex()]).encode())
        return len(payload)

    def check(self) -> None:
        """Raises if the relay is broken, in which case a loss says nothing about the lab."""
        self._session.call("clock")


def _relay(session: Session, key: int, far: socket.socket) -> None:
    def deliver(payload: bytes) -> None:
        with suppress(OSError):  # a full buffer drops, as with any socket
            far.send(payload, socket.MSG_DONTWAIT)

    session.listeners[key] = deliver
    with far, suppress(ConnectionError):
        while message := far.recv(1 << 16):
            session.post(None, key, *json.loads(message))
    del session.listeners[key]
    session.post(None, key, None)


class RelayedNetlink:
    def __init__(self, connect: Connect) -> None:
        self._connect = connect
        self._replies: deque[str] = deque()

    def send(self, data: bytes, /) -> int:
        self._replies = deque(self._connect().call("netlink", data.hex()))
        return len(data)

    def recv(self, size: int, flags: int, /) -> bytes:
        if not self._replies:
            raise BlockingIOError
        return bytes.fromhex(self._replies.popleft())

    def close(self) -> None:
        """The agent keeps no socket for us."""


class RelayedClient(Client):
    def __init__(self, connect: Connect) -> None:
        super().__init__(SOCKET)
        self._connect = connect

    def stop(self, restart: bool = False) -> None:
        self.request("stop", restart=restart)
        deadline = time.monotonic() + self.timeout
        while self._connect().call("daemon_state", PID_FILE) == "running":
            if time.monotonic() > deadline:
                raise DaemonError(f"the daemon in {self._connect().place} has not stopped")
            time.sleep(0.01)

    def request(self, command: str, **arguments: object) -> Any:
        session, line = self._connect(), json.dumps({"command": command, "arguments": arguments})
        try:
            answer = json.loads(
                session.call("ask_daemon", SOCKET, line, self.timeout, takes=self.timeout)
            )
        except (Refusal, ValueError) as error:
            reason = error.reason if isinstance(error, Refusal) else "it hung up"
            raise DaemonError(f"the daemon in {session.place} does not answer: {reason}") from None
        if "error" in answer:
            raise (InputError if answer.get("usage") else DaemonError)(answer["error"])
        return answer["result"]


class ContainerProcess(subprocess.Popen[Any]):
    """`docker exec` passes no signal on, so the agent finds the command by a mark and sends it."""

    def __init__(self, argv: list[str], session: Session, mark: str, **options: Any) -> None:
        super().__init__(argv, **options)
        self._session, self._mark = session, mark

    def send_signal(self, sig: int) -> None:
        deadline = time.monotonic() + PATIENCE
        with suppress(LabError):
            while self.poll() is None and time.monotonic() < deadline:  # it may be yet to start
                if self._session.call("signal_marked", self._mark, sig):
                    return
                time.sleep(0.05)
        super().send_signal(sig)
