"""The files that the exports share: each node's own, Prometheus's, and the inventory."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import tomli_w
import yaml

from emulation import monitoring
from emulation.export.plan import MTU, PROMETHEUS, Node, Options, Port
from emulation.lab import inventory
from emulation.lab.daemons import METRICS_PORT, merged
from emulation.topology import Link, Topology

FILES = Path(__file__).with_name("files")
PROMETHEUS_FOLDER = "/etc/prometheus"
PROMETHEUS_MOUNT = f"./{PROMETHEUS}:{PROMETHEUS_FOLDER}:ro"
PROMETHEUS_PORTS = "127.0.0.1:9090:9090"
NO_INTERFACES = ("no-links",)  # routerd insists on some interface to look for

_START = """\
#!/bin/sh
# Gives this container its addresses and its links their properties.
set -eu
here=$(dirname "$0")
. "$here/shape.sh"

{setup}
"""

_ROUTER_END = f"""
# The container outlives its daemon, since its links would end with it.
signal() {{ kill -"$1" "$(cat {inventory.PID_FILE})" 2>/dev/null; }}
trap 'signal HUP' HUP
trap 'signal USR1' USR1
trap 'signal TERM && while signal 0; do sleep 0.1; done; exit 0' TERM INT
set +e
printf '%s\\n' "$@" >/run/routerd.arguments
(sh "$here/run.sh" || echo "routerd ended with status $?" >&2) &
while :; do sleep 3600 & wait $!; done"""

_HOST_END = """
trap 'exit 0' TERM INT
while :; do sleep 3600 & wait $!; done"""

_RUN = f"""\
#!/bin/sh
# Becomes routerd, with the arguments that start.sh found.
set -eu
echo $$ >{inventory.PID_FILE}
mkdir -p "$(dirname {inventory.SOCKET})"
ln -sf "$(stat -Lc %i /proc/self/ns/net).sock" {inventory.SOCKET}
exec routerd run --config "$(dirname "$0")/routerd.toml" $(cat /run/routerd.arguments)
"""


def shape_command(interface: str, link: Link) -> str:
    netem = f" 'delay {round(link.delay * 1e6)}us loss {link.loss * 100:.6g}%'"
    impaired = link.delay or link.loss
    rate = "unshaped" if link.unshaped else f"{round(link.rate)}bit"
    command = f"shape {interface} {rate} {link.queue}{netem if impaired else ''}"
    return f"offloads=on {command}" if link.offloads else command


def addressing(node: Node, port: Port, interface: str) -> list[str]:
    """The commands for one end of a host's access link. Other links need no addresses."""
    if not (lan := port.lan):
        return []
    ipv4, ipv6 = map(str, (lan.ipv4, lan.ipv6))
    routes = [f"ip route replace default via {ip} dev {interface} onlink" for ip in lan.gateways]
    if node.is_router:
        gateway, network = lan.gateways[0], lan.ipv4.network
        on_link = gateway in network
        ipv4 = f"{gateway}/{network.prefixlen}" if on_link else f"{gateway} peer {network}"
        ipv6, routes = f"{lan.gateways[1]}/{lan.ipv6.network.prefixlen}", []
    return [
        f"ip link set dev {interface} up",
        f"ip address replace {ipv4} dev {interface}",
        f"ip address replace {ipv6} dev {interface} nodad",
        *routes,
    ]


def port_commands(node: Node, port: Port, interface: str) -> list[str]:
    """The first waits until the interface is there."""
    return [shape_command(interface, port.link), *addressing(node, port, interface)]


def router_config(
    node: Node, options: Options, interfaces: Sequence[str], never: Sequence[str] = ()
) -> str:
    """`never` are interfaces to keep routerd off, whatever the user's settings would match."""
    config = {
        "version": 1,
        "router_id": node.site.ipv4,
        "name": node.name,
        "algorithm": options.algorithm,
        "interfaces": list(interfaces or NO_INTERFACES),
        "announce": node.site.prefixes,
        "metrics": f"0.0.0.0:{METRICS_PORT}",
        "state_file": "/run/routerd.state",
    }
    config = merged(config | ({"key_file": "key"} if options.key else {}), options.config)
    for key in options.config.keys() & {"interfaces", "backup_interfaces"}:
        if globs := options.config[key]:
            config[key] = [*globs, *(f"!{name}" for name in never)]
    return tomli_w.dumps(config)


def node_files(
    node: Node,
    options: Options,
    setup: Sequence[str],
    interfaces: Sequence[str],
    never: Sequence[str] = (),
) -> dict[str, str]:
    """What is in a node's `MOUNT`. `setup` are the lines of its script that set up its links."""
    if node.is_router:
        loopback = [f"ip address replace {address} dev lo" for address in node.addresses]
        setup = [*loopback, *setup, _ROUTER_END]
    else:
        setup = [*setup, _HOST_END]
    files = {
        "start.sh": _START.format(setup="\n".join(setup)),
        "shape.sh": (FILES / "shape.sh").read_text(),
    }
    if node.is_router:
        files["run.sh"] = _RUN
        files["routerd.toml"] = router_config(node, options, interfaces, never)
        files |= {"key": options.key} if options.key else {}
    return files


def write_files(folder: Path, files: Mapping[str, str]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in files.items():
        if name == "key":
            (folder / name).touch(mode=0o600)
        (folder / name).write_text(text, encoding="utf-8")


def write_prometheus(directory: Path, nodes: Sequence[Node], target: Callable[[Node], str]) -> None:
    folder = directory / PROMETHEUS
    monitoring.write_config(folder, "targets.json")
    targets = [
        {"targets": [target(node)], "labels": {"instance": node.container}}
        for node in nodes
        if node.is_router
    ]
    (folder / "targets.json").write_text(json.dumps(targets, indent=2) + "\n")
    # Prometheus runs as `nobody`, whatever the umask was here.
    folder.chmod(0o755)
    for file in folder.iterdir():
        file.chmod(0o644)


def describe(
    node: Node,
    container: str | None,
    interfaces: Sequence[str | None],
    machine: str | None = None,
    extra: Callable[[Port], Mapping[str, Any]] = lambda port: {},
) -> inventory.Node:
    """A node's entry in the inventory. `extra` gives the further fields of a port's entry."""
    ipv4, ipv6 = node.addresses
    return inventory.Node(
        container=container,
        machine=machine,
        ipv4=ipv4,
        ipv6=ipv6,
        ports=tuple(
            inventory.Port(link=port.end.link, side=port.end.side, name=name, **extra(port))
            for port, name in zip(node.ports, interfaces, strict=True)
        ),
        socket=inventory.SOCKET if node.is_router else None,
        metrics=f"127.0.0.1:{METRICS_PORT}" if node.is_router else None,
    )


def inventory_of(
    format: str,
    name: str,
    topology: Topology,
    options: Options,
    nodes: Mapping[str, inventory.Node],
    mtu: int = MTU,
) -> inventory.Inventory:
    return inventory.Inventory(
        format=format,
        name=name,
        network=replace(topology, demands={}),
        demands=[(a, b, size) for (a, b), size in topology.demands.items()],
        algorithm=options.algorithm,
        mtu=mtu,
        machines=list(options.machines),
        routers={name: nodes[name] for name in topology.routers},
        hosts={host.name: nodes[host.name] for host in topology.hosts},
    )


class _Dumper(yaml.SafeDumper):  # type: ignore[misc]
    """Writes scripts as blocks, and no aliases, so that people can read and edit the files."""

    def represent_scalar(self, tag: str, value: str, style: str | None = None) -> Any:
        return super().represent_scalar(tag, value, "|" if "\n" in value else style)

    def ignore_aliases(self, data: object) -> bool:
        return True


def as_yaml(*documents: Mapping[str, Any]) -> str:
    return str(yaml.dump_all(documents, Dumper=_Dumper, sort_keys=False, width=100))
