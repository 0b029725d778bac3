"""The docker or podman command, as it reaches one machine."""

import os
import shlex
import signal
import subprocess
from contextlib import suppress
from typing import Any

import msgspec

from emulation.errors import LabError

PATIENCE = 8.0  # seconds for a machine to answer
LOCAL = "local"
# The flags for a connection that is given by URL, and by name.
ENGINES = {"docker": ("--host", "--context"), "podman": ("--url", "--connection")}


class Machine(msgspec.Struct, frozen=True):
    engine: str
    connection: str = LOCAL
    address: str | None = None  # if the lab is split

    def __str__(self) -> str:
        return f"machine {self.address}" if self.address else f"this machine's {self.engine}"

    def command(self, *arguments: str) -> list[str]:
        by_url, by_name = ENGINES[self.engine]
        flag = by_url if "://" in self.connection else by_name
        remote = [] if self.connection == LOCAL else [f"{flag}={self.connection}"]
        return [self.engine, *remote, *arguments]

    def start(self, *arguments: str, **options: Any) -> subprocess.Popen[bytes]:
        """In a session of its own, so that Ctrl-C leaves us the means to undo a fault."""
        try:
            return subprocess.Popen(self.command(*arguments), start_new_session=True, **options)
        except FileNotFoundError:
            raise LabError(f"the {self.engine} command is not installed") from None

    def run(self, *arguments: str, stderr: int = subprocess.PIPE) -> str:
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": stderr}
        with self.start(*arguments, **pipes) as process:
            try:
                output, errors = process.communicate(timeout=PATIENCE)
            except subprocess.TimeoutExpired:
                raise LabError(self.silence()) from None
            finally:
                end(process)
        if process.returncode:
            raise LabError(f"cannot reach {self}: {last_line(errors or output)}")
        return output.decode(errors="replace")

    def silence(self) -> str:
        remedy = shlex.join(self.command("ps"))
        return f"{self} does not answer within {PATIENCE:g} s; try: {remedy}"


def end(process: subprocess.Popen[bytes]) -> None:
    """With the ssh that it may have started."""
    if process.poll() is None:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def last_line(output: bytes) -> str:
    lines = output.decode(errors="replace").strip().splitlines()
    return lines[-1].removeprefix("Error: ") if lines else "the connection has ended"
