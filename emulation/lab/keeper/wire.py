"""What lies between the routers: carrier, delay, loss and blackholes.

Each router's interface ends in a port of the keeper's own namespace, and the kernel passes frames
from one port of a link to the other. Faults happen there, so a router's queues, counters, filters
and captures show only what they would show beside a real cable.

    router - port - [modem: shaper - modem] - redirect or delay line - port: loss, netem - router

With offloads, a packet may hold many frames and lack its checksum. It crosses a clean link whole.
While the link delays or loses frames, the modem first turns it into the frames of a real cable.
"""

import json
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import Any

from emulation.errors import LabError
from emulation.lab import system
from emulation.lab.keeper import loss
from emulation.lab.keeper.delay import DelayLines, Impairment, Ports
from emulation.lab.keeper.loss import Loss
from emulation.lab.keeper.network import Network
from emulation.lab.plan import End, LinkState

_NO_LOSS = Loss()
_ALL = "u32 match u32 0 0"


@dataclass
class _Port:
    up: bool = False
    redirected: bool = False  # the kernel passes on what arrives
    netem: Impairment | None = None
    loss: Loss = _NO_LOSS
    segments: bool = False  # its modem does


class Wire:
    def __init__(
        self, network: Network, states: list[LinkState], seed: int, seeded_loss: bool
    ) -> None:
        self._seeded_loss = seeded_loss
        self.states = states
        self.delay_lines = DelayLines(seed)
        self._network = network
        self._ports = {end: _Port() for end in network.ends}
        self.has_netem = _has_netem()
        self._has_filter = loss.is_supported()
        commands = [f"qdisc add dev {end.wire_port} clsact" for end in network.ends]
        for end in filter(network.has_modem, network.ends):
            # A copy goes on. The original would count against its socket while it is queued.
            copy = f"mirred egress mirror dev {end.modem} drop"
            commands.append(f"qdisc add dev {end.modem} clsact")
            commands.append(f"filter add {_arrivals(end.wire_port)} {_ALL} action {copy}")
        system.batch("tc", commands)
        self._apply(network.ends)

    def change(self, states: Mapping[int, LinkState]) -> None:
        """Whole or not at all."""
        ends = [end for end in self._network.ends if end.link in states]
        before = {index: self.states[index] for index in states}
        wanted = {end: states[end.link].directions[end.side] for end in ends}
        if not self._has_filter and any(way.drop_over for way in wanted.values()):
            raise LabError("loss by size needs the kernel's cls_bpf; try: sudo modprobe cls_bpf")
        with ExitStack() as undo:
            for end, way in wanted.items():
                if way.rate != (old := before[end.link].directions[end.side].rate):
                    undo.callback(self._restore_rate, end, old, way.rate)
                    self._network.set_rate(end, way.rate, old)
            undo.callback(self._set_states, before, ends)
            self._set_states(states, ends)
            undo.pop_all()

    def _restore_rate(self, end: End, rate: float, tried: float) -> None:
        with suppress(LabError):  # where the change itself failed, there may be nothing to undo
            self._network.set_rate(end, rate, tried)

    def _set_states(self, states: Mapping[int, LinkState], ends: list[End]) -> None:
        for index, state in states.items():
            self.states[index] = state
        self._apply(ends)

    def _apply(self, ends: list[End]) -> None:
        """A cut comes first and carrier last, so that no link is ever seen half set up."""
        self._set_carrier([end for end in ends if not self.states[end.link].up], up=False)
        lines: dict[Ports, Impairment | None] = {}
        redirected, losses = {}, {}
        for end in ends:
            state, exit_port = self.states[end.link], self._network.ends[end.opposite]
            way = state.directions[end.side]
            if self._network.has_offloads(end):
                self._set_segmenting(end, bool(way.delay or way.loss or way.drop_over))
            # The kernel's random numbers take no seed, so such loss is left to the delay line.
            seeded = self._seeded_loss and way.loss > 0
            unfiltered_loss = way.loss if seeded or not self._has_filter else 0.0
            if self._has_filter:
                losses[exit_port] = Loss(way.loss - unfiltered_loss, way.drop_over)
            impairment = None
            if way.delay or unfiltered_loss:
                impairment = Impairment(way.delay, unfiltered_loss, way.rate)
            if self.has_netem:
                self._set_netem(exit_port, None if seeded else impairment)
                impairment = impairment if seeded else None
            passes = not state.blackholed[end.side]
            redirected[end] = passes and impairment is None
            modem = self._network.has_modem(end)
            ports = Ports(end.modem if modem else end.wire_port, exit_port.wire_port, modem)
            lines[ports] = impairment if passes and state.up else None
        self._set_losses(losses)
        with self.delay_lines.changing(lines):
            self._set_redirects(redirected)
        self._set_carrier([end for end in ends if self.states[end.link].up], up=True)

    def _entry(self, end: End) -> str:
        """Where the frames that this end sends arrive, once they are shaped."""
        modem = self._network.has_modem(end)
        return self._network.ends[end.opposite].modem if modem else end.wire_port

    def _set_segmenting(self, end: End, segments: bool) -> None:
        if segments != self._ports[end].segments:
            system.set_offloads(end.modem, not segments)
            self._ports[end].segments = segments

    def _set_losses(self, wanted: Mapping[End, Loss]) -> None:
        changed = {end: new for end, new in wanted.items() if new != self._ports[end].loss}
        system.batch("tc", [loss.command(end.wire_port, new) for end, new in changed.items()])
        for end, new in changed.items():
            self._ports[end].loss = new

    def _set_carrier(self, ends: list[End], up: bool) -> None:
        ports = [end.wire_port for end in ends if self._ports[end].up != up]
        system.batch("ip", [f"link set {port} {'up' if up else 'down'}" for port in ports])
        for end in ends:
            self._ports[end].up = up

    def _set_redirects(self, wanted: Mapping[End, bool]) -> None:
        commands = []
        for end, redirected in wanted.items():
            where = _arrivals(self._entry(end))
            action = f"mirred egress redirect dev {self._network.ends[end.opposite].wire_port}"
            if redirected and not self._ports[end].redirected:
                commands.append(f"filter add {where} {_ALL} action {action}")
            elif self._ports[end].redirected and not redirected:
                commands.append(f"filter delete {where}")
        system.batch("tc", commands)
        for end, redirected in wanted.items():
            self._ports[end].redirected = redirected

    def _set_netem(self, end: End, impairment: Impairment | None) -> None:
        if impairment == self._ports[end].netem:
            return
        if impairment is None:
            system.batch("tc", [f"qdisc delete dev {end.wire_port} root"])
        else:
            delay, loss = f"{impairment.delay * 1e6:.0f}us", f"{impairment.loss * 100:.6f}%"
            netem = f"netem delay {delay} loss {loss} limit {impairment.packets_in_flight}"
            system.batch("tc", [f"qdisc replace dev {end.wire_port} root {netem}"])
            _verify_netem(end, impairment)
        self._ports[end].netem = impairment


def _arrivals(port: str) -> str:
    return f"dev {port} ingress pref 1 protocol all"


def _has_netem() -> bool:
    try:
        system.batch("tc", ["qdisc add dev lo root netem", "qdisc delete dev lo root"])
    except LabError:
        return False
    return True


def _verify_netem(end: End, wanted: Impairment) -> None:
    qdiscs = json.loads(system.run(["tc", "-json", "qdisc", "show", "dev", end.wire_port]))
    options: Any = next((qdisc["options"] for qdisc in qdiscs if qdisc["kind"] == "netem"), {})
    delay = options.get("delay", {}).get("delay", 0.0)
    loss = options.get("loss-random", {}).get("loss", 0.0)
    if abs(delay - wanted.delay) > 1e-4 or abs(loss - wanted.loss) > 1e-4:
        raise LabError(
            f"netem was not applied towards {end.router}: asked for {wanted}, found {options}"
        )
