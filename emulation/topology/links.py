"""The rules for kinds of link, and shared LANs for those who know only links between routers."""

from dataclasses import replace
from itertools import combinations

from emulation.errors import InputError
from emulation.topology.graph import neighbors
from emulation.topology.model import Link, Topology


def check_links(topology: Topology) -> None:
    for link in topology.links:
        if link.hidden and link.unshaped:
            raise InputError(
                f"the link {link.a} - {link.b} cannot be both hidden and unshaped: "
                "a hidden link has a shaper between its ends"
            )
    for switch, members in lan_members(topology).items():
        if others := set(members).intersection(topology.switches):
            raise InputError(f"the switches {switch} and {min(others)} are linked; make them one")
        if len(set(members)) < len(members):
            twice = max(members, key=members.count)
            raise InputError(f"{twice} has two links to the switch {switch}; a router may have one")
        if len(members) < 2:
            raise InputError(f"the switch {switch} needs links to at least two routers")


def lan_members(topology: Topology) -> dict[str, list[str]]:
    """The routers on each switch."""
    linked = neighbors(topology) if topology.switches else {}
    return {switch: linked[switch] for switch in topology.switches}


def as_mesh(topology: Topology) -> tuple[Topology, set[str]]:
    """For the simulator: a link for each pair of routers on a LAN, and all routers on any LAN."""
    if not topology.switches:
        return topology, set()
    links = [link for link in topology.links if not topology.is_switched(link)]
    members = [router for routers in lan_members(topology).values() for router in routers]
    on_lan = set(members)
    if len(on_lan) < len(members) or any({link.a, link.b} <= on_lan for link in links):
        raise InputError(
            f"{topology.name}: the simulator cannot put a router on two LANs, nor join routers "
            "that are on LANs by a further link; use a lab"
        )
    for switch in topology.switches:
        ports = {
            link.b if link.a == switch else link.a: link
            for link in topology.links
            if switch in (link.a, link.b)
        }
        links += [_in_series(a, b, ports[a], ports[b]) for a, b in combinations(ports, 2)]
    return replace(topology, links=tuple(links), switches=()), on_lan


def _in_series(a: str, b: str, first: Link, second: Link) -> Link:
    slower = min(first, second, key=lambda link: (link.unshaped, link.rate))
    loss = 1 - (1 - first.loss) * (1 - second.loss)
    return replace(slower, a=a, b=b, delay=first.delay + second.delay, loss=loss, length=None)
