"""A netlab topology, beside the definition that makes routerd one of netlab's daemons."""

import shlex
import shutil
from pathlib import Path
from typing import Any

from emulation.export import contents, plan
from emulation.lab.plan import all_links
from emulation.topology import Link, Topology

_NAME_LENGTH = 16


def write(topology: Topology, directory: Path, options: plan.Options) -> plan.Export:
    name = plan.identifiers([topology.name], _NAME_LENGTH)[topology.name]
    names = plan.identifiers(plan.node_names(topology), _NAME_LENGTH)
    shutil.copytree(contents.FILES / "netlab", directory, dirs_exist_ok=True)
    shutil.copy(contents.FILES / "shape.sh", directory / "templates" / "initial")
    nodes, entries = {}, {}
    for node in plan.plan_nodes(topology, names):
        ports = {f"eth{number}": port for number, port in enumerate(node.ports, 1)}
        nodes[node.container] = _node(node, ports, options)
        entries[node.name] = contents.describe(node, f"clab-{name}-{node.container}", list(ports))
    group: dict[str, Any] = {"members": list(nodes), "device": "routerd"}
    if options.key:
        contents.write_files(directory, {"key": options.key})
        for router in topology.routers:
            nodes[names[router]]["clab"] = {"binds": [f"key:{plan.MOUNT}/key:ro"]}
    document = {
        "name": name,
        "provider": "clab",
        "defaults": {"daemons": {"routerd": {"clab": {"image": options.image}}}},
        "addressing": {"p2p": {"ipv4": False, "ipv6": True}},  # link-local addresses only
        "groups": {"routerd_nodes": group},
        "nodes": nodes,
        "links": [
            {"interfaces": [names[link.a], names[link.b]], "shape": _shape(link)}
            for link in all_links(topology)
        ],
    }
    (directory / "topology.yml").write_text(contents.as_yaml(document))
    contents.inventory_of("netlab", name, topology, options, entries).write(directory)
    return plan.Export([f"cd {shlex.quote(str(directory))} && netlab up"])


def _node(node: plan.Node, ports: dict[str, plan.Port], options: plan.Options) -> dict[str, Any]:
    """Hosts are addressed by commands, since netlab cannot share one subnet between links."""
    setup = [line for it in ports for line in contents.addressing(node, ports[it], it)]
    settings: dict[str, Any] = {"routerd_setup": setup} if setup else {}
    if not node.is_router:
        return settings | {"loopback": False, "clab": {"entrypoint": "sleep", "cmd": "infinity"}}
    access = [it for it in ports if ports[it].lan]
    globs = ["eth[1-9]*", *(f"!{it}" for it in access)]
    return settings | {
        "loopback": {"ipv4": f"{node.site.ipv4}/32", "ipv6": f"{node.site.ipv6}/128"},
        "routerd_config": contents.router_config(node, options, globs, ["eth0", *access]),
    }


def _shape(link: Link) -> dict[str, float]:
    impairments = {"delay": round(link.delay * 1e6), "loss": round(link.loss * 100, 6)}
    kind = {"unshaped": link.unshaped, "offloads": link.offloads}
    given = {key: value for key, value in (impairments | kind).items() if value}
    return {"rate": round(link.rate), "queue": link.queue, **given}
