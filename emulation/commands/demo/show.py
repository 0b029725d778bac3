"""The demo from start to end."""

from contextlib import ExitStack

from emulation.commands.demo.compare import compare
from emulation.commands.demo.reroute import cut_a_link, spare_links
from emulation.commands.demo.steps import step
from emulation.commands.demo.switching import start_on_shortest_paths
from emulation.commands.demo.transfers import place_transfers
from emulation.errors import InputError
from emulation.lab import Lab, Routerd
from emulation.lab.learner_errors import check_learners
from emulation.topology import Topology
from emulation.topology.demands import matrix, scale
from emulation.topology.optimum import optimum
from emulation.traffic import UdpLoad

# Shares of the most that any routing could carry.
HIGH_LOAD = 0.9
LOW_LOAD = 0.4  # at which a network can usually spare a link


def run_demo(topology: Topology, daemon: Routerd) -> None:
    if not spare_links(topology):
        raise InputError(f"{topology.name} has no link that traffic could do without; try ring:4")
    with ExitStack() as stack:
        with step(f"Building {topology.name} in Mininet: {len(topology.routers)} routers"):
            demands = matrix(topology)
            most = optimum(topology, demands)
            high, low = scale(demands, HIGH_LOAD * most), scale(demands, LOW_LOAD * most)
            lab = stack.enter_context(Lab(topology, daemon=daemon, start=False))
        with step("Starting routerd, until all pairs deliver over IPv4 and IPv6"):
            configs = start_on_shortest_paths(lab)
            lab.wait_until_routed()
        with step(
            f"Starting {sum(high.values()) / 1e6:.1f} Mbit/s of traffic between all routers:"
            f" {HIGH_LOAD:.0%} of the most that any routing could carry"
        ):
            load = stack.enter_context(UdpLoad(lab, high))
        compare(lab, load, configs, daemon.name)
        cut_a_link(lab, load, low)
        check_learners(lab)
    print()
    place_transfers(daemon)
