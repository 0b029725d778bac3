"""Single flows that a learner holds to one next hop, whatever the shares."""

from collections.abc import Iterable
from ipaddress import ip_address

from protocol.node import Flow, Port
from protocol.prefixes.table import PrefixTable
from protocol.routes.table import RouteTable
from protocol.shared.context import Context

MAX_PINS = 256  # the kernel compares each packet with all of them


class Pins:
    """A pin is in the kernel only while the loop guard admits its port as one of several hops."""

    def __init__(self, context: Context, routes: RouteTable, prefixes: PrefixTable) -> None:
        self._context, self._routes, self._prefixes = context, routes, prefixes
        self.installed: dict[Flow, Port] = {}
        # Each flow's destination, and the ports that would do, the best first.
        self._wished: dict[Flow, tuple[int, tuple[Port, ...]]] = {}
        self._own_changes = 0
        self._changed: set[int] = set()

    def wish(self, flow: Flow, destination: int, ports: tuple[Port, ...]) -> None:
        """No ports leave it to the shares again."""
        if self._wished.get(flow) == (destination, ports):
            return
        before = self._wished.pop(flow, None)
        is_routed = self._prefixes.locate(ip_address(flow.target)) == destination
        if ports and is_routed and len(self._wished) < MAX_PINS:
            self._wished[flow] = destination, ports
        if before != self._wished.get(flow):
            self._changed.add(destination)
            if before:
                self._changed.add(before[0])  # it may have had another destination

    def clear(self) -> None:
        for flow, (destination, _) in list(self._wished.items()):
            self.wish(flow, destination, ())

    def ask_guards(self) -> None:
        """Call it before the routes settle."""
        for destination in self._changed:
            wished = (ports for each, ports in self._wished.values() if each == destination)
            self._routes.set_pinned(destination, {port for ports in wished for port in ports})

    def settle(self) -> None:
        """Call it after the routes and prefixes have."""
        effects = self._context.effects
        # A prefix that we announce ourselves has no route, and so is not among the effects.
        has_moved = bool(effects.prefixes) or self._own_changes != self._prefixes.own_changes
        self._own_changes = self._prefixes.own_changes
        if not (self._changed or (self._wished and (effects.routes or has_moved))):
            return
        self._changed, wanted = set(), {}
        for flow, (destination, ports) in list(self._wished.items()):
            if has_moved and self._prefixes.locate(ip_address(flow.target)) != destination:
                self.wish(flow, destination, ())
            elif port := self._admitted(destination, ports):
                wanted[flow] = port
        for flow in wanted | self.installed:
            if wanted.get(flow) is not self.installed.get(flow):
                effects.pins[flow] = wanted.get(flow)
        self.installed = wanted

    def _admitted(self, destination: int, ports: Iterable[Port]) -> Port | None:
        guard = self._routes.guards.get(destination)
        shares = guard.installed.shares if guard and guard.installed else {}
        return next((port for port in ports if port in shares), None) if len(shares) > 1 else None
