"""Nodes and edges with free attributes, as GML, GraphML and node-link JSON have them."""

from collections.abc import Mapping
from typing import Any

from emulation.errors import InputError
from emulation.topology.draft import Draft, Node
from emulation.topology.formats import values
from emulation.topology.names import quote

Attributes = Mapping[str, Any]

_GEOGRAPHIC = (("longitude", "latitude"), ("lon", "lat"), ("lng", "lat"), ("long", "lat"))


def lowered(attributes: Attributes) -> dict[str, Any]:
    return {key.strip().lower(): value for key, value in attributes.items()}


def is_true(value: object) -> bool:
    return str(value).strip().lower() in ("1", "true")


def add_node(draft: Draft, key: str, attributes: Attributes, label: str = "") -> None:
    """`label` is used if the attributes have none."""
    found = lowered(attributes)
    given = [found[name] for name in ("label", "name") if found.get(name) is not None]
    try:
        position, geographic = _position(found)
    except InputError:
        draft.report("unreadable coordinates were ignored", quote(key))
        position, geographic = None, False
    draft.add_node(key, Node(str(given[0]).strip() if given else label, position, geographic))


def add_edge(
    draft: Draft, a: str, b: str, attributes: Attributes, graph: Attributes, directed: bool
) -> None:
    """The graph's attributes may state units, as in `capacity_unit`."""
    found: dict[str, float] = {}
    for title, value in attributes.items():
        column = values.column(title)
        if column is None or value is None or value == "":
            continue
        unit = column.unit or str(graph.get(f"{title.lower()}_unit", ""))
        try:
            amount = values.quantity(value, column._replace(unit=unit), draft)
        except InputError:
            draft.report(f"unreadable {column.field}s were ignored", quote(str(value)))
            continue
        if found.setdefault(column.field, amount) != amount:
            draft.report(f"{quote(title)} was ignored where a link already had a {column.field}")
    draft.add_edge(values.make_edge(a, b, found, directed))


def _position(found: Attributes) -> tuple[tuple[float, float] | None, bool]:
    if isinstance(found.get("graphics"), Mapping):
        found = {**lowered(found["graphics"]), **found}
    for x, y in (*_GEOGRAPHIC, ("x", "y")):
        if found.get(x) is not None and found.get(y) is not None:
            return (values.number(found[x]), values.number(found[y])), x != "x"
    if isinstance(pair := found.get("pos"), list) and len(pair) == 2:
        return (values.number(pair[0]), values.number(pair[1])), False
    return None, False
