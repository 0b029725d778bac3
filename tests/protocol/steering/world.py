"""Simulated networks with gateways, and with links that lack a family."""

from dataclasses import replace
from ipaddress import ip_address, ip_network

from emulation.sim import Simulation
from emulation.topology import Link, Topology, load
from protocol.wire.prefixes import pack, unpack


def prefix(text):
    return pack(ip_network(text))


def network(*links):
    """Each link is "a-b", or ("a-b", its rate)."""
    rated = [(link, 5e6) if isinstance(link, str) else link for link in links]
    made = tuple(Link(*ends.split("-"), rate=rate) for ends, rate in rated)
    return Topology("test", tuple(sorted({end for k in made for end in (k.a, k.b)})), made)


class World(Simulation):
    def __init__(self, topology, *arguments, **settings):
        super().__init__(
            load(topology) if isinstance(topology, str) else topology, *arguments, **settings
        )
        self.run(1.0)

    def announce(self, name, *texts, borrowed=()):
        own = [prefix(f"{self.address(name)}/32"), *map(prefix, texts)]
        with self.acting(name) as router:
            router.announce(own, set(map(prefix, borrowed)))

    def configure(self, name, /, **changes):
        with self.acting(name) as router:
            router.configure(replace(router.context.settings, **changes))

    def limit_families(self, name, other, families):
        """At one end of the link only."""
        host = self.hosts[name]
        names = [wire.interface for wire in host.wires.values() if wire.receiver.name == other]
        before = host.interfaces
        host.interfaces = lambda: [
            each._replace(families=families) if each.name in names else each for each in before()
        ]
        with self.acting(name) as router:
            router.set_interfaces(host.interfaces())

    def paths(self, name, address, visited=()):
        """Those that carry a thousandth or more of a router's packets for the address."""
        assert name not in visited, f"a loop: {visited}"
        host, visited = self.hosts[name], (*visited, name)
        if host.router and host.router.locate(ip_address(address)) == host.id:
            return {visited}
        matching = [each for each in host.prefixes if ip_address(address) in unpack(each)]
        best = max(matching, key=lambda each: each[1], default=None)
        wires = [w for w, s in host.forwarding(host.prefixes.get(best)).items() if s > 0.001]
        onward = [self.paths(wire.receiver.name, address, visited) for wire in wires]
        return set().union(*onward) or {(*visited, None)}

    def ends(self, name, address):
        return {path[-1] for path in self.paths(name, address)}
