"""A stand-in for a routing daemon, so that tests of the lab itself depend on no protocol."""

from emulation.lab import Daemon, Lab
from emulation.lab.plan import plan_ends
from emulation.topology import Link, Topology


class Idle(Daemon):
    name = "idle"

    def commands(self, site):
        return [["sleep", "600"]]


def add_route(lab, router, destination, weights, version=4, metric=0):
    """`weights` maps link indexes to their weight in the route."""
    ends = plan_ends(lab.topology)
    command = f"ip route replace {lab.address(destination, version)} metric {metric}"
    for end in ends:
        if end.router == router and end.link in weights:
            via = f"inet6 {ends[end.opposite].link_local} dev {end.interface}"
            command += f" nexthop via {via} weight {weights[end.link]}"
    lab.exec(router, command.split(), check=True)


def routed_line(daemon=None):
    """a - b - c with static routes. Link 2 is a second one from b to c, and carries nothing."""
    links = (Link("a", "b", queue=20), Link("b", "c", rate=100e6), Link("c", "b"))
    lab = Lab(Topology("line", ("a", "b", "c"), links), daemon=daemon or Idle())
    for version in (4, 6):
        for router, destination, link in ("ab0", "ac0", "ba0", "bc1", "ca1", "cb1"):
            add_route(lab, router, destination, {int(link): 1}, version)
    lab.wait_until_routed()
    return lab
