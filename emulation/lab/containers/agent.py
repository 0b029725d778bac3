"""Runs in a container, and does there what a `Session` asks, until its standard input ends.

Its source is sent to the container's Python, so it imports only the standard library. Each line
of input is [id, expiry, request, arguments], and each line of output [id, clock, error, result].
With no id, a line is a datagram to send, or one that has arrived.
"""

import json
import os
import select
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

Write = Callable[..., None]


class Requests:
    """Each public method is a request."""

    def __init__(self, write: Write) -> None:
        self._write = write
        # Named for the container's start, since a restart undoes every fault.
        started = Path("/proc/1/stat").read_text().rpartition(")")[2].split()[19]
        self._folder = Path("/run/routerlab", started)
        self._folder.mkdir(parents=True, exist_ok=True)
        self._udp: dict[int, socket.socket] = {}
        self._change_lock = threading.RLock()
        self._undo: list[str] = []
        self._undo_timer: threading.Timer | None = None

    def identity(self) -> list[Any]:
        """Of the kernel, and of our network in it."""
        boot = Path("/proc/sys/kernel/random/boot_id").read_text()
        return [boot, os.stat("/proc/self/ns/net").st_ino]

    def clock(self) -> float:
        return time.time()

    def run(self, script: str) -> str:
        """It runs in a folder of ours, where it may keep files."""
        done = subprocess.run(
            ["sh", "-ec", script], cwd=self._folder, input="", capture_output=True, text=True
        )
        if done.returncode:
            raise OSError(" ".join(done.stderr.split()) or f"{script} failed")
        return done.stdout

    def read(self, path: str) -> str | None:
        with suppress(FileNotFoundError):
            return (self._folder / path).read_text()
        return None

    def write(self, path: str, text: str) -> None:
        (self._folder / path).write_text(text)

    def netlink(self, request: str) -> list[str]:
        replies = []
        with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as sock:
            sock.send(bytes.fromhex(request))
            with suppress(BlockingIOError):
                while True:
                    replies.append(sock.recv(1 << 16, socket.MSG_DONTWAIT).hex())
        return replies

    def signal_marked(self, mark: str, number: int) -> bool:
        """The processes that have this in their environment. Returns whether there are any."""
        found = False
        for environment in Path("/proc").glob("[0-9]*/environ"):
            with suppress(OSError):
                if mark.encode() in environment.read_bytes().split(b"\0"):
                    os.kill(int(environment.parent.name), number)
                    found = True
        return found

    # A change that is not committed is undone: on request, in time, or when the session ends.

    def begin(self, steps: list[str], undo: list[str], seconds: float) -> None:
        with self._change_lock:
            self._undo = undo
            self._undo_timer = threading.Timer(seconds, self.abort_uncommitted)
            self._undo_timer.start()
            for step in steps:
                self.run(step)

    def commit(self) -> None:
        with self._change_lock:
            if self._undo_timer is None:
                raise OSError("the change took too long, and was undone")
            self._undo_timer.cancel()
            self._undo_timer = None

    def abort(self) -> None:
        """Also after a commit, which another container may have missed."""
        with self._change_lock:
            if self._undo_timer is not None:
                self.commit()
            for step in self._undo:
                with suppress(OSError):  # where the change itself failed, so may this
                    self.run(step)
            self._undo = []

    def abort_uncommitted(self) -> None:
        with self._change_lock:
            if self._undo_timer is not None:
                self.abort()

    def forget_change(self) -> None:
        """Before a new one, so that its abort cannot undo the last."""
        with self._change_lock:
            self.abort_uncommitted()
            self._undo = []

    # The daemon

    def daemon_state(self, pid_file: str) -> str:
        pid = self.read(pid_file)
        if pid and _is_daemon(int(pid)):
            return "running"
        return "crashed" if pid and pid != self.read("told-to-end") else "stopped"

    def start_daemon(self, pid_file: str, script: str) -> None:
        with open("/proc/1/fd/1", "ab") as log:  # the container's own
            streams: Any = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
            process = subprocess.Popen(["sh", script], start_new_session=True, **streams)
        while process.poll() is None and (self.read(pid_file) or "").strip() != str(process.pid):
            time.sleep(0.005)
        threading.Thread(target=process.wait, daemon=True).start()

    def signal_daemon(self, pid_file: str, number: int) -> None:
        if (pid := self.read(pid_file)) and _is_daemon(int(pid)):
            self.write("told-to-end", pid)
            os.kill(int(pid), number)

    def ask_daemon(self, path: str, request: str, timeout: float) -> str:
        with socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(timeout)
            connection.connect(path)
            connection.sendall(f"{request}\n".encode())
            with connection.makefile(encoding="utf-8") as reader:
                return reader.readline()

    # Relayed sockets

    def open_udp(self, key: int, family: int, address: str, port: int) -> Any:
        sock = socket.socket(family, socket.SOCK_DGRAM)
        sock.bind((address, port))
        sock.setblocking(False)
        self._udp[key] = sock
        name = sock.getsockname()
        threading.Thread(target=self._receive, args=(key, sock), daemon=True).start()
        return name

    def datagram(self, key: int, address: str | None, port: int = 0, payload: str = "") -> None:
        """Send one. With no address, close the socket."""
        with suppress(OSError, KeyError):  # no route
            if address is None:
                self._udp.pop(key).shutdown(socket.SHUT_RD)  # which wakes its thread
            else:
                self._udp[key].sendto(bytes.fromhex(payload), (address, port))

    def _receive(self, key: int, sock: socket.socket) -> None:
        poller = select.poll()
        poller.register(sock, select.POLLIN)
        with sock:
            while poller.poll() and key in self._udp:
                with suppress(OSError):
                    self._write(None, key, sock.recv(2048).hex())


def _is_daemon(pid: int) -> bool:
    """Its file outlives it, and its number may be used again. A zombie has no command line."""
    with suppress(OSError):
        return b"routerd" in Path(f"/proc/{pid}/cmdline").read_bytes()
    return False


def serve() -> None:
    lock = threading.Lock()

    def write(*message: object) -> None:
        with lock, suppress(OSError):
            sys.stdout.write(json.dumps(message) + "\n")
            sys.stdout.flush()

    def answer(number: int, expiry: float | None, request: str, arguments: list[Any]) -> None:
        error, result = None, None
        try:
            # A request that was held up on its way has already been reported as failed.
            if expiry is not None and time.monotonic() > expiry:
                raise OSError("the request arrived after its deadline, and was ignored")
            result = getattr(requests, request)(*arguments)
        except OSError as failure:
            error = [failure.errno, failure.strerror or str(failure)]
        except Exception as failure:
            error = [None, repr(failure)]
        write(number, time.monotonic(), error, result)

    requests = Requests(write)
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: sys.exit())
    try:
        for line in sys.stdin:
            message = json.loads(line)
            if message[0] is None:
                requests.datagram(*message[1:])
            else:
                threading.Thread(target=answer, args=message, daemon=True).start()
    finally:
        requests.abort_uncommitted()
        os._exit(0)  # other threads may be in the middle of writing


if __name__ == "__main__":
    serve()
