"""A Compose project: each link is a bridge network of its own with two containers on it."""

import shlex
from ipaddress import IPv4Network
from pathlib import Path
from typing import Any

from emulation.errors import InputError
from emulation.export import contents, plan
from emulation.lab.daemons import METRICS_PORT
from emulation.lab.plan import End, all_links
from emulation.topology import Topology

_LINK_POOL = IPv4Network("10.255.0.0/16")
_LINK_SIZE = 8  # addresses: the bridge takes one, so a /30 has no room for two routers
MAX_LINKS = _LINK_POOL.num_addresses // _LINK_SIZE


def write(topology: Topology, directory: Path, options: plan.Options) -> plan.Export:
    count = len(all_links(topology))
    if count > MAX_LINKS:
        raise InputError(f"{topology.name}: a Compose export is limited to {MAX_LINKS} links")
    if "interfaces" in options.config:
        raise InputError("interfaces: Docker names them in no fixed order; remove this setting")
    name = plan.host_name(topology.name)
    nodes = plan.plan_nodes(topology)
    services: dict[str, Any] = {}
    entries = {}
    for node in nodes:
        container = f"{name}-{node.container}"
        files = contents.node_files(node, options, _setup(node), interfaces=())
        contents.write_files(directory / node.folder, files)
        links = {f"link{it.end.link}": {"ipv4_address": _address(it.end)} for it in node.ports}
        services[node.container] = {
            "image": options.image,
            "container_name": container,
            "hostname": node.container,
            "entrypoint": ["/bin/sh", f"{plan.MOUNT}/start.sh"],
            "cap_add": ["NET_ADMIN", "NET_RAW"],
            "volumes": [node.mount],
            "sysctls": node.sysctls(options),
            "networks": {"default": {}, **links} if node.is_router else links,
        } | ({} if node.is_router else {"healthcheck": {"disable": True}})
        entries[node.name] = contents.describe(
            node,
            container,
            [None] * len(node.ports),
            extra=lambda it: {"address": _address(it.end)},
        )
    services[plan.PROMETHEUS] = {
        "image": options.prometheus_image,
        "volumes": [contents.PROMETHEUS_MOUNT],
        "ports": [contents.PROMETHEUS_PORTS],
    }
    contents.write_prometheus(directory, nodes, lambda node: f"{node.container}:{METRICS_PORT}")
    contents.inventory_of("compose", name, topology, options, entries).write(directory)
    networks = {f"link{index}": _network(index) for index in range(count)}
    file = directory / "compose.yaml"
    file.write_text(contents.as_yaml({"services": services, "networks": networks}))
    return plan.Export([f"docker compose --file {shlex.quote(str(file))} up --detach"])


def _setup(node: plan.Node) -> list[str]:
    """Docker numbers interfaces in no fixed order, so the script finds each by its address."""
    lines = []
    for port in node.ports:
        lines += [
            f"link=$(ip -o address show to {_address(port.end)} | cut -d ' ' -f 2)",
            *contents.port_commands(node, port, '"${link:?no interface has that address}"'),
            *([] if port.lan else ['set -- "$@" --interface "$link"']),
        ]
    return lines


def _address(end: End) -> str:
    return str(_LINK_POOL[end.link * _LINK_SIZE + 2 + end.side])


def _network(index: int) -> dict[str, Any]:
    """Not `internal`: Docker's firewall would drop what is only passing through."""
    subnets = [f"{_LINK_POOL[index * _LINK_SIZE]}/29", f"fd00:0:ff:{index:x}::/64"]
    return {"enable_ipv6": True, "ipam": {"config": [{"subnet": subnet} for subnet in subnets]}}
