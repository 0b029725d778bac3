"""Writing a topology in the format that a file's name asks for."""

import csv
import io
import json
from pathlib import Path
from typing import Any

from emulation.errors import InputError
from emulation.topology.formats import native
from emulation.topology.model import DEFAULT_QUEUE, Link, Topology

SUFFIXES = (".toml", ".graphml", ".gml", ".json", ".csv")


def text_for(path: Path, topology: Topology) -> tuple[str, list[str]]:
    """The file's text, and what its format cannot hold. A name without a suffix gets TOML."""
    suffix = path.suffix.lower() or ".toml"
    if suffix not in SUFFIXES:
        raise InputError(f"{path}: cannot write {suffix}; end the name in {', '.join(SUFFIXES)}")
    if suffix == ".toml":
        return native.write(topology), []
    lost: dict[str, object] = {
        "labels": topology.labels,
        "demands": topology.demands,
        "hosts": topology.hosts,
        "hidden bottlenecks": any(link.hidden for link in topology.links),
        "unshaped links": any(link.unshaped for link in topology.links),
        "offloads": any(link.offloads for link in topology.links),
        "the difference between switches and routers": topology.switches,
    }
    if suffix == ".csv":
        linked = {end for link in topology.links for end in (link.a, link.b)}
        lost["coordinates"] = topology.positions
        lost["routers without links"] = set(topology.routers) - linked
    text = _table(topology) if suffix == ".csv" else _graph(topology, suffix)
    return text, [what for what, present in lost.items() if present]


def _values(link: Link) -> dict[str, float]:
    """Under titles that state their units, and that our readers know."""
    values = {
        "capacity_mbps": link.rate / 1e6,
        "delay_ms": link.delay * 1e3 or None,
        "loss_percent": link.loss * 100 or None,
        "queue": None if link.queue == DEFAULT_QUEUE else link.queue,
        "length_km": link.length,
    }
    return {title: round(value, 9) for title, value in values.items() if value is not None}


def _table(topology: Topology) -> str:
    rows = [{"source": link.a, "target": link.b, **_values(link)} for link in topology.links]
    if not rows:
        raise InputError(f"{topology.name} has no links, and a CSV file holds nothing else")
    file = io.StringIO()
    titles = dict.fromkeys(title for row in rows for title in row)
    writer = csv.DictWriter(file, titles, lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return file.getvalue()


def _graph(topology: Topology, suffix: str) -> str:
    import networkx

    graph: Any = networkx.MultiGraph()
    for name in topology.nodes:
        graph.add_node(name, **dict(zip("xy", topology.positions.get(name, ()), strict=False)))
    for index, link in enumerate(topology.links):
        graph.add_edge(link.a, link.b, index, **_values(link))
    if suffix == ".json":
        return json.dumps(networkx.node_link_data(graph, edges="links"), indent=2) + "\n"
    generate = networkx.generate_gml if suffix == ".gml" else networkx.generate_graphml
    return "\n".join(generate(graph)) + "\n"
