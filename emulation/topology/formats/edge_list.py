"""Edge lists and CSV: one link a row, with or without a header."""

import ast

from emulation.errors import InputError
from emulation.topology.draft import Draft, Node, check_size
from emulation.topology.formats import attributes, table_doubts, values
from emulation.topology.formats.lines import AtLine
from emulation.topology.formats.table import HEADER_WITHIN, Row, Table
from emulation.topology.formats.table_doubts import HEADER_HINT
from emulation.topology.names import fold, quote

_NO_VALUE = ("", "-", "n/a", "na", "nan", "none", "null")


def read(text: str, draft: Draft) -> None:
    table = Table(text)
    check_size(links=len(table.rows) - HEADER_WITHIN)
    table.drop_arrows()
    table_doubts.refuse_matrix(table.rows)
    if header := table.find_header():
        titles = table.rows[header.place]
        above, rows = table.rows[: header.place], table.rows[header.place + 1 :]
        ends = (header.source, header.target)
        columns = _titled_columns(titles, ends, draft)
    else:
        first = next((n for n, row in enumerate(table.rows) if len(row.cells) > 1), 0)
        above, rows, titles = table.rows[:first], table.rows[first:], None
        ends = (0, 1)
        table_doubts.refuse_untitled(above, rows, draft)
        columns = _untitled_columns(rows, draft)
    table_doubts.refuse_tables_above(above)
    for row in above:
        draft.report("lines above the table were skipped", quote(" ".join(row.cells).strip()))
    table.settle_decimal_mark(row.cell(place) for row in rows for place in columns)

    for row in rows:
        with AtLine(row.line):
            if titles and row.cells == titles.cells:
                draft.report("repeats of the header were skipped", f"line {row.line}")
                continue
            if titles and len(row.cells) > len(titles.cells):
                raise InputError("more cells than the header; quote names and decimal commas")
            a, b = (_router(row, place, draft) for place in ends)
            if row.cell(2).startswith("{") and not titles:
                attributes.add_edge(draft, a, b, _networkx_data(row.cell(2)), {}, directed=False)
                continue
            found = {
                column.field: values.quantity(table.plain_number(row.cell(place)), column, draft)
                for place, column in columns.items()
                if row.cell(place).lower() not in _NO_VALUE
            }
            draft.add_edge(values.make_edge(a, b, found))
    if not titles:
        _doubt_first_row(rows[0], draft)
    draft.pair_directions_if_all_are_listed()


def _titled_columns(titles: Row, ends: tuple[int, int], draft: Draft) -> dict[int, values.Column]:
    columns: dict[int, values.Column] = {}
    for place, title in enumerate(titles.cells):
        if place in ends:
            continue
        column = values.column(title)
        if column is None:
            if fold(title) == "demand" and len(titles.cells) == 3:
                raise InputError("is a table of demands; give it with --demands, beside a topology")
            draft.ignore("columns of unknown meaning", [title] if title else [])
        elif any(other.field == column.field for other in columns.values()):
            raise InputError(f"line {titles.line}: two columns give the {column.field}")
        else:
            columns[place] = column
    return columns


def _untitled_columns(rows: list[Row], draft: Draft) -> dict[int, values.Column]:
    """Without a header only its unit tells what a number means."""
    columns: dict[int, values.Column] = {}
    fields: dict[int, set[str]] = {}
    for row in rows:
        for place, cell in enumerate(row.cells[2:], 2):
            if cell.startswith("{") or cell.lower() in _NO_VALUE:
                continue
            digits, unit = values.split_unit(cell.replace(",", "."))
            if not digits:
                raise InputError(
                    f"line {row.line}: expected two routers and then numbers, got {quote(cell)}; "
                    f"if this is a table of links, {HEADER_HINT}"
                )
            meanings = (field for field, units in values.UNITS.items() if unit.casefold() in units)
            fields.setdefault(place, set()).add(next(meanings, ""))
    for place, meant in fields.items():
        if known := meant - {""}:
            columns[place] = values.Column(min(known))
        else:
            draft.report(f"column {place + 1} has no known unit and was ignored; {HEADER_HINT}")
    if len({column.field for column in columns.values()}) < len(columns):
        raise InputError(f"two columns have the same kind of unit; {HEADER_HINT}")
    return columns


def _router(row: Row, place: int, draft: Draft) -> str:
    name = row.cell(place)
    if not name:
        raise InputError(f"expected two routers, got {quote(' '.join(row.cells))}")
    key = fold(name)
    if key not in draft.nodes:
        draft.add_node(key, Node(name))
    elif (first := draft.nodes[key].label) != name:
        draft.report("names written two ways are one router", f"{quote(name)} is {quote(first)}")
    return key


def _networkx_data(cell: str) -> attributes.Attributes:
    try:
        found = ast.literal_eval(cell) if len(cell) <= 2000 else None
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        found = None
    if not isinstance(found, dict):
        raise InputError(f"expected attributes like {{'capacity': 10}}, got {quote(cell)}")
    return {str(key): value for key, value in found.items()}


def _doubt_first_row(first: Row, draft: Draft) -> None:
    """A first link that touches no other is more likely a header or a title."""
    opening, *rest = draft.edges
    others = {end for edge in rest for end in (edge.a, edge.b)}
    if not rest or not others.isdisjoint((opening.a, opening.b)):
        return
    draft.report(
        f"line {first.line}, {quote(' '.join(first.cells))}, was read as a link; "
        "if it is a header, name the columns source and target"
    )
