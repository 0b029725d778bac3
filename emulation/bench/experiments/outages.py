"""How long a flow is interrupted when a link under it fails."""

import random
import statistics
import time
from collections.abc import Callable
from ipaddress import IPv4Network
from itertools import islice
from pathlib import Path

from emulation.bench import networks
from emulation.bench.trial import Figures, Trial
from emulation.errors import LabError
from emulation.lab import Lab
from emulation.measure.machine import CpuWatch
from emulation.topology import Link, Topology
from emulation.topology.graph import components
from emulation.topology.links import lan_members
from emulation.traffic import Probe

_FEW, _MANY = 10, 10_000
_PREFIX_SPACE = IPv4Network("172.16.0.0/12")
_PREFIX_CUTS = 3
_TIMEOUT = 60.0
_POLL = 0.05
_TRACING = 0.2
_AFTERMATH = 0.4  # a repair may be followed by a second gap, as other routers catch up
_FIRST_REST = 5.0
_REST = 2.0
_BIRD_REST = 5.0  # OSPF's MinLSInterval, which BIRD does not let one shorten
_MAX_DRAWS = 50


def carrier(trial: Trial) -> Figures:
    return _outages(trial, silently=False)


def silent(trial: Trial) -> Figures:
    return _outages(trial, silently=True)


def prefixes(trial: Trial) -> Figures:
    """A router announces 10, then 10,000 prefixes.

    A neighbour's link to it is cut three times. Each figure is the median outage of the slowest of
    four prefixes, to 2 ms.
    """
    return {"reroute_few": _reroute(trial, _FEW), "reroute_many": _reroute(trial, _MANY)}


def _outages(trial: Trial, silently: bool) -> Figures:
    """Cut a random link on the path of a flow between a random pair, again and again.

    The flow sends a packet every millisecond. An outage runs from the first lost packet to the next
    that arrives, summed over all gaps. Packets that were already on their way count too, and one
    that takes over 1 s counts as lost. The slowest packet's trip includes the links' own delay.
    """
    spare = set(networks.spare_links(trial.topology))
    routers = components(trial.topology)[0]
    trial.sleep(min(_FIRST_REST, trial.settings.settle))
    outages: list[float] = []
    last, slowest = None, 0.0
    for attempt in range(_MAX_DRAWS * trial.settings.cuts):
        draw = random.Random(f"{trial.job.seed} {attempt}")  # the same for every daemon
        source, destination = draw.sample(routers, 2)
        with Probe(trial.lab, source, destination, seed=draw.getrandbits(32)) as probe:
            _wait(trial, probe.delivering, f"{source} does not reach {destination}")
            # The link that was cut last may not have its BFD session back yet.
            if not (links := sorted(_links_under_probe(trial) & spare - {last})):
                continue
            last = draw.choice(links)
            outages.append(sum(fail_link(trial, probe, last, silently)))
            slowest = max(slowest, probe.slowest_trip())
        _repair(trial, last)
        if len(outages) == trial.settings.cuts:
            trial.series["outage by cut"] = [(float(n), each) for n, each in enumerate(outages)]
            return {
                "outage": statistics.median(outages),
                "outage_least": min(outages),
                "outage_most": max(outages),
                "trip_most": slowest,
            }
    raise LabError("too few paths cross a link that has a way around it")


def _reroute(trial: Trial, count: int) -> float:
    """Cut the link to the neighbour that has the prefixes; time the slowest of four of them."""
    topology = trial.job.topology
    spare = networks.spare_links(topology)
    if not (direct := [n for n in spare if not topology.is_switched(topology.links[n])]):
        raise LabError("no direct link between two routers has a way around it")
    index = random.Random(trial.job.seed).choice(direct)
    link = topology.links[index]
    announced = list(islice(_PREFIX_SPACE.subnets(new_prefix=26), count))
    addresses = [str(announced[part * (count - 1) // 3][1]) for part in range(4)]
    lab = trial.build({link.b: [str(prefix) for prefix in announced]})
    for address in addresses:
        lab.exec(link.b, ["ip", "address", "add", f"{address}/32", "dev", "lo"], check=True)
    _wait(trial, lambda: _routes(lab, link.a) >= count, f"{link.a} lacks some of the prefixes")
    trial.sleep(_FIRST_REST)
    trial.cpu = CpuWatch()
    outages = []
    for _ in range(min(_PREFIX_CUTS, trial.settings.cuts)):
        with Probe(lab, link.a, link.b, interval=0.002, flows=4, addresses=addresses) as probe:
            _wait(trial, probe.delivering, f"{link.a} does not reach the prefixes")
            outages.append(max(fail_link(trial, probe, index, silently=False), default=0.0))
        _repair(trial, index)
        trial.sleep(_REST)
    if complaint := trial.cpu.complaint():
        trial.complaints.append(complaint)
    return statistics.median(outages)


def _links_under_probe(trial: Trial) -> set[int]:
    """Those that carry at least half of its thousand packets a second."""
    before = trial.lab.link_counters()
    trial.sleep(_TRACING)
    return {
        link
        for link, (old, new) in enumerate(zip(before, trial.lab.link_counters(), strict=True))
        if max(new[side].packets - old[side].packets for side in (0, 1)) > 500 * _TRACING
    }


def fail_link(trial: Trial, probe: Probe, index: int, silently: bool) -> list[float]:
    """The length of each outage that it causes."""
    link = trial.topology.links[index]
    # Outages go by the time of sending, and the cut also hits packets that are on their way to it.
    began = probe.now() - probe.slowest_trip()
    if silently:
        trial.lab.blackhole(link.a, link.b, link=index)
    else:
        trial.lab.link_down(link.a, link.b, link=index)

    def await_delivery() -> None:
        since = probe.now() + _POLL  # clear of packets that were past the link when it failed
        _wait(trial, lambda: probe.delivering(since), f"no way around {link.a}-{link.b} was found")

    await_delivery()
    trial.sleep(_AFTERMATH)
    await_delivery()
    return [outage.duration for outage in probe.outages(began)]


def _repair(trial: Trial, index: int) -> None:
    link, lab = trial.topology.links[index], trial.lab
    lab.link_up(link.a, link.b, link=index)
    deadline = time.monotonic() + 2 * _BIRD_REST  # a slow link may rightly stay unused
    a, b = _routers_across(trial.topology, link)
    while b not in lab.next_hops(a, b) and time.monotonic() < deadline:
        trial.sleep(_POLL)
    rest = _BIRD_REST if trial.job.daemon.startswith("bird") else _REST
    trial.sleep(min(rest, trial.settings.settle))


def _routers_across(topology: Topology, link: Link) -> tuple[str, str]:
    """Its ends, with another router of the LAN in place of a switch."""
    a, b = sorted((link.a, link.b), key=topology.switches.__contains__)
    return a, next(other for other in lan_members(topology).get(b, [b]) if other != a)


def _routes(lab: Lab, router: str) -> int:
    return Path(f"/proc/{lab.router_pid(router)}/net/route").read_text().count("\n") - 1


def _wait(trial: Trial, ready: Callable[[], bool], problem: str) -> None:
    deadline = time.monotonic() + _TIMEOUT
    while not ready():
        if time.monotonic() > deadline:
            raise LabError(f"after {_TIMEOUT:g} s, {problem}")
        trial.sleep(_POLL)
