"""The backend of an attached lab. It never starts, stops or removes a container."""

import os
import secrets
import shlex
import shutil
import socket as sockets
import subprocess
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from emulation.errors import LabError
from emulation.lab import system
from emulation.lab.backend import Backend, T
from emulation.lab.containers import links, relay, sessions
from emulation.lab.containers.engine import LOCAL
from emulation.lab.containers.session import Refusal, Session
from emulation.lab.containers.state import State, changing
from emulation.lab.faults import Fault
from emulation.lab.inventory import PID_FILE, RUN_SCRIPT, SOCKET
from emulation.lab.manifest import Manifest
from emulation.lab.plan import LinkChange, LinkState, all_ends, all_links
from emulation.lab.process import Argv, words
from routerd.client import Client

MAX_LOG_LINES = 10_000


class ContainerBackend(Backend):
    runs_routerd = True

    def __init__(self, directory: Path, manifest: Manifest) -> None:
        state = State.read(directory)
        self.interfaces = state.interfaces
        self._directory = directory
        self._containers = state.containers
        self._routers = manifest.network.routers
        self._links = all_links(manifest.network)
        self._ends = all_ends(manifest.network, state.interfaces)
        self._sessions = sessions.Sessions(state.containers)
        self._pids: dict[Session, int | None] = {}

    def close(self) -> None:
        self._sessions.close()
        self._pids.clear()

    def down(self) -> None:
        shutil.rmtree(self._directory, ignore_errors=True)

    def each(self, work: Callable[[str], T], nodes: Iterable[str]) -> dict[str, T]:
        return sessions.each(work, nodes)

    def link_states(self) -> list[LinkState]:
        return State.read(self._directory).links

    def change_links(self, changes: Sequence[LinkChange]) -> None:
        with changing(self._directory) as (state, journal):
            wanted = {it.link: it.applied_to(state.links[it.link]) for it in changes}
            ends = [end for end in self._ends if end.link in wanted]
            for end in ends:
                is_delayed = wanted[end.link].directions[end.side].delay
                if is_delayed and (obstacle := self.delay_obstacle(end.router)):
                    raise LabError(obstacle)
            agents = {end.router: self._sessions[end.router] for end in ends}

            def plan(node: str) -> links.Change:
                change = links.Change([], [])
                for end in (end for end in ends if end.router == node):
                    link, new = self._links[end.link], wanted[end.link]
                    old = links.recorded_state(agents[node], end, link)
                    change.steps.extend(links.steps(end, link, old, new))
                    change.undo.extend(links.steps(end, link, new, old))
                return change

            planned = self.each(plan, agents)
            began = time.time()
            links.apply_whole(planned, agents)
            for index, new in wanted.items():
                if new != state.links[index]:
                    journal.link(began, index, self._links[index], new)
                state.links[index] = new

    def delay_obstacle(self, node: str) -> str | None:
        if self._containers[node].has_netem:
            return None
        return (
            f"delay between containers needs netem, which the kernel of {node} lacks; "
            "try `sudo modprobe sch_netem` there, and attach again"
        )

    def faults(self, after: float) -> list[Fault]:
        return [fault for fault in State.read(self._directory).faults if fault.time > after]

    def wire_overruns(self) -> int:
        return 0  # all delay is the kernel's

    def start_daemon(self, router: str) -> None:
        with changing(self._directory) as (_, journal):
            if self._daemon_state(router) == "running":
                raise LabError(f"the daemon of {router} is already running")
            journal.daemon(router, "started again")
            self._sessions[router].call("start_daemon", PID_FILE, RUN_SCRIPT)

    def end_daemon(self, router: str, how: int, patience: float) -> bool:
        with changing(self._directory) as (_, journal):
            if self._daemon_state(router) == "running":
                journal.signalled(router, how)
                self._sessions[router].call("signal_daemon", PID_FILE, how)
        deadline = time.monotonic() + patience
        while self._daemon_state(router) == "running":
            if time.monotonic() > deadline:
                return False
            time.sleep(0.01)
        return True

    def running(self) -> set[str]:
        return set(self._daemons("running"))

    def crashes(self) -> Mapping[str, int | None]:
        return dict.fromkeys(self._daemons("crashed"))

    def log(self, router: str) -> str:
        container = self._containers[router]
        arguments = ("logs", f"--tail={MAX_LOG_LINES}", container.name)
        return container.machine.run(*arguments, stderr=subprocess.STDOUT)

    def client(self, router: str) -> Client:
        return relay.RelayedClient(lambda: self._sessions[router])

    def describe(self, router: str) -> dict[str, Any]:
        container = self._containers[router]
        return {
            "pid": None,
            "log": shlex.join(container.machine.command("logs", container.name)),
            "metrics": None,
            "container": container.name,
            "machine": container.machine.address,
        }

    def command_line(
        self, node: str, argv: Argv, cwd: object, flags: Sequence[str] = ()
    ) -> list[str]:
        container, where = self._containers[node], [f"--workdir={cwd}"] if cwd else []
        options = ["--interactive", *where, *flags]
        return container.machine.command("exec", *options, container.name, *words(argv))

    def popen(self, node: str, argv: Argv, **options: Any) -> subprocess.Popen[Any]:
        session = self._sessions[node]
        session.call("clock")  # the command itself would wait for a silent machine without end
        mark = f"ROUTERLAB_COMMAND={secrets.token_hex(8)}"
        given = options.pop("env", None) or {}
        settings = [f"{key}={value}" for key, value in given.items() - os.environ.items()]
        flags = [f"--env={setting}" for setting in (*settings, mark)]
        inherits = not any(options.get(stream) for stream in ("stdin", "stdout"))
        if inherits and os.isatty(0) and os.isatty(1):
            flags.append("--tty")
        else:
            options["start_new_session"] = True  # or Ctrl-C would end it, and not the command
        line = self.command_line(node, argv, options.pop("cwd", None), flags)
        return relay.ContainerProcess(line, session, mark, **options)

    def sysctl(self, node: str, settings: Mapping[str, str]) -> None:
        for key, value in settings.items():
            try:
                self._sessions[node].call("write", str(system.sysctl_path(key)), value)
            except Refusal as refusal:
                remedy = "only a privileged container can set sysctls"
                raise LabError(f"cannot set {key} in {refusal}; {remedy}") from None

    def statistics(self, node: str, name: str) -> str:
        return str(self._sessions[node].call("read", f"/proc/net/{name}"))

    def netlink(self, node: str) -> relay.RelayedNetlink:
        return relay.RelayedNetlink(lambda: self._sessions[node])

    def probe_socket(self, node: str, family: int) -> sockets.socket:
        if self._local_pid(node) is None:
            return relay.RelayedSocket.open(self._sessions[node], family)
        return self.socket(node, family, sockets.SOCK_DGRAM, 0)

    def socket(self, node: str, family: int, kind: int, protocol: int) -> sockets.socket:
        with system.network_of(self.node_pid(node)):
            return sockets.socket(family, kind, protocol)

    def node_pid(self, node: str) -> int:
        if (pid := self._local_pid(node)) is None:
            is_local = self._containers[node].machine.connection == LOCAL
            why = "you are not root" if is_local and os.geteuid() else f"{node} is elsewhere"
            raise LabError(
                "traffic, captures and circuits need root on the containers' own machine, "
                f"and {why}"
            )
        return pid

    def control_socket(self, router: str) -> Path:
        return Path(f"/proc/{self.node_pid(router)}/root{SOCKET}")

    def _daemon_state(self, router: str) -> str:
        return str(self._sessions[router].call("daemon_state", PID_FILE))

    def _daemons(self, state: str) -> list[str]:
        State.read(self._directory)  # raises once the lab was left
        states = self.each(self._daemon_state, self._routers)
        return [router for router in self._routers if states[router] == state]

    def _local_pid(self, node: str) -> int | None:
        """A process of the container, if we can enter its network."""
        container, session = self._containers[node], self._sessions[node]
        if container.machine.connection != LOCAL or os.geteuid():
            return None
        if session not in self._pids:
            pid = int(container.machine.run("inspect", "--format={{.State.Pid}}", container.name))
            # The engine may be in a virtual machine, or be remote by its own settings.
            is_ours = session.call("identity") == _identity(pid)
            self._pids[session] = pid if is_ours else None
        return self._pids[session]


def _identity(pid: int) -> list[object]:
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text()
        return [boot, os.stat(f"/proc/{pid}/ns/net").st_ino]
    except OSError:
        return []
