"""Demands over routes that are written by hand, with no router running."""

from unittest.mock import patch

import pytest

from emulation.sim import Simulation
from emulation.sim.network import Host
from emulation.sim.spread import Spread
from emulation.sim.transfers import TTL
from emulation.topology import Link, Topology
from protocol.node import Port
from protocol.shared.effects import NextHops


class Triangle:
    """a sends 1,000 bit/s to c."""

    def __init__(self):
        links = Link("a", "b", delay=0.01), Link("b", "c", delay=0.02), Link("a", "c", delay=0.1)
        sim = Simulation(Topology("triangle", tuple("abc"), links))
        self.hosts = sim.hosts
        self.wires = {wire.sender.name + wire.receiver.name: wire for wire in sim.wires}
        self.spread = Spread(sim.wires, {sim.hosts["c"]: {sim.hosts["a"]: 1000.0}})
        self.route("a", b=0.75, c=0.25)
        self.route("b", c=1.0)

    def route(self, name, **shares):
        ports = {Port(0, self.wires[name + to].interface): share for to, share in shares.items()}
        self.hosts[name].routes[self.hosts["c"].id] = NextHops(ports)

    def follow(self):
        offered, totals = self.spread.load().offered, list(self.spread.deliver())
        return {name: rate for name, rate in zip(self.wires, offered, strict=True) if rate}, totals


CHANGES = {  # what the wires are offered; the rate delivered, times its hops, and times its delay
    "none": (lambda net: None, {"ab": 750, "bc": 750, "ac": 250}, [1000, 1750, 47.5]),
    "route": (lambda net: net.route("a", c=1.0), {"ac": 1000}, [1000, 1000, 100]),
    "no route": (lambda net: net.hosts["b"].routes.clear(), {"ab": 750, "ac": 250}, [250, 250, 25]),
    "carrier": (
        lambda net: setattr(net.wires["ac"], "up", False),
        {"ab": 1000, "bc": 1000},
        [1000, 2000, 30],
    ),
    "loss": (
        lambda net: setattr(net.wires["ab"], "loss", 0.2),
        {"ab": 750, "bc": 600, "ac": 250},
        [850, 1450, 43],
    ),
    "loop": (
        lambda net: (net.route("a", b=1.0), net.route("b", a=1.0)),
        {"ab": 1000 * (TTL // 2), "ba": 1000 * (TTL // 2 - 1)},
        [0, 0, 0],
    ),
}


@pytest.mark.parametrize("change", CHANGES)
def test_the_traffic_follows_each_change(change):
    net, (action, offered, totals) = Triangle(), CHANGES[change]
    net.follow()
    action(net)
    assert net.follow() == (pytest.approx(offered), pytest.approx(totals))


def test_only_a_route_that_has_changed_is_read_again():
    net = Triangle()
    net.follow()
    net.route("a", c=1.0)
    with patch.object(Host, "forwarding", autospec=True, side_effect=Host.forwarding) as read:
        net.follow()
        net.follow()
    assert read.call_count == 1
