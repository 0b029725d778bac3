"""The machines that a lab is split over, and what crosses between them."""

import math
from collections import Counter
from collections.abc import Sequence
from ipaddress import IPv4Address

from emulation.errors import InputError
from emulation.export.plan import MTU, Node, Options, Port
from emulation.topology import Topology
from emulation.topology.names import quote

VXLAN_PORT = 14789  # containerlab's default, since other overlays may hold 4789
VXLAN_OVERHEAD = 50  # the outer IPv4, UDP and VXLAN headers, and the inner Ethernet header
MIN_UNDERLAY_MTU = 1280 + VXLAN_OVERHEAD  # IPv6 needs 1280
FIRST_METRICS_PORT = 19464
MAX_MACHINES = 100


def parse(text: str) -> dict[str, float]:
    """`192.0.2.1=2,192.0.2.2` as weights by address."""
    machines: dict[str, float] = {}
    for item in text.split(","):
        name, weighted, weight = (part.strip() for part in item.partition("="))
        if (address := _address(name)) in machines:
            raise InputError(f"--machines: {address} is there twice")
        machines[address] = _weight(weight) if weighted else 1.0
    if len(machines) > MAX_MACHINES:
        raise InputError(f"--machines: expected at most {MAX_MACHINES}")
    return machines


def _address(text: str) -> str:
    try:
        address = IPv4Address(text)
    except ValueError:
        address = None
    if address is None or address.is_loopback or not 0 < address.packed[0] < 224:
        raise InputError(
            f"--machines: {quote(text)}: expected the IPv4 address at which the other machines "
            f"reach this one, as in 192.0.2.1,192.0.2.2 or, with a weight, 192.0.2.1=2,192.0.2.2"
        )
    return str(address)


def _weight(text: str) -> float:
    try:
        weight = float(text)
    except ValueError:
        weight = math.nan
    if not 0 < weight < math.inf:
        raise InputError(f"--machines: expected a weight above 0, got {quote(text)}")
    return weight


class Placement:
    """Each node's machine, which is None in a lab that is not split. Hosts follow their routers."""

    def __init__(self, topology: Topology, nodes: Sequence[Node], options: Options) -> None:
        self.machines: list[str | None] = [*options.machines] or [None]
        if len(self.machines) > len(topology.routers):
            raise InputError(
                f"{topology.name} has {len(topology.routers)} routers, too few for "
                f"{len(self.machines)} machines"
            )
        parts: Sequence[Sequence[str]] = [topology.routers]
        if len(self.machines) > 1:
            from emulation.export.partition import partition  # networkx is slow to import

            parts = partition(topology, list(options.machines.values()))
        self._machine: dict[str, str | None] = {}
        self._number: dict[str, int] = {}
        for machine, part in zip(self.machines, parts, strict=True):
            self._machine |= dict.fromkeys(part, machine)
            self._number |= {name: number for number, name in enumerate(part)}
        self.sizes = Counter(self._machine.values())
        self._machine |= {node.name: self._machine[node.site.name] for node in nodes}
        self.cut = sum(self._machine[link.a] != self._machine[link.b] for link in topology.links)
        # The same on every link, so that what a path carries does not depend on the cut.
        self.mtu = min(MTU, options.underlay_mtu - VXLAN_OVERHEAD) if self.cut else MTU

    def machine(self, node: Node) -> str | None:
        return self._machine[node.name]

    def remote(self, port: Port) -> str | None:
        """The machine at the far end of a link, if that is another."""
        ends = self._machine[port.link.a], self._machine[port.link.b]
        return ends[1 - port.end.side] if ends[0] != ends[1] else None

    def vni(self, port: Port) -> int | None:
        return port.end.link + 1 if self.remote(port) else None

    def published(self, node: Node) -> str | None:
        """Where a router's metrics are, if Prometheus is on another machine: it is on the first."""
        if not node.is_router or self.machine(node) == self.machines[0]:
            return None
        return f"{self.machine(node)}:{FIRST_METRICS_PORT + self._number[node.name]}"
