"""Joins a router's circuits to the kernel and to the control socket."""

import asyncio
import logging
import math
from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import AbstractContextManager
from functools import partial
from ipaddress import ip_address
from typing import Any

from protocol.circuits.manager import Circuits
from protocol.circuits.model import Changed, Circuit, Full, Hop, Reason, Remove, State
from protocol.units import Rate
from routerd.circuits import arguments, report
from routerd.circuits.dataplane import DataPlane, Problem
from routerd.circuits.forwarding import Forwarding
from routerd.circuits.graft import Unsupported
from routerd.circuits.worker import Worker
from routerd.errors import DaemonError
from routerd.history.events import Level
from routerd.history.recorder import Recorder
from routerd.kernel.links import Link

log = logging.getLogger("routerd")

CHECK_INTERVAL = 10.0  # between comparisons with the kernel that no event has asked for
CHECK_DELAY = 0.2  # from a sign of damage, so that a burst of them costs one comparison


class CircuitService:
    def __init__(
        self,
        circuits: Circuits,
        links: Mapping[int, Link],
        table: int,
        act: Callable[[], AbstractContextManager[object]],
        history: Recorder,
    ) -> None:
        self._events, self._names = history.events, history.names
        self._circuits = circuits
        self._links = links
        self._act = act
        self._plane = DataPlane(table)
        self._worker = Worker()
        self._swept = self._comparison_queued = self._closed = False
        self._hops: dict[int, Hop] = {}  # by slot
        self._verdicts: list[tuple[Hop, bool]] = []
        self._waiting: dict[Circuit, asyncio.Future[None]] = {}
        self._check: asyncio.TimerHandle | None = None
        self._last_problem = ""
        self._statistics = report.Statistics()
        self.handlers: dict[str, Callable[..., Awaitable[Any]]] = {
            "reserve": self._reserve,
            "release": self._release,
            "renew": self._renew,
        }
        circuits.enforce()

    def flush(self) -> None:
        """Carry out the effects of the last step."""
        if not self._circuits.effects or self._closed:
            return
        effects, self._circuits.effects = self._circuits.effects, []
        for effect in effects:
            if isinstance(effect, Changed):
                self._worker.add(partial(self._announce, effect))
            elif isinstance(effect, Full):
                limit = self._circuits.settings.limit
                log.warning("refused a circuit: circuits.limit is %d", limit)
            elif isinstance(effect, Remove):
                self._worker.add(partial(self._remove, effect.slot))
            elif effect.hop.established:
                self._worker.add(partial(self._adopt, effect.hop))
            else:
                if not self._swept:
                    self._queue_comparison()
                self._worker.add(partial(self._install, effect.hop))
        self._worker.run()

    def sweep(self) -> None:
        """Adopt what the kernel has for resumed circuits, and remove the rest of ours."""
        self.flush()
        self._start_comparison()

    def reconcile(self) -> None:
        """Something in the kernel may have been damaged."""
        if self._plane.circuits:
            self._check_within(CHECK_DELAY)

    def close(self, keep: bool) -> None:
        """With `keep`, the kernel goes on carrying the circuits for the next daemon to adopt."""
        if self._closed:
            return
        self._closed = True
        self._worker.stop(finish=keep)
        if self._check:
            self._check.cancel()
        for future in self._waiting.values():
            if not future.done():
                future.set_exception(DaemonError("the daemon is stopping"))
        if not keep:
            self._plane.clear()
        self._plane.close()

    def show(self) -> dict[str, Any]:
        return report.show(self._circuits, self._names)

    def collect(self) -> Iterator[Any]:
        return report.metrics(self._circuits, self._statistics)

    async def _reserve(self, **given: object) -> dict[str, Any]:
        request = arguments.reservation(given)
        if self._closed:
            raise DaemonError("the daemon is stopping")
        future = asyncio.get_running_loop().create_future()
        with self._act():
            circuit = self._circuits.request(*request)
            self._waiting[circuit] = future
        try:
            await future
        except asyncio.CancelledError:  # the client is gone, and would never learn the id
            if not self._closed:
                with self._act():
                    self._circuits.release(circuit.id)
            raise
        finally:
            del self._waiting[circuit]
        if circuit.failure and circuit.state is State.REFUSED:
            refusal = report.refusal(circuit.failure, self._names)
            if circuit.failure == (Reason.KERNEL, self._circuits.node.id):
                refusal["cause"] = f"router {refusal['router']} {self._last_problem}"
            return refusal
        if circuit.state is State.RELEASED:
            raise DaemonError("the circuit was released before it came up")
        return report.own_circuit(self._circuits, circuit, self._names)

    async def _release(self, **given: object) -> dict[str, Any]:
        circuit_id, _ = arguments.existing(given)
        with self._act():
            known = self._circuits.release(circuit_id)
        await self._worker.caught_up()  # so that the caller finds this router's kernel clean
        return _acknowledge(circuit_id, known)

    async def _renew(self, **given: object) -> dict[str, Any]:
        circuit_id, lease = arguments.existing(given, "lease")
        with self._act():
            known = self._circuits.renew(circuit_id, lease)
        return _acknowledge(circuit_id, known)

    def _install(self, hop: Hop) -> None:
        self._hops[hop.slot] = hop
        try:
            self._plane.add(self._forwarding(hop))
        except (OSError, Unsupported) as problem:
            self._give_up(hop.slot, problem)
        else:
            self._answer(hop, True)
            self._check_within(CHECK_INTERVAL)

    def _adopt(self, hop: Hop) -> None:
        """It was resumed, so the kernel should have it already."""
        self._hops[hop.slot] = hop
        try:
            self._plane.expect(self._forwarding(hop))
        except Unsupported as problem:
            self._give_up(hop.slot, problem)
        self._check_within(CHECK_DELAY)

    def _remove(self, slot: int) -> None:
        del self._hops[slot]
        self._plane.remove(slot)

    def _forwarding(self, hop: Hop) -> Forwarding:
        port = hop.downstream
        assert port is not None
        link = next((link for link in self._links.values() if link.name == port.interface), None)
        gateway = ip_address(port.address.partition("%")[0])
        if link is None:
            raise Unsupported("the interface is gone")
        if gateway.version < hop.flow.source.version:
            raise Unsupported("the link has no IPv6")
        arrival = hop.upstream.interface if hop.upstream else None
        way = (link.name, link.index, gateway, port.capacity, link.mtu)
        return Forwarding(hop.slot, hop.flow, hop.bandwidth, arrival, *way)

    def _give_up(self, slot: int, problem: Problem) -> None:
        hop = self._hops[slot]
        assert hop.downstream is not None
        cause = problem.strerror if isinstance(problem, OSError) else problem
        self._last_problem = f"cannot carry a circuit on {hop.downstream.interface}: {cause}"
        log.warning("%s", self._last_problem)
        self._statistics.kernel_errors += 1
        self._answer(hop, False)

    def _answer(self, hop: Hop, installed: bool) -> None:
        """Later, because `flush` runs inside a step of the router."""
        if not self._verdicts:
            asyncio.get_running_loop().call_soon(self._deliver_verdicts)
        self._verdicts.append((hop, installed))

    def _deliver_verdicts(self) -> None:
        verdicts, self._verdicts = self._verdicts, []
        if not self._closed:
            with self._act():
                for hop, installed in verdicts:
                    self._circuits.confirm(hop, installed)

    def _announce(self, change: Changed) -> None:
        circuit, before, after = change
        if (future := self._waiting.get(circuit)) and not future.done():
            future.set_result(None)
        if after is State.UP and before is State.SIGNALLING:
            self._statistics.observe_setup(circuit.setup_time)
        name, level = f"circuit {circuit.id} to {circuit.flow.target}", Level.INFO
        path = " > ".join(map(self._names.short, circuit.path))
        cause = report.failure_text(circuit.failure, self._names)
        match before, after:
            case _, State.REFUSED:
                text = f"refused a circuit for {circuit.flow}: {cause}"
                log.info("%s", text, extra={"topic": "refusal"})
            case _, State.DOWN:
                text, level = f"circuit {circuit.id} is down: {cause}", Level.WARNING
            case State.SIGNALLING, State.UP:
                text = f"{name} has {Rate(circuit.bandwidth)} along {path}"
            case _, State.UP:
                text, level = f"circuit {circuit.id} has a new path: {path}", Level.NOTICE
            case State.UP, State.REROUTING:
                text = f"{name} has lost its path" + f": {cause}" * bool(circuit.failure)
            case _, State.RELEASED:
                text = f"{name} is released"
            case _:
                return
        self._events.add("circuit", level, text, circuit=circuit.id, state=after)

    def _check_within(self, seconds: float) -> None:
        loop = asyncio.get_running_loop()
        if loop.time() + seconds < (self._check.when() if self._check else math.inf):
            if self._check:
                self._check.cancel()
            self._check = loop.call_later(seconds, self._start_comparison)

    def _start_comparison(self) -> None:
        self._queue_comparison()
        self._worker.run()

    def _queue_comparison(self) -> None:
        if self._check:
            self._check.cancel()
        self._check, self._swept = None, True
        if not self._comparison_queued:
            self._comparison_queued = True
            self._worker.add(self._compare)

    def _compare(self) -> Iterator[None]:
        self._comparison_queued = False
        if self._plane.circuits:
            self._check_within(CHECK_INTERVAL)
        return self._plane.reconcile(self._give_up)


def _acknowledge(circuit_id: int, known: bool) -> dict[str, Any]:
    if not known:
        raise DaemonError(f"no circuit with id {circuit_id} starts at this router")
    return {"id": circuit_id}
