"""The demo's second part: a cut of the busiest link, and what became of the traffic."""

import time
from itertools import pairwise

from emulation.commands.demo.steps import step
from emulation.errors import LabError
from emulation.lab import Lab, LinkState
from emulation.lab.reach import Pair, connected_pairs
from emulation.paths import Trace, trace
from emulation.topology import Demands, Topology
from emulation.traffic import Probe, UdpLoad
from emulation.traffic.probe import describe_outage

SECONDS = 3.0  # of traffic before the cut, and after
PROBE_FLOWS = 4
PROBE_INTERVAL = 0.002


def cut_a_link(lab: Lab, load: UdpLoad, demands: Demands) -> None:
    with step(f"Lowering the traffic to {sum(demands.values()) / 1e6:.1f} Mbit/s, to spare a link"):
        load.set_demands(demands)
        time.sleep(SECONDS)
        busiest, utilisation = _busiest(lab, spare_links(lab.topology))
        a, b = lab.topology.links[busiest].a, lab.topology.links[busiest].b
        source, destination = _heaviest_pair(lab, demands, a, b)
    with (
        step(f"Cutting the busy link {a} - {b} ({utilisation:.0%} full)"),
        Probe(lab, source, destination, flows=PROBE_FLOWS, interval=PROBE_INTERVAL) as probe,
    ):
        time.sleep(0.5)
        before = trace(lab.next_hops, source, destination, limit=4)
        probe_time, load_time = probe.now() - probe.slowest_trip(), load.now()
        lab.link_down(a, b, link=busiest)
        time.sleep(SECONDS)
        after = trace(lab.next_hops, source, destination, limit=4)
        totals = load.settled(load_time - 0.1, load_time + SECONDS)
        delivering, outage = probe.delivering(), probe.longest_outage(probe_time)
    print(f"\nFrom {source} to {destination}, before the cut:\n{before}\nAfter:\n{after}\n")
    if not after.delivered or not delivering:
        raise LabError(f"traffic from {source} to {destination} was not rerouted")
    lost = totals.sent - totals.delivered
    print(f"The load in the {SECONDS:g} s after the cut: {lost} of {totals.sent} packets lost")
    measured = describe_outage(outage, PROBE_INTERVAL) + ("" if outage else ", no packet lost")
    probes = f"{PROBE_FLOWS} flows, each with a packet every {PROBE_INTERVAL * 1000:g} ms"
    print(f"Outage from {source} to {destination}: {measured} ({probes})")


def spare_links(topology: Topology) -> list[int]:
    """Those without which the same routers are still connected."""

    def pairs_without(cut: int | None) -> int:
        states = [LinkState(up=i != cut, rate=1, delay=0) for i in range(len(topology.links))]
        return len(connected_pairs(topology, states, set(topology.routers)))

    whole = pairs_without(None)
    direct = (index for index, link in enumerate(topology.links) if not topology.is_switched(link))
    return [index for index in direct if pairs_without(index) == whole]


def _busiest(lab: Lab, links: list[int]) -> tuple[int, float]:
    before, started = lab.link_counters(), time.monotonic()
    time.sleep(SECONDS / 2)
    after, seconds = lab.link_counters(), time.monotonic() - started

    def utilisation(index: int) -> float:
        sent = max(after[index][side].bytes - before[index][side].bytes for side in (0, 1))
        return 8 * sent / seconds / lab.topology.links[index].rate

    busiest = max(links, key=utilisation)
    return busiest, utilisation(busiest)


def _heaviest_pair(lab: Lab, demands: Demands, a: str, b: str) -> Pair:
    """Of the pairs whose traffic mostly crosses a link, the one that sends the most."""

    def crossing(found: Trace) -> float:
        paths = (path for path in found.paths if {a, b} in map(set, pairwise(path.routers)))
        return sum(path.share for path in paths)

    for pair in sorted(demands, key=demands.__getitem__, reverse=True):
        if crossing(trace(lab.next_hops, *pair)) > 0.9:
            return pair
    return a, b
