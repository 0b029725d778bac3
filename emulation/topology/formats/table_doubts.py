"""Tables that are not lists of links, though an edge list's reader would make something of them."""

import re
from collections import Counter

from emulation.errors import InputError
from emulation.topology.draft import Draft
from emulation.topology.formats.table import Row
from emulation.topology.names import fold, quote

HEADER_HINT = "add a header such as 'source,target,rate,delay'"

_NUMBER = re.compile(r"[-+]?[0-9.,]+(e[-+]?[0-9]+)?|inf|-|", re.IGNORECASE)
_SYNTAX = re.compile(r"[={}]|->|\w\[[0-9]+]|:$")
_SEPARATOR = re.compile(r"[\s,;|]+")
_FIGURES = re.compile(r"[\s,;|][0-9.]+([\s,;|]+[0-9.]+\w*| ?([kMG]bit|[kMG]bps|ms))$")
_LONGEST_NAME = 4  # words
_COINCIDENCE = 3  # up to this many links, a first link may well look like their count


def refuse_matrix(rows: list[Row]) -> None:
    """With the routers' names along the top, down the side, both or neither."""
    for skipped in range(min(len(rows), 4)):  # a title, and the names along the top
        top, body = rows[skipped - 1].cells if skipped else [], rows[skipped:]
        if {"target", "dst", "to"} & set(map(fold, top[1:])):
            return
        if len(top) > 1 and top[0] and _all_numbers(top) and len(body) < 4:
            continue  # a few numbered links can look like anything
        if _is_labelled(top, body) or _is_square(body, 0) or _is_square(body, 1):
            raise InputError("looks like an adjacency matrix; list one link a row")


def _is_labelled(top: list[str], body: list[Row]) -> bool:
    return (
        len(body) > 1
        and len(top) - len(body) in (0, 1)
        and [fold(row.cells[0]) for row in body] == [fold(cell) for cell in top[-len(body) :]]
        and all(_all_numbers(row.cells[1:]) for row in body)
    )


def _is_square(body: list[Row], side: int) -> bool:
    if len(body) < 3 or any(len(row.cells) != len(body) + side for row in body):
        return False
    square = [row.cells[side:] for row in body]
    cells = [cell for row in square for cell in row]
    hollow = all(not row[n].strip("0.,-") for n, row in enumerate(square))
    return _all_numbers(cells) and (hollow or set(cells) <= {"0", "1"})


def refuse_tables_above(above: list[Row]) -> None:
    """A title may stand above the links, but another table means some other format."""
    widths = Counter(len(row.cells) for row in above if _all_numbers(row.cells[-1:]))
    if any(width > 1 and count > 2 for width, count in widths.items()):
        raise InputError(f"line {above[0].line}: expected one table, and this begins another")


def refuse_untitled(above: list[Row], rows: list[Row], draft: Draft) -> None:
    """Without a header, nothing but its shape says that a table lists links."""
    for row in rows:
        if odd := [cell for cell in row.cells[:2] if _SYNTAX.search(cell)]:
            raise InputError(
                f"line {row.line}: {quote(odd[0])} does not look like a router; "
                f"if this is a table of links, {HEADER_HINT}"
            )
    if _is_adjacency_list(rows):
        raise InputError(f"looks like an adjacency list; list one link a row, or {HEADER_HINT}")
    if _has_nodes_first(above, rows) or _has_nodes_first([*above, rows[0]], rows[1:]):
        raise InputError(
            "looks like a table of nodes and then one of links, as the Inet generator writes; "
            f"keep only its links, or if all are links, {HEADER_HINT}"
        )
    if _has_two_separators(rows):
        raise InputError(
            f"line {rows[0].line}: expected two routers, got {quote(rows[0].cell(0))} and "
            f"{quote(rows[0].cell(1))}; put one separator between all columns, or if these are "
            f"the names, {HEADER_HINT}"
        )
    _check_for_counts(rows[0], rows[1:], draft)


def _has_nodes_first(above: list[Row], rows: list[Row]) -> bool:
    """Rows that each declare a node, and after them rows that join only those."""
    ids: set[str] = set()
    for row in rows:
        if row.cells[0] in ids:
            break
        ids.add(row.cells[0])
    nodes, links = rows[: len(ids)], rows[len(ids) :]
    if not links or any(row.cell(end) not in ids for row in links for end in (0, 1)):
        return False
    counts = re.findall("[0-9]+", " ".join(cell for row in above for cell in row.cells))
    if {str(len(nodes)), str(len(links))} <= set(counts):
        return len(nodes) > 2 or any(row.cell(1) not in ids for row in nodes)
    places = [row for row in nodes if row.cell(1) not in ids and _all_numbers(row.cells[1:])]
    return len(nodes) > 2 and sum(len(row.cells) > 2 for row in places) > len(nodes) / 2


def _has_two_separators(rows: list[Row]) -> bool:
    """Then further columns cling to a router's name, or both routers share the first cell."""
    sources, targets = ([row.cell(end) for row in rows] for end in (0, 1))
    if not set(sources).isdisjoint(targets):
        return False
    if _all_numbers(targets) and not any(map(_NUMBER.fullmatch, sources)):
        pairs = [ends for cell in sources if len(ends := re.split(r"\W+", cell)) == 2]
        if len(pairs) == len(rows) and {a for a, _ in pairs} & {b for _, b in pairs}:
            return True
    for cells, others in ((sources, set(targets)), (targets, set(sources))):
        parts = [_SEPARATOR.split(cell) for cell in cells]
        if all(len(words) > 1 for words in parts) and any(_runs(words) & others for words in parts):
            return True
    return all(map(_FIGURES.search, targets)) and not any(map(_FIGURES.search, sources))


def _runs(words: list[str]) -> set[str]:
    """The names that a cell may begin or end with."""
    cuts = range(1, min(len(words), _LONGEST_NAME + 1))
    return {" ".join(part) for cut in cuts for part in (words[:cut], words[-cut:])}


def _is_adjacency_list(rows: list[Row]) -> bool:
    """Each row is a router, and then all of its neighbours."""
    neighbors = {row.cells[0]: row.cells[1:] for row in rows}
    if len(neighbors) < len(rows) or all(len(row.cells) < 3 for row in rows):
        return False
    if any(len(set(row.cells)) < len(row.cells) for row in rows):
        return False
    arcs = {(a, b) for a, others in neighbors.items() for b in others}
    ragged = len({len(row.cells) for row in rows}) > 1
    names = {cell for row in rows for cell in row.cells[:2]}
    return all((b, a) in arcs for a, b in arcs) or (ragged and {b for _, b in arcs} <= names)


def _check_for_counts(first: Row, rest: list[Row], draft: Draft) -> None:
    """Many formats open with their numbers of nodes and links, which would pass for a link."""
    if not rest or not all(re.fullmatch("[0-9]{1,9}", cell) for cell in first.cells):
        return
    if len(first.cells) not in (2, 3):
        return
    nodes, links = int(first.cells[0]), int(first.cells[-1])
    if len(first.cells) == 2 < len(rest[0].cells) and nodes + links == len(rest):
        raise InputError("looks like the output of the Inet generator; keep only its links")
    if links != len(rest) or nodes != len({cell for row in rest for cell in row.cells[:2]}):
        return
    doubt = f"line {first.line}, {quote(' '.join(first.cells))}, looks like the network's size"
    if links > _COINCIDENCE or len(first.cells) != len(rest[0].cells):
        raise InputError(f"{doubt}; remove it, or if it is a link, {HEADER_HINT}")
    draft.report(f"{doubt}, but was read as a link")


def _all_numbers(cells: list[str]) -> bool:
    return all(_NUMBER.fullmatch(cell) for cell in cells)
