"""Topologies from the TopoHub package, by names such as `sndlib/abilene`."""

from pathlib import Path

import topohub

from emulation.errors import InputError
from emulation.topology.model import Link, Topology
from routerd.files import suggest

GROUPS = ("sndlib", "topozoo", "backbone", "gabriel", "caida")


def load_named(spec: str) -> Topology:
    root = Path(topohub.__file__).parent / "data"
    keys = {str(p.relative_to(root))[:-5].lower(): p for p in root.rglob("*.json")}
    if spec.lower() not in keys:
        raise InputError(f"TopoHub has no {spec!r}{suggest(spec, list(keys))}")
    data = topohub.get(str(keys[spec.lower()].relative_to(root))[:-5])
    names = {str(n["id"]): n["name"].replace(" ", "-") for n in data["nodes"]}
    demands = {
        (names[str(a)], names[str(b)]): value
        for a, row in data["graph"]["demands"].items()
        for b, value in row.items()
    }
    if not any((b, a) in demands for a, b in demands):
        demands |= {(b, a): value for (a, b), value in demands.items()}
    links = [
        Link(names[str(e["source"])], names[str(e["target"])], length=e["dist"])
        for e in data["edges"]
    ]
    positions = {names[str(n["id"])]: (n["pos"][0], n["pos"][1]) for n in data["nodes"]}
    return Topology(
        spec.split("/")[-1], tuple(names.values()), tuple(links), demands, {}, positions
    )
