"""Where the routes in the simulated kernels lead."""

from collections.abc import Collection, Iterable
from ipaddress import IPv4Network

from emulation.sim.network import Host
from protocol.wire.prefixes import pack


def find_cycle(starts: Iterable[Host], destination: int) -> list[str] | None:
    """A cycle that these lead into, over hops, backups and pins whose links have carrier."""
    cleared: set[Host] = set()
    target = destination.to_bytes(4)  # a simulated router's address is its id
    path = dict[Host, None]()
    stack = [iter(starts)]
    while stack:
        host = next(stack[-1], None)
        if host is None:
            stack.pop()
            if path:
                cleared.add(path.popitem()[0])
        elif host in path:
            names = [each.name for each in path]
            return [*names[names.index(host.name) :], host.name]
        elif host not in cleared:
            path[host] = None
            shares, backup, *_ = host.routes.get(destination) or ({}, None)
            held = (port for flow, port in host.pins.items() if flow.target == target)
            wires = [host.wire_to(port) for port in (*shares, backup, *held) if port]
            stack.append(iter([wire.receiver for wire in wires if wire.up]))
    return None


def unreachable_pairs(hosts: Collection[Host]) -> list[tuple[str, str]]:
    running = [host for host in hosts if host.router]
    pairs = []
    for target in running:
        prefix = pack(IPv4Network(target.address))
        missing = {  # the hops of each that are not yet known to arrive
            host: set(host.forwarding(host.prefixes.get(prefix, 0)))
            for host in hosts
            if host is not target
        }
        reached = [target]
        for host in reached:
            for wire in host.wires.values():
                inward = wire.receiver.wires[wire.interface]
                if inward.loss < 1 and inward in missing.get(inward.sender, ()):
                    missing[inward.sender].remove(inward)
                    if not missing[inward.sender]:
                        reached.append(inward.sender)
        arrive = set(reached)
        pairs += [(host.name, target.name) for host in running if host not in arrive]
    return pairs
