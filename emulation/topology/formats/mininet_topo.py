"""A Mininet `Topo`: switches become routers, hosts stay hosts, and TCLink's options hold."""

import math
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from emulation.errors import InputError
from emulation.topology.draft import Draft, Edge, Node
from emulation.topology.formats import mininet_script
from emulation.topology.model import DEFAULT_RATE, MIN_RATE, Host, usual_queue
from emulation.topology.names import quote, safe_name
from protocol.units import Rate

Options = Mapping[str, Any]

_UNLIMITED = 1e9  # the most that TCLink shapes to
_RANGES = {"bw": (MIN_RATE / 1e6, 1e6), "loss": (0, 100), "max_queue_size": (1, 100_000)}
_SHAPING = ("delay", *_RANGES)
_SECONDS = {"": 1e-6, "u": 1e-6, "m": 1e-3}  # tc reads a bare number as microseconds
_LINK_STRUCTURE = {"node1", "node2", "port1", "port2", "params1", "params2", "cls", "use_htb"}


def read_script(text: str, path: Path, choice: str, draft: Draft) -> None:
    topo = mininet_script.build(text, path, choice)
    draft.report("the file was run as Python, to build its Mininet Topo")
    draft.scales_speeds = False
    links = [options for _, _, options in topo.links(sort=True, withInfo=True)]
    nodes = {name: topo.nodeInfo(name) for name in topo.nodes()}
    routers = _routers(nodes, links, draft)
    for name, options in nodes.items():
        if name in routers:
            draft.add_node(name, Node(name))
        used = {"isSwitch", "cls"} if name in routers else {"ip", "defaultRoute"}
        _report_ignored(draft, "routers" if name in routers else "hosts", options.keys() - used)

    edges, access = [], {}
    for link in links:
        edge = _edge(link, draft)
        if edge.a in routers and edge.b in routers:
            edges.append(edge)
        else:
            access[edge.b if edge.a in routers else edge.a] = edge, link
    _add_edges(edges, shaped=any(edge.rate for edge, _ in access.values()), draft=draft)
    for number, name in enumerate(topo.hosts(), 1):
        if name in access:
            draft.add_host(_host(name, number, nodes[name], *access[name]))
        elif name not in routers:
            draft.report("hosts without a link were dropped", name)


def _routers(nodes: Mapping[str, Options], links: list[Options], draft: Draft) -> set[str]:
    routers = {
        name
        for name, options in nodes.items()
        if options.get("isSwitch") or "router" in repr(options.get("cls")).lower().split(".")[-1]
    }
    degrees = Counter(link[end] for link in links for end in ("node1", "node2"))
    for name in nodes:
        if name not in routers and degrees[name] > 1:
            draft.report("hosts with several links became routers", name)
            routers.add(name)
    for link in links:
        if not routers & (pair := {link["node1"], link["node2"]}):
            draft.report("hosts that are linked only to each other became routers", *sorted(pair))
            routers |= pair
    return routers


def _edge(link: Options, draft: Draft) -> Edge:
    a, b = link["node1"], link["node2"]
    # As in Mininet, the link's own options override those of its two interfaces.
    first, second = ({**(link.get(side) or {}), **link} for side in ("params1", "params2"))
    _report_ignored(draft, "links", (first | second).keys() - _LINK_STRUCTURE - {*_SHAPING})
    if any(first.get(key) != second.get(key) for key in _SHAPING):
        draft.report("links whose two ends differ got the first's values both ways", f"{a} to {b}")
    options = second | first
    try:
        bw, loss, queue = (_number(key, options.get(key)) for key in _RANGES)
        delay = _delay(options.get("delay"))
    except InputError as error:
        raise InputError(f"the link from {a} to {b}: {error}") from None
    return Edge(a, b, bw * 1e6 or None, delay, int(queue) or None, loss=loss / 100)


def _add_edges(edges: list[Edge], shaped: bool, draft: Draft) -> None:
    """In a file that sets rates, a link without one is not meant to be the bottleneck."""
    rates = [edge.rate for edge in edges if edge.rate]
    default = max([_UNLIMITED, *rates]) if rates or shaped else DEFAULT_RATE
    for edge in edges:
        if not edge.rate:
            draft.report(f"links without bw got {Rate(default)}", f"{edge.a} to {edge.b}")
        draft.add_edge(replace(edge, rate=edge.rate or default))


def _host(name: str, number: int, options: Options, edge: Edge, link: Options) -> Host:
    """Without `ip`, the address is the one that Mininet would give."""
    router, side = (edge.b, "params1") if edge.a == name else (edge.a, "params2")
    address = options.get("ip") or (link.get(side) or {}).get("ip")
    address = str(address or f"10.0.{number >> 8}.{number & 255}")
    return Host(
        safe_name(name),
        router,
        edge.rate,
        edge.delay or 0.0,
        edge.loss or 0.0,
        edge.queue or usual_queue(edge.rate or 0),
        address if "/" in address else f"{address}/8",
    )


def _number(key: str, value: Any) -> float:
    """0 stands for a value that is not given."""
    try:
        number = float(value or 0)
    except (TypeError, ValueError):
        number = math.nan
    least, most = _RANGES[key]
    if number and not least <= number <= most:
        raise InputError(f"{key} must be from {least:g} to {most:.0f}, not {quote(str(value))}")
    return number


def _delay(value: Any) -> float:
    found = re.fullmatch(r"(\d+\.?\d*|\.\d+) *(([um]?)s(?:ecs?)?)?", str(value or 0).lower())
    if not found:
        raise InputError(f"delay must be a time such as '5ms', not {quote(str(value))}")
    return float(found[1]) * (1.0 if found[2] and not found[3] else _SECONDS[found[3] or ""])


def _report_ignored(draft: Draft, owners: str, keys: set[str]) -> None:
    for key in sorted(keys):
        draft.report(f"options of {owners} were ignored", key)
