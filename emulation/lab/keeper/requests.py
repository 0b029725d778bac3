"""What a `Lab` can ask of its keeper. Each public method is a request."""

import socket
import time
from typing import Any

import msgspec

from emulation.lab import system
from emulation.lab.faults import Fault, Journal
from emulation.lab.keeper.network import Network
from emulation.lab.keeper.supervisor import Supervisor
from emulation.lab.keeper.wire import Wire
from emulation.lab.plan import LinkChange, LinkState


class Descriptors(list[int]):
    """An answer that is handed over as open files."""


class Requests:
    def __init__(
        self, network: Network, wire: Wire, supervisor: Supervisor, journal: Journal
    ) -> None:
        self._journal = journal
        self._network = network
        self._wire = wire
        self._supervisor = supervisor

    def open_socket(self, router: str, family: int, kind: int, protocol: int) -> Descriptors:
        with system.network_of(self._network.pids[router]):
            return Descriptors([socket.socket(family, kind, protocol).detach()])

    def open_wire_netlink(self) -> Descriptors:
        sock = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
        return Descriptors([sock.detach()])

    def router_process(self, router: str) -> Descriptors:
        """Numbers of processes mean nothing outside the lab, but descriptors of them do."""
        return Descriptors([system.pidfd_open(self._network.pids[router])])

    def daemon_processes(self, router: str) -> Descriptors:
        return Descriptors([system.pidfd_open(pid) for pid in self._supervisor.pids[router]])

    def sysctl(self, router: str, settings: dict[str, str]) -> None:
        with system.network_of(self._network.pids[router]):
            system.write_sysctls(settings)

    def start_daemon(self, router: str) -> None:
        self._supervisor.start(router)

    def end_daemon(self, router: str, how: int) -> Descriptors:
        self._supervisor.end(router, how)
        return self.daemon_processes(router)

    def running(self) -> list[str]:
        return [name for name, pids in self._supervisor.pids.items() if pids]

    def crashes(self) -> dict[str, int]:
        return self._supervisor.crashes

    def link_states(self) -> list[LinkState]:
        return self._wire.states

    def change_links(self, changes: list[Any]) -> None:
        began, before = time.time(), list(self._wire.states)
        wanted = msgspec.convert(changes, list[LinkChange])
        states = {it.link: it.applied_to(before[it.link]) for it in wanted}
        self._wire.change(states)
        for index, state in states.items():
            if state != before[index]:
                self._journal.link(began, index, self._network.links[index], state)

    def faults(self, after: float) -> list[Fault]:
        return [fault for fault in self._journal.faults if fault.time > after]

    def wire_overruns(self) -> int:
        return self._wire.delay_lines.overruns()
