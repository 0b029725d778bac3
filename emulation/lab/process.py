"""Commands that run in a router, as children of the caller."""

import os
import signal
import subprocess
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from emulation.lab import system

Argv = Sequence[str | os.PathLike[str]]


def words(argv: Argv) -> list[str]:
    if isinstance(argv, str):
        raise TypeError("expected a list of arguments, such as ['ip', 'route']")
    return [os.fspath(word) for word in argv]


def entering(pid: int, user_namespace: bool, argv: Argv, cwd: object = None) -> list[str]:
    """The command line that runs `argv` in the namespaces of a router's process."""
    user = ["--user", "--preserve-credentials"] if user_namespace else []
    enter = ["nsenter", f"--target={pid}", *user, "--net", "--mount", "--pid", "--"]
    # Entering a mount namespace resets the current directory.
    resume = ["env", f"--chdir={os.path.abspath(str(cwd or '.'))}", f"PATH={system.search_path()}"]
    return [*enter, *resume, *words(argv)]


class RouterProcess(subprocess.Popen[Any]):
    """To join a PID namespace, nsenter forks and waits. Signals must go to its child."""

    @property
    def command_pid(self) -> int | None:
        """The command's process id on the host; None once it has ended."""
        while self.poll() is None:
            with suppress(OSError):
                if children := Path(f"/proc/{self.pid}/task/{self.pid}/children").read_text():
                    return int(children)
            time.sleep(0.001)
        return None

    def send_signal(self, sig: int) -> None:
        if (pid := self.command_pid) is not None:
            with suppress(ProcessLookupError):
                os.kill(pid, sig)
            if sig in (signal.SIGCONT, signal.SIGKILL):
                super().send_signal(signal.SIGCONT)  # nsenter stops when its child does
