"""Talking to a running daemon. `Client` is public.

The control protocol is a line of JSON each way on a Unix socket: {"command", "arguments"} is
answered by {"result"}, or by {"error", "usage"}.
"""

import json
import os
import socket
import time
from pathlib import Path
from typing import Any

from routerd.errors import DaemonError, InputError


def socket_directories() -> list[Path]:
    """Where a daemon without `--socket` puts its own: the first that it may write to."""
    personal = os.environ.get("XDG_RUNTIME_DIR")
    fallback = Path(personal, "routerd") if personal else Path(f"/tmp/routerd-{os.getuid()}")
    return [Path("/run/routerd"), fallback]


def socket_name() -> str:
    """Named for the network namespace, since namespaces often share their files."""
    return f"{os.stat('/proc/self/ns/net').st_ino}.sock"


class Client:
    """Without a path, it finds the daemon of this network namespace."""

    def __init__(self, path: str | Path | None = None, timeout: float = 30.0) -> None:
        usual = [directory / socket_name() for directory in socket_directories()]
        self.path = Path(path or next(filter(os.path.exists, usual), usual[0]))
        self.timeout = timeout

    def show(self, what: str) -> Any:
        """What `routerd show WHAT --json` prints."""
        return self.request("show", what=what)

    def stop(self, restart: bool = False) -> None:
        """Returns once the daemon has cleaned up, so that another can start at once."""
        self.request("stop", restart=restart)
        deadline = time.monotonic() + self.timeout
        while self.path.exists():
            if time.monotonic() > deadline:
                raise DaemonError(f"{self.path}: the daemon has not stopped")
            time.sleep(0.01)

    def request(self, command: str, **arguments: object) -> Any:
        """Raises InputError for a wrong request, and DaemonError for any other failure."""
        request = json.dumps({"command": command, "arguments": arguments}).encode() + b"\n"
        try:
            with socket.socket(socket.AF_UNIX) as connection:
                connection.settimeout(self.timeout)
                connection.connect(str(self.path))
                connection.sendall(request)
                with connection.makefile("rb") as reader:
                    answer = json.loads(reader.readline())
        except (FileNotFoundError, ConnectionRefusedError):
            raise DaemonError(f"no daemon listens on {self.path}; is routerd running?") from None
        except OSError as error:
            raise DaemonError(f"{self.path}: {error.strerror or error}") from None
        except ValueError:
            raise DaemonError(f"{self.path}: the daemon hung up without an answer") from None
        if "error" in answer:
            raise (InputError if answer.get("usage") else DaemonError)(answer["error"])
        return answer["result"]
