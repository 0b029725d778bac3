"""Changing a topology's links to suit an experiment."""

import re
from dataclasses import replace

from emulation.errors import InputError
from emulation.topology.model import Host, Link, Topology, usual_queue
from emulation.topology.names import safe_name, unique_names

FIBRE_KM_PER_SECOND = 200_000


def with_links(
    topology: Topology,
    rate: float | None = None,
    delay: float | None = None,
    queue: int | None = None,
    loss: float | None = None,
    hidden: bool | None = None,
    unshaped: bool | None = None,
) -> Topology:
    """Give every link these values, in the units of `Link`. None changes nothing."""
    links = tuple(
        replace(
            link,
            delay=link.delay if delay is None else float(delay),
            queue=link.queue if queue is None else queue,
            loss=link.loss if loss is None else float(loss),
            hidden=link.hidden if hidden is None else hidden,
            unshaped=link.unshaped if unshaped is None else unshaped,
        )
        for link in (it if rate is None else _at_rate(it, float(rate)) for it in topology.links)
    )
    return replace(topology, links=links)


def with_offloads(topology: Topology) -> Topology:
    """On access links too, as only the sender of a packet can make it larger than a frame."""
    links = tuple(replace(link, offloads=True) for link in topology.links)
    hosts = tuple(replace(host, offloads=True) for host in topology.hosts)
    return replace(topology, links=links, hosts=hosts)


def _at_rate(link: Link, rate: float) -> Link:
    """A queue that was chosen stays, and the usual one follows the rate."""
    queue = usual_queue(rate) if link.queue == usual_queue(link.rate) else link.queue
    return replace(link, rate=rate, queue=queue)


def with_hosts(topology: Topology) -> Topology:
    """Put a host behind every router that has none: h3 behind r3, and h-Paris behind Paris."""
    served = {host.router for host in topology.hosts}
    wishes = {
        router: f"h{router[1:]}" if re.fullmatch("r[0-9]+", router) else safe_name(f"h-{router}")
        for router in topology.routers
        if router not in served
    }
    taken = (*topology.nodes, *(host.name for host in topology.hosts))
    names = unique_names({f"taken {name}": name for name in taken} | wishes)
    offloads = bool(topology.links) and all(link.offloads for link in topology.links)
    added = tuple(Host(names[router], router, offloads=offloads) for router in wishes)
    return replace(topology, hosts=topology.hosts + added)


def with_fastest(topology: Topology, rate: float) -> Topology:
    """Scale all rates alike, so that the fastest link has this one."""
    fastest = max((link.rate for link in topology.links), default=rate)
    links = tuple(_at_rate(link, link.rate * rate / fastest) for link in topology.links)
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
