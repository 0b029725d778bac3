"""Node-link JSON, as written by networkx (with "links" or "edges"), TopoHub and D3."""

import json
from collections import Counter
from typing import Any

from emulation.errors import InputError
from emulation.topology.draft import Draft, check_size
from emulation.topology.formats import attributes
from emulation.topology.formats.values import number
from emulation.topology.names import quote

_ENDS = (("source", "target"), ("from", "to"), ("src", "dst"))


def read(text: str, draft: Draft) -> None:
    try:
        _read_document(json.loads(text, object_pairs_hook=_without_repeats), draft)
    except RecursionError:
        raise InputError("nested too deeply") from None
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"not valid JSON: {error}") from None


def _read_document(document: object, draft: Draft) -> None:
    top = attributes.lowered(document) if isinstance(document, dict) else {}
    lists = [top[name] for name in ("links", "edges") if isinstance(top.get(name), list)]
    if not isinstance(top.get("nodes"), list) or not lists:
        raise InputError('expected node-link JSON: a list "nodes", and a list "links" or "edges"')
    if len(lists) == 2 and all(lists) and lists[0] != lists[1]:
        raise InputError('has both "links" and "edges"; keep one')
    check_size(len(top["nodes"]), max(map(len, lists)))
    graph = attributes.lowered(top["graph"]) if isinstance(top.get("graph"), dict) else {}

    keys = []
    for place, node in enumerate(top["nodes"]):
        found = attributes.lowered(node) if isinstance(node, dict) else {"id": node}
        keys.append(_key(found.get("id", found.get("name", place))))
        attributes.add_node(draft, keys[-1], found, label=keys[-1])

    edges = [_edge(place, edge) for place, edge in enumerate(lists[0] or lists[-1])]
    ends = [end for a, b, _ in edges for end in (a, b)]
    by_place = any(_key(end) not in draft.nodes for end in ends) and all(
        type(end) is int and 0 <= end < len(keys) for end in ends
    )
    if by_place:
        draft.report("links name no node ids, and were read as places in the list of nodes")
    directed = attributes.is_true(top.get("directed"))
    for a, b, found in edges:
        a, b = (keys[a], keys[b]) if by_place else (_key(a), _key(b))
        attributes.add_edge(draft, a, b, found, graph, directed)
    _read_demands(graph.get("demands", {}), draft)


def _edge(place: int, edge: object) -> tuple[Any, Any, dict[str, Any]]:
    if isinstance(edge, list) and len(edge) == 2:
        return edge[0], edge[1], {}
    found = attributes.lowered(edge) if isinstance(edge, dict) else {}
    for a, b in _ENDS:
        if found.get(a) is not None and found.get(b) is not None:
            return found[a], found[b], found
    raise InputError(f'link {place + 1} has no "source" and "target"')


def _read_demands(table: object, draft: Draft) -> None:
    if not isinstance(table, dict) or not all(isinstance(row, dict) for row in table.values()):
        draft.report("demands that are not {source: {target: size}} were ignored")
        return
    for a, row in table.items():
        for b, size in row.items():
            draft.add_demand(a, b, number(size))
    draft.mirror_undirected_demands()


def _key(value: object) -> str:
    if isinstance(value, dict):  # D3 replaces the ends of a link by the nodes themselves
        value = value.get("id", value.get("name"))
    if isinstance(value, list):  # a tuple in networkx, as in its grids
        return ",".join(map(_key, value))
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if value is None:
        raise InputError("a node has no id")
    return str(value).strip()


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found = dict(pairs)
    if len(found) < len(pairs):
        ((key, _),) = Counter(key for key, _ in pairs).most_common(1)
        raise InputError(f"the key {quote(key)} appears twice in one object")
    return found
