"""A containerlab lab, or one for each machine. Links appear after their containers have started.

A link is a veth pair, or between machines a VXLAN interface in each of its two routers.
"""

import os
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from emulation.export import contents, plan
from emulation.export.machines import FIRST_METRICS_PORT, VXLAN_PORT, Placement
from emulation.lab.daemons import METRICS_PORT
from emulation.topology import Topology

MANAGEMENT = "eth0"

_DEFAULT_NETWORK_SIZE = 253  # containers in containerlab's 172.20.20.0/24
_LARGE_NETWORK = "172.20.0.0/20"
_BRIDGE_PORTS = 1023
_DNS_LABEL = 63

# A machine may have an address that is also in the lab, as 10.0.0.1 is.
_ANSWER_SCRAPES = f"""\
ip route replace $(ip route show default dev {MANAGEMENT}) dev {MANAGEMENT} table {METRICS_PORT} &&
    ip rule add to {{}} ipproto 6 sport {METRICS_PORT} table {METRICS_PORT} ||
    echo "WARNING Prometheus may not reach this router: {MANAGEMENT} needs a default route" >&2"""


def write(topology: Topology, directory: Path, options: plan.Options) -> plan.Export:
    nodes = plan.plan_nodes(topology)
    # Prometheus looks up the containers' names, each of which must fit into a DNS label.
    room = _DNS_LABEL - len("clab--") - max(len(node.container) for node in nodes)
    name = plan.host_name(topology.name)[:room]
    places = Placement(topology, nodes, options)
    containers = {node.name: f"clab-{name}-{node.container}" for node in nodes}
    entries = {
        node.name: contents.describe(
            node,
            containers[node.name],
            interfaces(node),
            places.machine(node),
            lambda port: {"vni": places.vni(port)},
        )
        for node in nodes
    }
    inventory = contents.inventory_of("containerlab", name, topology, options, entries, places.mtu)

    notes = []
    for machine in places.machines:
        folder = directory / (machine or "")
        here = [node for node in nodes if places.machine(node) == machine]
        definitions = {node.container: _write_node(folder, node, places, options) for node in here}
        if machine == places.machines[0]:
            contents.write_prometheus(
                folder,
                nodes,
                lambda n: places.published(n) or f"{containers[n.name]}:{METRICS_PORT}",
            )
            definitions[plan.PROMETHEUS] = {
                "kind": "linux",
                "image": options.prometheus_image,
                "binds": [contents.PROMETHEUS_MOUNT],
                "ports": [contents.PROMETHEUS_PORTS],
            }
        if len(definitions) > _BRIDGE_PORTS:
            notes.append(
                f"{machine or 'one machine'} gets {len(definitions)} containers, and a management "
                f"network holds {_BRIDGE_PORTS}; give --machines more machines"
            )
        lab = document(name, definitions, links(here, places))
        (folder / f"{name}.clab.yml").write_text(contents.as_yaml(lab))
        inventory.write(folder)
    if not options.machines:
        file = shlex.quote(str(directory / f"{name}.clab.yml"))
        return plan.Export([f"sudo containerlab deploy --topo {file}"], notes)
    inventory.write(directory)
    return plan.Export(_commands(name, directory, options), notes + _notes(topology, places))


def interfaces(node: plan.Node) -> list[str]:
    """As in a lab, but counted from eth1."""
    return [
        port.end.interface if port.lan and node.is_router else f"eth{number}"
        for number, port in enumerate(node.ports, 1)
    ]


def node_files(node: plan.Node, options: plan.Options, first: Sequence[str]) -> dict[str, str]:
    """`first` are further lines for its start script."""
    setup = [
        f"({'; '.join(contents.port_commands(node, port, interface))}) &"
        for port, interface in zip(node.ports, interfaces(node), strict=True)
    ]
    return contents.node_files(node, options, [*first, *setup], ["eth[1-9]*"], [MANAGEMENT])


def definition(node: plan.Node, options: plan.Options) -> dict[str, Any]:
    common = {
        "kind": "linux",
        "image": options.image,
        "entrypoint": "/bin/sh",
        "cmd": f"{plan.MOUNT}/start.sh",
    }
    # The image's own check asks the daemon, which a host does not run.
    return common if node.is_router else common | {"healthcheck": {"test": ["CMD", "true"]}}


def links(nodes: Sequence[plan.Node], places: Placement) -> list[dict[str, Any]]:
    """Those of one machine's nodes, in the topology's order."""
    found: dict[int, dict[str, Any]] = {}
    for node in nodes:
        for port, interface in zip(node.ports, interfaces(node), strict=True):
            if remote := places.remote(port):
                found[port.end.link] = {
                    "type": "vxlan",
                    "endpoint": {"node": node.container, "interface": interface},
                    "remote": remote,
                    "vni": places.vni(port),
                    "dst-port": VXLAN_PORT,
                }
            else:
                pair = found.setdefault(port.end.link, {"endpoints": ["", ""]})["endpoints"]
                pair[port.end.side] = f"{node.container}:{interface}"
    return [found[index] | {"mtu": places.mtu} for index in sorted(found)]


def document(
    name: str, nodes: Mapping[str, Any], links: Sequence[Mapping[str, Any]]
) -> dict[str, Any]:
    top: dict[str, Any] = {"name": name}
    if len(nodes) > _DEFAULT_NETWORK_SIZE:
        top["mgmt"] = {"network": "routerlab", "ipv4-subnet": _LARGE_NETWORK}
    return top | {"topology": {"nodes": nodes} | ({"links": links} if links else {})}


def _write_node(
    folder: Path, node: plan.Node, places: Placement, options: plan.Options
) -> dict[str, Any]:
    published = places.published(node)
    first = [_ANSWER_SCRAPES.format(places.machines[0])] if published else []
    contents.write_files(folder / node.folder, node_files(node, options, first))
    own = {"binds": [node.mount], "sysctls": node.sysctls(options)}
    ports = {"ports": [f"{published}:{METRICS_PORT}"]} if published else {}
    return definition(node, options) | own | ports


def _commands(name: str, directory: Path, options: plan.Options) -> list[str]:
    commands = []
    for machine in options.machines:
        # With ./ in front, rsync takes no colon in the path for the end of a host's name.
        folder = shlex.quote(os.path.join(".", directory, machine, ""))
        commands += [
            f"docker save {options.image} | ssh {machine} docker load",
            f"rsync --archive {folder} {machine}:{name}/",
            f"ssh -t {machine} sudo containerlab deploy --topo {name}/{name}.clab.yml",
        ]
    first = next(iter(options.machines))
    return [*commands, f"ssh -N -L 9090:127.0.0.1:9090 {first}    # to reach Prometheus"]


def _notes(topology: Topology, places: Placement) -> list[str]:
    shares = ", ".join(f"{count} on {machine}" for machine, count in places.sizes.items())
    notes = [f"routers: {shares}; {places.cut} of {len(topology.links)} links are cut"]
    if others := places.machines[1:]:
        last = FIRST_METRICS_PORT + max(places.sizes[machine] for machine in others) - 1
        notes.append(
            f"the machines must let each other reach UDP port {VXLAN_PORT} and TCP ports "
            f"{FIRST_METRICS_PORT} to {last}"
        )
    if places.mtu < plan.MTU:
        notes.append(
            f"all links have an MTU of {places.mtu}, to leave room for VXLAN; if the machines' "
            f"network carries more, give --underlay-mtu"
        )
    return notes
