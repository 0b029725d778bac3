"""The daemon's life: start, control commands, reload, and the two ways of stopping."""

import asyncio
import contextlib
import gc
import resource
import signal
import socket
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from protocol import snapshot
from protocol.ids import dotted, labelled
from protocol.neighbors.warnings import cost_warnings
from protocol.wire.prefixes import unpack
from routerd import __version__
from routerd.config import effective, key_file
from routerd.config.loading import Setup, Source
from routerd.config.toml_files import suggest
from routerd.control import server, show_data, show_route
from routerd.control.drain import Drains
from routerd.control.history import HistoryRequests
from routerd.engine import Engine
from routerd.errors import DaemonError, InputError
from routerd.history import health
from routerd.history.events import Level
from routerd.host import privileges, redistribution, state_file
from routerd.kernel.sysctl import Sysctls
from routerd.logs import log
from routerd.metrics import exporter

SETTLING = 2.0  # seconds from the start until what an earlier run left is removed
UPKEEP = 30.0  # seconds between saves of the learned state, and between checks of the kernel
LEAVING = 0.5  # seconds, at most, for the neighbours to route around us
# Seconds for which a busy thread may keep the interpreter. The loop waits that long after each of
# its system calls, and a step makes dozens.
THREAD_TURN = 0.0002


def run(source: Source) -> None:
    setup = _load(source)
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))  # each interface takes two sockets
    sys.setswitchinterval(THREAD_TURN)
    privileges.restrict_children()
    with _only_daemon(setup.config.kernel.table):
        asyncio.run(Daemon(source, setup).run())


def _load(source: Source) -> Setup:
    setup = source.load()
    if not setup.config.interfaces:
        raise InputError("no interfaces: give --interface GLOB, or `interfaces` in the config")
    return setup


async def _until(is_done: Callable[[], bool], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while not is_done() and time.monotonic() < deadline:
        await asyncio.sleep(0.005)


@contextlib.contextmanager
def _only_daemon(table: int) -> Iterator[None]:
    """An abstract socket's name belongs to the network namespace, and dies with the process."""
    with socket.socket(socket.AF_UNIX) as lock:
        try:
            lock.bind(f"\0routerd/table/{table}")
        except OSError:
            problem = f"another routerd is already running in this namespace for table {table}"
            raise DaemonError(problem) from None
        yield


class Daemon:
    def __init__(self, source: Source, setup: Setup) -> None:
        self._source = source
        self._started = time.monotonic()
        self._stopping = asyncio.Event()
        self._restarting = False
        self._reloading = asyncio.Lock()
        self._saving = asyncio.Lock()
        self._tasks: set[asyncio.Task[None]] = set()
        self._metrics_problem = ""
        self._promise = 0.0
        self._exporter = exporter.Exporter(self._collect)
        self._setup = setup

    async def run(self) -> None:
        setup, loop = self._setup, asyncio.get_running_loop()
        config = setup.config
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, self._stop, False)
        loop.add_signal_handler(signal.SIGUSR1, self._stop, True)
        loop.add_signal_handler(signal.SIGHUP, self._on_hangup)
        with contextlib.ExitStack() as undo:
            self._control = server.ControlServer(Path(config.socket or server.default_path()))
            undo.callback(self._control.close)
            saved = state_file.load(self._state_path)
            originals = saved.sysctls if saved else None
            self._sysctls = Sysctls(setup.settings.router_id, config.kernel.sysctls, originals)
            undo.callback(lambda: None if self._restarting else self._sysctls.restore())
            self._engine = engine = Engine(setup, self._sysctls)
            await engine.open()
            undo.callback(lambda: engine.close(keep=self._restarting))
            engine.history.absences.add(saved.absences if saved else ())
            before = saved.router if saved else None
            inherited = engine.found_routes or bool(saved and saved.in_use)
            resumed = self._begin(before, inherited, saved.promise if saved else 0.0)
            self._drains = Drains(engine, self._save_learned)
            self._history = HistoryRequests(engine, self._notes, self._save_learned)
            await self._control.serve(
                {
                    "show": self._show,
                    "reload": self._reload,
                    "stop": self._stop_command,
                    **self._drains.handlers,
                    **self._history.handlers,
                    **engine.circuits.handlers,
                }
            )
            await self._serve_metrics()
            undo.callback(self._exporter.close)
            gc.freeze()  # a full collection over what was imported would delay a hello
            upkeep = asyncio.create_task(self._upkeep(before, resumed, inherited))
            await self._stopping.wait()
            async with self._saving:
                upkeep.cancel()
            await self._end()

    @property
    def _state_path(self) -> Path:
        """Without a state file there is still one for as long as we run or restart."""
        return Path(self._setup.config.state_file or f"{self._control.path}.state")

    def _begin(self, saved: snapshot.Snapshot | None, inherited: bool, promise: float) -> bool:
        """Tells whether it resumed the sessions of a planned restart.

        `inherited`: neighbours may still forward here on the word of an earlier run, which
        asked them to wait for `promise` seconds.
        """
        settings = self._setup.settings
        self._engine.history.events.add(
            "start",
            Level.NOTICE,
            f"routerd {__version__} is router {labelled(settings.router_id, settings.name)}, "
            f"running {settings.learner.name}; control socket {self._control.path}",
        )
        for text in self._key_warnings():
            log.warning("%s", text)
        session = saved.session if saved and saved.router_id == settings.router_id else None
        if saved and session:
            saved.session = None
            # Before use: resuming twice would reopen old datagrams to replay.
            self._promise = snapshot.PAUSE
            self._save(saved)
            saved.session = session
        with self._engine.acting() as router:
            router.drain(saved.drained if saved else ())
            if saved and session:
                snapshot.resume(router, saved)
            elif inherited:
                router.recover(self._engine.forwarding.former_neighbors(), promise)
            if seconds := router.routes.barred_for():
                log.info("%s", _barred_text(seconds))
            self._engine.announce()
        self._note_promise()
        return bool(session)

    def _note_promise(self) -> None:
        """For the state file, which another thread writes."""
        router = self._engine.router
        self._promise = max(router.neighbors.longest_promise, router.routes.barred_for())

    async def _upkeep(
        self, saved: snapshot.Snapshot | None, resumed: bool, inherited: bool
    ) -> None:
        engine = self._engine
        if not resumed:  # an early crash must not lose the sysctls' old values
            async with self._saving:
                await asyncio.to_thread(self._save, saved)
        recovering = inherited and not resumed
        await asyncio.sleep(max(SETTLING, (engine.router.neighbors.patience + 1) * recovering))
        while engine.router.routes.barred_for():  # slow timers elsewhere prolong the recovery
            await asyncio.sleep(SETTLING)
        if saved and not resumed:
            with engine.acting() as router:
                snapshot.relearn(router, saved)
                router.circuits.restore_learned(saved.circuits)
        engine.forwarding.fib.sweep()
        engine.circuits.sweep()
        engine.inspector.endpoints.sweep()
        while True:
            await self._save_learned()
            await asyncio.sleep(UPKEEP)
            engine.check()
            if self._metrics_problem:
                await self._serve_metrics()

    async def _save_learned(self) -> None:
        learned = snapshot.learned(self._engine.router) if self._setup.config.state_file else None
        self._note_promise()
        async with self._saving:
            await asyncio.to_thread(self._save, learned)

    async def _end(self) -> None:
        engine = self._engine
        if self._restarting:
            log.info("pausing for a restart: neighbours wait up to %.0f s", snapshot.PAUSE)
            with engine.acting() as router:
                snapshot.announce_pause(router)
            await _until(lambda: snapshot.pause_is_known(router), snapshot.NOTICE)
            with engine.acting():
                paused = snapshot.pause(router)
            self._restarting = self._save(paused)
            if not self._restarting:  # no successor can take over, so nobody must wait for one
                with engine.acting():
                    router.stop()
            return
        log.info("stopping")
        learned = snapshot.learned(engine.router)
        with engine.acting() as router:
            router.leave()
        await _until(lambda: router.routes.is_unused, LEAVING)
        with engine.acting():
            in_use = not router.routes.is_unused or bool(router.routes.barred_for())
            self._note_promise()
            router.stop()
        self._sysctls.restore()
        if self._setup.config.state_file:
            self._save(learned, in_use)
        elif in_use:
            self._save(None)
        elif self._state_path.is_file():
            self._state_path.unlink()

    def _save(self, router: snapshot.Snapshot | None, in_use: bool = True) -> bool:
        try:
            sysctls, absences = dict(self._sysctls.saved), self._engine.history.absences.all()
            promise = self._promise * in_use
            state_file.save(self._state_path, sysctls, router, in_use, promise, absences)
        except OSError as error:
            log.warning("cannot save the state in %s: %s", self._state_path, error.strerror)
            return False
        return True

    async def _serve_metrics(self) -> None:
        """Routing matters more than metrics, so a port in use is only a warning."""
        try:
            await self._exporter.serve(exporter.bind(self._setup.config.metrics))
            self._metrics_problem = ""
        except DaemonError as error:
            if str(error) != self._metrics_problem:
                log.warning("%s; routing goes on without metrics", error)
            self._metrics_problem = str(error)

    def _collect(self) -> list[Any]:
        from routerd.metrics import (
            families,  # a daemon that nobody scrapes is spared prometheus_client
        )

        engine = self._engine
        return [
            *families.collect(engine.router, engine.forwarding),
            *families.checks(engine.gateways.show()),
            *families.health(engine.router, health.absent(engine), health.problems(engine)),
            *engine.circuits.collect(),
        ]

    # Commands

    def _stop(self, restart: bool) -> None:
        if not self._stopping.is_set():
            self._restarting = restart
            self._stopping.set()

    async def _stop_command(self, restart: bool = False) -> None:
        asyncio.get_running_loop().call_later(0.01, self._stop, bool(restart))  # answer first

    def _on_hangup(self) -> None:
        async def reload() -> None:
            with contextlib.suppress(InputError, DaemonError):  # logged already
                await self._reload()

        task = asyncio.create_task(reload())
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _reload(self) -> None:
        async with self._reloading:
            old = self._setup.config
            try:
                setup = await asyncio.to_thread(_load, self._source)
                for key in ("router_id", "socket", "kernel"):
                    if getattr(setup.config, key) != getattr(old, key):
                        raise InputError(f"{self._source.path}: {key}: cannot change while running")
                routes = await asyncio.to_thread(redistribution.redistributed, setup)
                moved = setup.config.metrics != old.metrics
                learner = self._engine.prepare(setup)
                if moved:
                    self._exporter.close()  # the new address may overlap the old
                listener = exporter.bind(setup.config.metrics) if moved else None
            except (InputError, DaemonError) as error:
                if not self._exporter.is_serving:
                    await self._serve_metrics()
                text = f"reload refused, and the old config stays: {error}"
                self._engine.history.events.add("reload", Level.WARNING, text, changed=[])
                raise
            keys = old.__struct_fields__
            changed = [key for key in keys if getattr(setup.config, key) != getattr(old, key)]
            text = f"reloaded the config, which changes {', '.join(changed) or 'no setting'}"
            self._engine.history.events.add("reload", Level.NOTICE, text, changed=changed)
            self._setup = setup
            self._engine.configure(setup, routes, learner)
            if self._engine.router.neighbors.patience > self._promise:
                await self._save_learned()  # a successor must know of the slower timers
            if moved:
                self._metrics_problem = ""
                await self._exporter.serve(listener)
            elif self._metrics_problem:
                await self._serve_metrics()

    async def _show(self, what: object, address: object = None) -> Any:
        engine, what = self._engine, str(what).replace("neighbour", "neighbor")
        router, links = engine.router, engine.monitor.links.values()
        if what == "routes":
            return await show_route.routes(router, engine.inspector)
        if what == "route":
            return await show_route.route(router, engine.inspector, address)
        if what == "config":
            return await asyncio.to_thread(effective.as_data, self._setup)
        if what == "status":
            return await self._status()
        if what == "events":
            return await self._history.events()
        makers: dict[str, Callable[[], Any]] = {
            "neighbors": lambda: show_data.neighbors(router),
            "lost": self._history.lost,
            "interfaces": lambda: show_data.interfaces(router, engine.interfaces, links),
            "learner": lambda: show_data.learner(router),
            "circuits": self._engine.circuits.show,
            "checks": engine.gateways.show,
            "skipped": lambda: show_data.skipped(engine.skipped),
        }
        if what not in makers:
            known = ["routes", "config", "status", "events", *makers]
            raise InputError(f"cannot show {what!r}{suggest(what, known)}")
        return makers[what]()

    async def _status(self) -> dict[str, Any]:
        own = list(self._engine.router.prefixes.own)
        announced = await asyncio.to_thread(lambda: [str(unpack(prefix)) for prefix in own])
        engine, settings = self._engine, self._setup.settings
        router, counters = engine.router, engine.router.context.counters
        return {
            "router_id": dotted(router.id),
            "name": settings.name,
            "algorithm": settings.learner.name,
            "version": __version__,
            "uptime": time.monotonic() - self._started,
            "authenticated": bool(settings.keys),
            "loop_guard": settings.loop_guard,
            "interfaces": sorted(router.neighbors.interfaces),
            "announced": announced,
            "neighbors": len(router.ports),
            "destinations": len(router.destinations),
            "prefixes": len(router.prefixes.chosen),
            "kernel_writes": engine.forwarding.fib.writes,
            "late_timers": counters.late_timers,
            "control_bytes_sent": counters.sent_bytes,
            "dropped": dict(counters.dropped),
            "warnings": [*self._notes(), *self._history.warnings()],
        }

    def _notes(self) -> list[str]:
        """The warnings of `show status` that are not problems of health."""
        engine, router = self._engine, self._engine.router
        warnings = [*self._key_warnings(), *engine.warnings, *router.sessions.foreign_learners()]
        warnings += cost_warnings(
            router.neighbors.by_port.values(), router.learner.name, router.learner.uses_cost
        )
        warnings += self._drains.warnings()
        if seconds := router.routes.barred_for():
            warnings.append(_barred_text(seconds))
        return [*warnings, *filter(None, [self._metrics_problem])]

    def _key_warnings(self) -> list[str]:
        path = self._setup.config.key_file
        if not path:
            return ["no key file: neighbours are not authenticated, so any host can pose as one"]
        if key_file.is_exposed(Path(path)):
            return [f"other users can read or change {path}: chmod 600 it"]
        return []


def _barred_text(seconds: float) -> str:
    return (
        f"no new routes for about {seconds:.1f} s more, or until all former neighbours answer: "
        "one that is silent may still forward to this router, so a new route could loop"
    )
