"""Large TCP transfers. Each keeps to one path, and takes its fair share of what is left there."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import inf, sqrt
from random import Random

from emulation.sim.network import PACKET_BYTES, STEP, Host, Wire
from protocol.node import Flow

TTL = 64


@dataclass(eq=False)
class Transfer:
    source: Host
    destination: Host
    flow: Flow
    limit: float = inf  # bit/s that its ends allow
    rate: float = 0.0
    path: list[Wire] = field(default_factory=list)  # empty while it has none
    moves: int = 0  # from one path to another

    def route(self) -> None:
        host, path = self.source, list[Wire]()
        while host is not self.destination and len(path) < TTL and (wire := self._wire(host)):
            path.append(wire)
            host = wire.receiver
        if host is not self.destination:
            path = []
        self.moves += bool(path and self.path and path != self.path)
        self.path = path

    @property
    def most(self) -> float:
        """Bit/s that its ends and its path's random loss allow (Mathis et al., 1997)."""
        loss = sum(1 - wire.survives(PACKET_BYTES) for wire in self.path)
        round_trip = 2 * sum(wire.delay for wire in self.path) + STEP
        return min(self.limit, 8 * PACKET_BYTES * sqrt(1.5 / loss) / round_trip if loss else inf)

    def _wire(self, host: Host) -> Wire | None:
        if (pinned := host.pins.get(self.flow)) and host.wire_to(pinned).up:
            return host.wire_to(pinned)
        place = Random(f"{self.flow}{host.id}").random()
        split = host.forwarding(self.destination.id)
        for wire in sorted(split, key=lambda wire: wire.interface):
            if (place := place - split[wire]) < 0:
                return wire
        return None


def share_out(transfers: Sequence[Transfer]) -> None:
    """Max-min fair rates, which are added to what the wires are offered."""
    for transfer in transfers:
        transfer.route()
        transfer.rate = 0.0
    growing = [each for each in transfers if each.path]
    while growing:
        users: dict[Wire, int] = {}
        for wire in (wire for each in growing for wire in each.path):
            users[wire] = users.get(wire, 0) + 1
        room = {wire: max(wire.rate - wire.offered, 0.0) / count for wire, count in users.items()}
        more = min(*room.values(), *(each.most - each.rate for each in growing))
        for each in growing:
            each.rate += more
            for wire in each.path:
                wire.offered += more
        growing = [
            each
            for each in growing
            if each.rate < each.most - 1 and all(room[wire] > more for wire in each.path)
        ]
