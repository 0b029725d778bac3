"""SNDlib networks with their demands, in XML."""

from emulation.errors import InputError
from emulation.topology.draft import Draft, Node
from emulation.topology.formats import markup
from emulation.topology.formats.sndlib import capacity_unit, installed_link
from emulation.topology.formats.values import number


def read(text: str, draft: Draft) -> None:
    root = markup.parse(text)
    nodes = root.find("networkstructure/nodes")
    if nodes is None:
        raise InputError("expected GraphML, or an SNDlib network with a <networkStructure>")
    unit = capacity_unit(root.findtext("meta/unit", ""))
    geographic = nodes.get("coordinatesType") != "pixel"
    for node in nodes.iter("node"):
        key = markup.required(node, "id")
        x, y = node.findtext("coordinates/x"), node.findtext("coordinates/y")
        draft.add_node(key, Node(key, (number(x), number(y)) if x and y else None, geographic))
    for link in root.iterfind("networkstructure/links/link"):
        a, b = markup.required(link, "source"), markup.required(link, "target")
        draft.add_edge(installed_link(a, b, link.findtext("preinstalledmodule/capacity"), unit))
    for demand in root.iterfind("demands/demand"):
        a, b = markup.required(demand, "source"), markup.required(demand, "target")
        draft.add_demand(a, b, number(markup.required(demand, "demandValue")))
    draft.mirror_undirected_demands()
