"""The keeper's life: build the network, answer requests, and end with the lab's owner."""

import os
import resource
import select
import shutil
import signal
import socket
import sys
import threading
import traceback
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

import msgspec

from emulation.errors import LabError
from emulation.lab import system
from emulation.lab.faults import Journal
from emulation.lab.keeper import names
from emulation.lab.keeper.network import Network
from emulation.lab.keeper.requests import Descriptors, Requests
from emulation.lab.keeper.scrape import serve_metrics
from emulation.lab.keeper.supervisor import Supervisor
from emulation.lab.keeper.wire import Wire
from emulation.lab.manifest import Manifest
from emulation.lab.plan import LinkState, all_links, metrics_path, plan_sites
from emulation.lab.remote import receive

OPEN_FILES = 16384  # not the hard limit, since mnexec closes every possible descriptor in turn


class Keeper:
    def __init__(self, directory: Path, owner: int) -> None:
        self._directory = directory
        self._owned = True
        threading.Thread(target=self._watch, args=(owner,), daemon=True).start()
        signal.signal(signal.SIGTERM, lambda *_: self._end())

    def build(self, metrics: socket.socket) -> None:
        manifest = Manifest.read(self._directory)
        topology = manifest.network
        sites = plan_sites(topology, self._directory, manifest.seed)
        names.publish(sites.values(), manifest.ip_versions, self._directory)
        network = Network(topology, sites, manifest.pin_neighbors)
        states = [LinkState.as_built(link) for link in all_links(topology)]
        wire = Wire(network, states, manifest.seed, manifest.seeded_loss)
        journal = Journal()
        self._supervisor = Supervisor(network, manifest, sites, journal)
        self._requests = Requests(network, wire, self._supervisor, journal)
        serve_metrics(metrics, {metrics_path(name): network.pids[name] for name in sites})

    def serve(self, listener: socket.socket) -> NoReturn:
        signals, wakeup = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
        signal.signal(signal.SIGCHLD, lambda *_: None)
        signal.set_wakeup_fd(wakeup, warn_on_full_buffer=False)
        poller = select.poll()
        poller.register(signals, select.POLLIN)
        poller.register(listener, select.POLLIN)
        while True:
            ready = dict(poller.poll())
            if signals in ready:
                os.read(signals, 4096)
            if listener.fileno() not in ready:
                self._supervisor.reap()
                continue
            with listener.accept()[0] as connection, suppress(OSError, msgspec.DecodeError):
                connection.settimeout(5)
                (command, arguments), _ = receive(connection)
                self._supervisor.reap()
                self._answer(connection, command, arguments)

    def _answer(self, connection: socket.socket, command: str, arguments: list[Any]) -> None:
        result, error = None, None
        try:
            if command == "keeper_process":
                result = Descriptors([system.pidfd_open(os.getpid())])
            elif command == "disown":
                self._owned = False
            else:
                result = getattr(self._requests, command)(*arguments)
        except (LabError, OSError) as failure:
            error = str(failure)
        except Exception as failure:  # one bad request must not take the lab with it
            traceback.print_exc()
            error = f"the lab's background process failed: {failure!r}"
        descriptors = result if isinstance(result, Descriptors) else []
        try:
            data = msgspec.json.encode([error, result])
            socket.send_fds(connection, [data[:1]], descriptors)
            connection.sendall(data[1:])
        finally:
            for descriptor in descriptors:
                os.close(descriptor)

    def _watch(self, owner: int) -> None:
        system.has_ended(owner, timeout=None)
        if self._owned:
            self._end()

    def _end(self) -> NoReturn:
        # From process 1 this reaches just the lab, whose daemons might else write new files.
        with suppress(OSError):
            os.kill(-1, signal.SIGKILL)
        shutil.rmtree(self._directory, ignore_errors=True)
        os._exit(0)


def main(directory: str, *descriptors: str) -> None:
    if os.getpid() != 1:
        sys.exit("this program needs a PID namespace of its own; use routerlab up")
    owner, control, metrics, lock = map(int, descriptors)
    for descriptor in (owner, control, metrics, lock):
        os.set_inheritable(descriptor, False)
    keeper = Keeper(Path(directory), owner)
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(OPEN_FILES, most), most))
    try:
        keeper.build(socket.socket(fileno=metrics))
    except (LabError, OSError) as error:
        sys.exit(str(error))
    keeper.serve(socket.socket(fileno=control))


if __name__ == "__main__":
    main(*sys.argv[1:])
