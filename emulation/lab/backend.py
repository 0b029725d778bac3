"""All that differs between a Mininet lab and an attached lab of containers.

`Lab` checks names and values before it calls a backend. What a backend cannot do, it refuses with
a `LabError` that gives the reason.
"""

import socket
import subprocess
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

from emulation.lab.faults import Fault
from emulation.lab.plan import LinkChange, LinkState
from emulation.lab.process import Argv
from emulation.lab.readings import Netlink
from routerd.client import Client

T = TypeVar("T")

WIRE = "the wire"  # where hidden links have their shapers, by a name that no router can have


class Backend(ABC):
    """Safe to share between threads. A node is a router, a host or a switch."""

    interfaces: Sequence[str] = ()  # of each of `plan.all_ends`, if not as planned
    runs_routerd: bool

    @abstractmethod
    def close(self) -> None:
        """Let go of the lab, which stays up."""

    @abstractmethod
    def down(self) -> None:
        """Remove what routerlab made, and nothing else."""

    def each(self, work: Callable[[str], T], nodes: Iterable[str]) -> dict[str, T]:
        """Do the same for many nodes: side by side, where that saves time."""
        return {node: work(node) for node in nodes}

    # Links

    @abstractmethod
    def link_states(self) -> list[LinkState]:
        """Of each of `plan.all_links`."""

    @abstractmethod
    def change_links(self, changes: Sequence[LinkChange]) -> None:
        """Whole or not at all."""

    def delay_obstacle(self, node: str) -> str | None:
        return None

    @abstractmethod
    def faults(self, after: float) -> list[Fault]: ...

    @abstractmethod
    def wire_overruns(self) -> int: ...

    # Daemons

    @abstractmethod
    def start_daemon(self, router: str) -> None: ...

    @abstractmethod
    def end_daemon(self, router: str, how: int, patience: float) -> bool:
        """Send it a signal. Returns whether it has ended in time."""

    @abstractmethod
    def running(self) -> set[str]: ...

    @abstractmethod
    def crashes(self) -> Mapping[str, int | None]:
        """With their exit codes, where known. A signal's is negative."""

    @abstractmethod
    def log(self, router: str) -> str: ...

    @abstractmethod
    def client(self, router: str) -> Client: ...

    @abstractmethod
    def describe(self, router: str) -> dict[str, Any]:
        """For `status`: at least `pid`, `log` and `metrics`."""

    # Inside a node

    @abstractmethod
    def command_line(self, node: str, argv: Argv, cwd: object) -> list[str]: ...

    @abstractmethod
    def popen(self, node: str, argv: Argv, **options: Any) -> subprocess.Popen[Any]: ...

    @abstractmethod
    def sysctl(self, node: str, settings: Mapping[str, str]) -> None: ...

    @abstractmethod
    def statistics(self, node: str, name: str) -> str:
        """A file of its /proc/net."""

    @abstractmethod
    def netlink(self, node: str) -> Netlink:
        """Also of the `WIRE`, if the lab has hidden links."""

    @abstractmethod
    def probe_socket(self, node: str, family: int) -> socket.socket: ...

    # What needs the node to be on this machine

    @abstractmethod
    def socket(self, node: str, family: int, kind: int, protocol: int) -> socket.socket: ...

    @abstractmethod
    def node_pid(self, node: str) -> int: ...

    @abstractmethod
    def control_socket(self, router: str) -> Path: ...
