"""The `.net` files of Boyan and Littman's Q-routing simulator."""

from emulation.errors import InputError
from emulation.topology.draft import Draft, Edge, Node
from emulation.topology.formats.lines import numbered
from emulation.topology.formats.values import number
from emulation.topology.names import quote


def read(text: str, draft: Draft) -> None:
    for line, at_line in numbered(text):
        with at_line:
            match line.split():
                case ["1000", key, x, y, *_]:
                    draft.add_node(key, Node(position=(number(x), number(y))))
                case ["2000", a, b, *_]:
                    draft.add_edge(Edge(a, b))
                case _:
                    raise InputError(
                        "expected Boyan and Littman's '1000 ID X Y 0' or '2000 A B 0', "
                        f"got {quote(line)}"
                    )
