"""Changing a topology's links to suit an experiment."""

from dataclasses import replace

from emulation.errors import InputError
from emulation.topology.model import Topology

FIBRE_KM_PER_SECOND = 200_000


def with_links(
    topology: Topology,
    rate: float | None = None,
    delay: float | None = None,
    queue: int | None = None,
) -> Topology:
    """Give every link this rate (bit/s), delay (s) or queue (packets). None changes nothing."""
    links = tuple(
        replace(
            link,
            rate=link.rate if rate is None else float(rate),
            delay=link.delay if delay is None else float(delay),
            queue=link.queue if queue is None else queue,
        )
        for link in topology.links
    )
    return replace(topology, links=links)


def with_fastest(topology: Topology, rate: float) -> Topology:
    """Scale all rates alike, so that the fastest link has this one."""
    fastest = max((link.rate for link in topology.links), default=rate)
    links = tuple(replace(link, rate=link.rate * rate / fastest) for link in topology.links)
    return replace(topology, links=links)


def with_distance_delays(topology: Topology) -> Topology:
    """Delay each link as light in a fibre of its length; unknown lengths count as the median."""
    known = sorted(link.length for link in topology.links if link.length is not None)
    if not known:
        raise InputError(
            f"{topology.name} has neither link lengths nor geographic coordinates; "
            "give a delay such as 2ms"
        )
    median = known[len(known) // 2]
    links = tuple(
        replace(link, delay=(median if link.length is None else link.length) / FIBRE_KM_PER_SECOND)
        for link in topology.links
    )
    repairs = topology.repairs
    if missing := len(links) - len(known):
        repairs += (f"links of unknown length got the median, {median:.0f} km ({missing})",)
    return replace(topology, links=links, repairs=repairs)
