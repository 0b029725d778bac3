"""The routing daemons: starts them, signals them, and remembers how they ended."""

import os
import signal
from collections.abc import Mapping
from contextlib import suppress

from emulation.errors import LabError
from emulation.lab import system
from emulation.lab.faults import Journal
from emulation.lab.keeper.network import Network
from emulation.lab.manifest import Manifest
from emulation.lab.plan import Site


class Supervisor:
    def __init__(
        self, network: Network, manifest: Manifest, sites: Mapping[str, Site], journal: Journal
    ) -> None:
        self._journal = journal
        self._has_run: set[str] = set()
        self._network = network
        self._manifest = manifest
        self._sites = sites
        self._told_to_end: set[int] = set()
        self.pids: dict[str, list[int]] = {name: [] for name in sites}
        self.crashes: dict[str, int] = {}  # exit codes that nobody asked for, until the next start
        for name, launch in manifest.launches.items():
            with system.network_of(network.pids[name]):
                system.write_sysctls(launch.sysctls)
            for command in launch.setup:
                system.run(network.inside(name, command))

    def start(self, name: str) -> None:
        if self.pids[name]:
            raise LabError(f"the daemon of {name} is already running")
        self.crashes.pop(name, None)
        if name in self._has_run:
            self._journal.daemon(name, "started again")
        self._has_run.add(name)
        append = os.O_WRONLY | os.O_CREAT | os.O_APPEND
        for command in self._manifest.launches[name].commands:
            # Not posix_spawn's own `setsid`, which conda-forge's Python lacks.
            argv = ["setsid", *self._network.inside(name, command)]
            pid = os.posix_spawnp(
                argv[0],
                argv,
                os.environ | self._manifest.environment,
                file_actions=[
                    (os.POSIX_SPAWN_OPEN, 1, self._sites[name].log, append, 0o644),
                    (os.POSIX_SPAWN_DUP2, 1, 2),
                ],
                setsigdef=[signal.SIGPIPE],
            )
            self.pids[name].append(pid)

    def end(self, name: str, how: int) -> None:
        if self.pids[name]:
            self._journal.signalled(name, how)
        for pid in reversed(self.pids[name]):
            self._told_to_end.add(pid)
            os.kill(pid, how)

    def reap(self) -> None:
        """As process 1 we also inherit every orphan of the lab."""
        with suppress(ChildProcessError):
            while (ended := os.waitpid(-1, os.WNOHANG))[0]:
                self._note_end(ended[0], os.waitstatus_to_exitcode(ended[1]))

    def _note_end(self, pid: int, code: int) -> None:
        for name, pids in self.pids.items():
            if pid in pids:
                pids.remove(pid)
                with suppress(ProcessLookupError):
                    os.killpg(pid, signal.SIGKILL)  # its helpers
                if pid not in self._told_to_end or code > 0:
                    self.crashes.setdefault(name, code)
                    self._journal.daemon(name, "crashed" if code else "exited")
                self._told_to_end.discard(pid)
