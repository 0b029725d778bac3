"""A netlab topology, beside the definition that makes routerd one of netlab's daemons."""

import shutil
from pathlib import Path
from typing import Any

from emulation.export import plan
from emulation.topology import Link, Topology

START = "cd {folder} && netlab up"

_NAME_LENGTH = 16


def write(topology: Topology, directory: Path, options: plan.Options) -> Path:
    """Fill the directory, and return its topology file."""
    names = plan.identifiers(topology.routers, _NAME_LENGTH)
    shutil.copytree(plan.FILES / "netlab", directory, dirs_exist_ok=True)
    shutil.copy(plan.FILES / "shape.sh", directory / "templates" / "initial")
    plan.write_key(directory, options)
    nodes = {
        router.container: {
            "loopback": {"ipv4": f"{router.site.ipv4}/32", "ipv6": f"{router.site.ipv6}/128"}
        }
        for router in plan.plan_routers(topology, names)
    }
    group: dict[str, Any] = {
        "members": list(nodes),
        "device": "routerd",
        "vars": {"routerd_algorithm": options.algorithm},
    }
    if options.key:
        group["clab"] = {"binds": [f"key:{plan.MOUNT}/key:ro"]}
    document = {
        "name": plan.identifiers([topology.name], _NAME_LENGTH)[topology.name],
        "provider": "clab",
        "defaults": {"daemons": {"routerd": {"clab": {"image": options.image}}}},
        "addressing": {"p2p": {"ipv4": False, "ipv6": True}},  # link-local addresses only
        "groups": {"routerd_nodes": group},
        "nodes": nodes,
        "links": [
            {"interfaces": [names[link.a], names[link.b]], "shape": _shape(link)}
            for link in topology.links
        ],
    }
    return plan.write_yaml(directory / "topology.yml", document)


def _shape(link: Link) -> dict[str, float]:
    impairments = {"delay": round(link.delay * 1e6), "loss": round(link.loss * 100, 6)}
    kind = {"unshaped": link.unshaped, "offloads": link.offloads}
    given = {key: value for key, value in (impairments | kind).items() if value}
    return {"rate": round(link.rate), "queue": link.queue, **given}
