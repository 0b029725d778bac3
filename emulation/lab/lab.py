"""`Lab`: its life, its faults, and whether it delivers."""

import secrets
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Container, Mapping, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from types import TracebackType
from typing import Any, Self

import msgspec

from emulation.errors import InputError, LabError
from emulation.lab import launch, manifest, reach
from emulation.lab.containers import attachment
from emulation.lab.containers.relay import RELAY_DELAY, RelayedSocket
from emulation.lab.daemons import Daemon, Routerd
from emulation.lab.faults import Fault
from emulation.lab.keeper_backend import KeeperBackend
from emulation.lab.plan import LinkChange, LinkState
from emulation.lab.reach import Pair
from emulation.lab.routers import Routers
from emulation.topology import Link, Topology, load

STOP_TIMEOUT = 15.0  # after which a daemon that was asked to end is killed
_KERNEL_STATE = "ip address; ip route; ip -6 route; ip nexthop; ip rule; ip neighbor; tc -s qdisc"


class Lab(Routers):
    """A network of real routers. It ends at `close`, with its `with` block, or with this process.

    `algorithm`, `config` and `overrides` are short for `daemon=Routerd(...)`. Faults on a link
    apply to all links between the two routers, unless `link` gives the index of one.

    A `seed` other than 0 fixes which frames a lossy link drops. That takes a relay in user space,
    which `kernel_loss` avoids.
    """

    _keeper: subprocess.Popen[bytes] | None = None  # only in the lab's owner
    _is_temporary = False  # an attachment that this object made
    warnings: Sequence[str] = ()  # of `attach_export`

    def __init__(
        self,
        topology: Topology | str | Path,
        algorithm: str | None = None,
        config: Mapping[str, Any] | None = None,
        *,
        overrides: Mapping[str, Mapping[str, Any]] | None = None,
        daemon: Daemon | None = None,
        name: str | None = None,
        seed: int = 0,
        start: bool = True,
        kernel_loss: bool = False,
    ) -> None:
        if daemon is not None and (algorithm or config or overrides):
            raise InputError("give either a daemon, or an algorithm and config for routerd")
        topology = topology if isinstance(topology, Topology) else load(topology)
        daemon = daemon or Routerd(algorithm, config, overrides)
        if isinstance(daemon, Routerd) and (unknown := set(daemon.overrides) - {*topology.routers}):
            raise InputError(f"overrides name {min(unknown)!r}, which is not a router")
        name = f"lab-{secrets.token_hex(3)}" if name is None else name
        directory, self._keeper = launch.launch(
            name, topology, daemon, seed, bool(seed) and not kernel_loss
        )
        super().__init__(directory)
        try:
            for router in self.routers if start else ():
                self.start(router)
        except BaseException:
            self.close()
            raise

    @classmethod
    def attach(cls, name: str | None = None) -> Self:
        """Join a running lab: by default the one named `default`, or the only one. It stays up."""
        lab = cls.__new__(cls)
        Routers.__init__(lab, manifest.find(name))
        return lab

    @classmethod
    def attach_export(
        cls,
        folder: str | Path,
        name: str | None = None,
        *,
        engine: str | None = None,
        connections: Mapping[str, str] | None = None,
    ) -> Self:
        """Join the running containers of an export, as a lab with this name.

        `engine` is docker or podman, and `connections` says how it reaches each machine. The
        attachment lasts until `close`, or after `detach` until `down`. The containers outlive it.
        """
        name = f"lab-{secrets.token_hex(3)}" if name is None else name
        notes = attachment.attach(Path(folder), name, engine, connections or {})
        lab = cls.attach(name)
        lab.warnings, lab._is_temporary = notes, True
        return lab

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        try:
            if self._keeper and isinstance(error, Exception) and not isinstance(error, InputError):
                with suppress(LabError, OSError):
                    _mention(error, f"the lab's logs are kept in {self.save_diagnostics()}")
        finally:
            self.close()

    def close(self) -> None:
        """End the lab if we own it, and else only let go of it."""
        if self._keeper is not None or self._is_temporary:
            self.down()
        self._let_go()

    def detach(self) -> None:
        """Leave the lab running after this object and this process, until someone calls `down`."""
        if isinstance(self._backend, KeeperBackend):
            self._backend.disown()
        self._keeper, self._is_temporary = None, False

    def down(self) -> None:
        """End the lab, whoever owns it. A lab of containers is only forgotten, and runs on."""
        self._let_go()
        self._backend.down()
        self._is_temporary = False
        if self._keeper is not None:
            self._keeper.kill()
            self._keeper.wait()
            self._keeper = None

    def save_diagnostics(self, directory: Path | None = None) -> Path:
        """Write each router's log, config and kernel state to a directory, and return it."""
        directory = directory or Path(tempfile.mkdtemp(prefix=f"routerlab-{self.name}-"))
        directory.mkdir(parents=True, exist_ok=True)
        if not self.has_containers:
            shutil.copy(self.directory / manifest.KEEPER_LOG, directory / "keeper.txt")

        def save(name: str) -> None:
            site = self.sites[name]
            (directory / f"{name}.log").write_text(self.log(name), encoding="utf-8")
            if site.config.exists():
                shutil.copy(site.config, directory / f"{name}.toml")
            try:
                state = self.exec(name, ["sh", "-c", _KERNEL_STATE]).stdout
            except LabError as error:  # the log of a router that is gone matters most
                state = f"{error}\n"
            (directory / f"{name}.kernel.txt").write_text(state, encoding="utf-8")

        self._backend.each(save, self.routers)
        return directory

    # Links

    def built_link(self, index: int) -> Link:
        """As it is without faults. Access links follow the topology's."""
        return self._links[index]

    def link_states(self, access: bool = False) -> list[LinkState]:
        """Of the topology's links, and with `access` then of each host's link too."""
        states = self._backend.link_states()
        return states if access else states[: len(self.topology.links)]

    def links_between(self, a: str, b: str, link: int | None = None) -> list[int]:
        ends = {self._node(a), self._node(b)}
        indexes = [index for index, it in enumerate(self._links) if {it.a, it.b} == ends]
        if not indexes:
            near = {name for it in self._links if a in (it.a, it.b) for name in (it.a, it.b)}
            peers = ", ".join(sorted(near - {a}))
            raise InputError(f"no link joins {a} and {b}; {a} is linked to: {peers or 'nothing'}")
        if link is not None and link not in indexes:
            raise InputError(f"link {link} does not join {a} and {b}; these do: {indexes}")
        return indexes if link is None else [link]

    def link_down(self, a: str, b: str, link: int | None = None) -> None:
        """Cut the cable: both ends lose carrier."""
        self._change({index: {"up": False} for index in self.links_between(a, b, link)})

    def link_up(self, a: str, b: str, link: int | None = None) -> None:
        """Undo every fault of the link."""
        built = {index: self._links[index] for index in self.links_between(a, b, link)}
        self._change(
            {index: msgspec.structs.asdict(LinkState.as_built(it)) for index, it in built.items()}
        )

    def blackhole(self, a: str, b: str, both: bool = True, link: int | None = None) -> None:
        """Lose every packet from `a` to `b`, and back unless `both` is false. Carrier stays."""
        states, changes = self.link_states(access=True), {}
        for index in self.links_between(a, b, link):
            forward = self._links[index].a == a
            there, back = states[index].blackholed
            changes[index] = {"blackholed": (there or both or forward, back or both or not forward)}
        self._change(changes)

    def degrade(
        self,
        a: str,
        b: str,
        rate: float | None = None,
        loss: float | None = None,
        delay: float | None = None,
        link: int | None = None,
        *,
        drop_over: int | None = None,
        both: bool = True,
    ) -> None:
        """Set any of bit/s, the chance of loss (0 to 1), one-way seconds, and the bytes of the
        longest frame that passes: from `a` to `b`, and back unless `both` is false."""
        launch.check_link(rate, delay, loss, drop_over)
        given = {"rate": rate, "loss": loss, "delay": delay}
        fields = {key: float(value) for key, value in given.items() if value is not None}
        if drop_over is not None:
            fields["drop_over"] = int(drop_over)
        if not fields:
            raise InputError("say what to degrade: rate, loss, delay, or the size to drop over")
        changes = [
            LinkChange(index, fields, [0, 1] if both else [int(self._links[index].a != a)])
            for index in self.links_between(a, b, link)
        ]
        self._backend.change_links(changes)

    def delay_obstacle(self, name: str) -> str | None:
        """Why what this router or host sends cannot be delayed, if it cannot."""
        return self._backend.delay_obstacle(self._node(name))

    def faults(self, after: float = 0.0) -> list[Fault]:
        """What anyone has done to the links and daemons since a time on `time.time`'s clock."""
        return self._backend.faults(after)

    def wire_overruns(self) -> int:
        """Packets lost on delayed links because the machine did not keep up."""
        return self._backend.wire_overruns()

    def _change(self, changes: Mapping[int, dict[str, Any]]) -> None:
        self._backend.change_links([LinkChange(*change) for change in changes.items()])

    # Daemons

    def start(self, name: str) -> None:
        self._backend.start_daemon(self._site(name).name)

    def stop(self, name: str) -> None:
        """End the daemon in good order, and wait for that."""
        self._end_daemon(name, signal.SIGTERM)

    def kill(self, name: str) -> None:
        """`kill -9` the daemon. The router's kernel goes on with the routes it has."""
        self._end_daemon(name, signal.SIGKILL)

    def restart(self, name: str) -> None:
        """Start the daemon; if it is running, end it first as for a planned restart."""
        self._end_daemon(name, self._manifest.restart_signal)
        self.start(name)

    def running(self) -> set[str]:
        return self._backend.running()

    def crashes(self) -> dict[str, str]:
        """Daemons that ended unasked or with an error, and were not started since."""
        return {
            name: self._last_words(name, code) for name, code in self._backend.crashes().items()
        }

    def _last_words(self, name: str, code: int | None) -> str:
        how = "has ended"
        if code is not None:
            how = f"exited with code {code}" if code >= 0 else f"was ended by signal {-code}"
        return ": ".join([how, *self.log(name).strip().splitlines()[-1:]])

    def _end_daemon(self, name: str, how: int) -> None:
        ended = self._backend.end_daemon(self._site(name).name, how, STOP_TIMEOUT)
        if not ended and how != signal.SIGKILL:
            self.kill(name)

    # Delivery

    def unreachable_pairs(self, version: int = 4, pairs: Sequence[Pair] = ()) -> list[Pair]:
        """The pairs, by default of all routers, for which none of three datagrams arrived."""
        return sorted(self._undelivered(pairs or reach.all_pairs(self.routers), version, tries=3))

    def wait_until_routed(self, timeout: float = 60.0) -> None:
        """Wait until packets flow wherever live links and daemons join routers and hosts.

        Of over 2,500 pairs, 250 must deliver a packet, and the others have a route in the kernel.
        """
        deadline = time.monotonic() + timeout
        states = self.link_states(access=True)
        running = self.running()
        pairs = reach.connected_pairs(self.topology, self.link_states(), running)
        attached = {
            lan.host: lan.router
            for lan in self.lans.values()
            if lan.router in running and states[lan.link].carries
        }
        pairs += reach.host_pairs(pairs, attached)
        self._raise_for_crash()
        for version in self._manifest.ip_versions:
            missing, by_route = reach.beyond_sample(pairs)
            send = partial(self._undelivered, version=version, tries=1, by_route=by_route)
            while missing := reach.first_missing(send, missing):
                self._raise_for_crash()
                if time.monotonic() > deadline and (missing := send(missing)):
                    raise LabError(
                        f"after {timeout:g} s, {len(missing)} of {len(pairs)} pairs do not deliver "
                        f"over IPv{version}, such as {missing[0][0]} to {missing[0][1]}"
                    )

    def _raise_for_crash(self) -> None:
        for name, code in self._backend.crashes().items():
            kind = InputError if code == 2 else LabError
            raise kind(f"the daemon of {name} {self._last_words(name, code)}")

    def _undelivered(
        self, pairs: Sequence[Pair], version: int, tries: int, by_route: Container[Pair] = ()
    ) -> list[Pair]:
        family = socket.AF_INET if version == 4 else socket.AF_INET6
        delays = [max(way.delay for way in state.directions) for state in self.link_states(True)]
        delays.sort(reverse=True)
        hops = len(self.topology.nodes) - 1 + min(len(self.hosts), 2)
        patience = 0.2 + sum(delays[:hops])  # enough for the slowest path
        with ExitStack() as stack:
            names = sorted({name for pair in pairs for name in pair})

            def bound(name: str) -> socket.socket:
                opened = stack.enter_context(self.probe_socket(name, family))
                opened.bind((self.address(name, version), 0))
                return opened

            sockets = self._backend.each(bound, names)
            relayed = [it for it in sockets.values() if isinstance(it, RelayedSocket)]
            if relayed:
                patience, by_route = patience + RELAY_DELAY, ()
            missing = reach.undelivered(sockets, pairs, patience, tries, by_route)
            for each in relayed if missing else ():
                each.check()
            return missing


def _mention(error: Exception, note: str) -> None:
    if isinstance(error, LabError):  # printed as one line, without notes
        error.args = (f"{error} ({note})",)
    else:
        error.add_note(note)
