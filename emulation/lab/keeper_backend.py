"""The backend of a Mininet lab, which passes most of its work on to the lab's keeper."""

import os
import signal
import socket as sockets
import subprocess
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec

from emulation.lab import remote, system
from emulation.lab.backend import WIRE, Backend
from emulation.lab.faults import Fault
from emulation.lab.manifest import Manifest
from emulation.lab.plan import LinkChange, LinkState, metrics_path, plan_sites
from emulation.lab.process import Argv, RouterProcess, entering
from routerd.client import Client

DOWN_TIMEOUT = 15.0


class KeeperBackend(Backend):
    def __init__(self, directory: Path, manifest: Manifest) -> None:
        self._directory = directory
        self._manifest = manifest
        self._sites = plan_sites(manifest.network, directory, manifest.seed)
        self._node_pids: dict[str, int] = {}
        # In any router. Only routerd has a config of this name.
        self.runs_routerd = any(site.config.exists() for site in self._sites.values())

    def close(self) -> None:
        self._node_pids.clear()

    def down(self) -> None:
        with suppress(remote.LabGone):
            (keeper,) = self._call("keeper_process")
            system.pidfd_send_signal(keeper, signal.SIGTERM)
            system.has_ended(keeper, DOWN_TIMEOUT)
            os.close(keeper)

    def disown(self) -> None:
        self._call("disown")

    def link_states(self) -> list[LinkState]:
        return msgspec.convert(self._call("link_states"), list[LinkState])

    def change_links(self, changes: Sequence[LinkChange]) -> None:
        self._call("change_links", changes)

    def faults(self, after: float) -> list[Fault]:
        return msgspec.convert(self._call("faults", after), list[Fault])

    def wire_overruns(self) -> int:
        return int(self._call("wire_overruns"))

    def start_daemon(self, router: str) -> None:
        self._call("start_daemon", router)

    def end_daemon(self, router: str, how: int, patience: float) -> bool:
        ended = True
        for process in self._call("end_daemon", router, how):
            ended = ended and system.has_ended(process, patience)
            os.close(process)
        return ended

    def running(self) -> set[str]:
        return set(self._call("running"))

    def crashes(self) -> Mapping[str, int]:
        return dict(self._call("crashes"))

    def log(self, router: str) -> str:
        return self._sites[router].log.read_text(errors="replace")

    def client(self, router: str) -> Client:
        return Client(self.control_socket(router))

    def describe(self, router: str) -> dict[str, Any]:
        return {
            "pid": next(iter(self.daemon_pids(router)), None),
            "log": str(self._sites[router].log),
            "metrics": self.metrics_url(router),
        }

    def metrics_url(self, router: str) -> str:
        return f"http://127.0.0.1:{self._manifest.metrics_port}{metrics_path(router)}"

    def daemon_pids(self, router: str) -> list[int]:
        return self._pids("daemon_processes", router)

    def command_line(self, node: str, argv: Argv, cwd: object) -> list[str]:
        return entering(self.node_pid(node), self._manifest.user_namespace, argv, cwd)

    def popen(self, node: str, argv: Argv, **options: Any) -> subprocess.Popen[Any]:
        return RouterProcess(self.command_line(node, argv, options.pop("cwd", None)), **options)

    def sysctl(self, node: str, settings: Mapping[str, str]) -> None:
        self._call("sysctl", node, settings)

    def statistics(self, node: str, name: str) -> str:
        return Path(f"/proc/{self.node_pid(node)}/net/{name}").read_text()

    def netlink(self, node: str) -> sockets.socket:
        if node == WIRE:
            return sockets.socket(fileno=self._call("open_wire_netlink")[0])
        return self.socket(node, sockets.AF_NETLINK, sockets.SOCK_RAW, sockets.NETLINK_ROUTE)

    def probe_socket(self, node: str, family: int) -> sockets.socket:
        return self.socket(node, family, sockets.SOCK_DGRAM, 0)

    def socket(self, node: str, family: int, kind: int, protocol: int) -> sockets.socket:
        (descriptor,) = self._call("open_socket", node, family, kind, protocol)
        return sockets.socket(family, kind, protocol, descriptor)

    def node_pid(self, node: str) -> int:
        if node not in self._node_pids:
            (self._node_pids[node],) = self._pids("router_process", node)
        return self._node_pids[node]

    def control_socket(self, router: str) -> Path:
        return self._sites[router].socket

    def _call(self, command: str, *arguments: object) -> Any:
        return remote.call(self._directory, command, *arguments)

    def _pids(self, request: str, name: str) -> list[int]:
        pids = []
        for descriptor in self._call(request, name):
            pids.append(system.pid_of(descriptor))
            os.close(descriptor)
        return [pid for pid in pids if pid > 0]
