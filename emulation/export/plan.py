"""The containers that a topology becomes, and the files that the exports share."""

import json
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from ipaddress import IPv4Address
from pathlib import Path
from typing import Any

import tomli_w
import yaml

from emulation import monitoring
from emulation.lab.daemons import METRICS_PORT
from emulation.lab.plan import End, Site, plan_ends, plan_sites
from emulation.topology import Link, Topology
from emulation.topology.names import unique_names
from routerd.kernel.sysctl import wanted_globals

FILES = Path(__file__).with_name("files")
MOUNT = "/etc/routerd"
PROMETHEUS = "prometheus"
PROMETHEUS_MOUNT = "./prometheus:/etc/prometheus:ro"
PROMETHEUS_PORTS = "127.0.0.1:9090:9090"
HASH_SEED = "net.ipv4.fib_multipath_hash_seed"
NO_INTERFACES = ("no-links",)  # routerd insists on some interface to look for

_RESERVED_NAMES = (PROMETHEUS, "localhost", "host", "mgmt-net", "macvlan")
_RESERVED_IDENTIFIERS = ("shared", "all", "routerd", "routerd-nodes", "daemons", "modules")

_START = """\
#!/bin/sh
# Gives this router its addresses and its links their properties, and becomes routerd.
set -eu

{shape}
ip address replace {ipv4}/32 dev lo
ip address replace {ipv6}/128 dev lo
{links}
exec routerd run --config "$(dirname "$0")/routerd.toml" "$@"
"""


@dataclass(frozen=True)
class Options:
    algorithm: str
    image: str
    prometheus_image: str
    hash_seed: bool = True  # a container does not start with a sysctl that its kernel lacks
    key: str | None = None


@dataclass(frozen=True)
class Router:
    container: str
    site: Site
    ends: tuple[tuple[End, Link], ...]

    @property
    def folder(self) -> str:
        return f"routers/{self.container}"

    @property
    def mount(self) -> str:
        return f"./{self.folder}:{MOUNT}:ro"

    def sysctls(self, options: Options) -> dict[str, str]:
        wanted = wanted_globals(int(IPv4Address(self.site.ipv4)))
        return {key: v for key, v in wanted.items() if options.hash_seed or key != HASH_SEED}


def host_name(name: str) -> str:
    """A name that begins with a digit could be taken for an address."""
    plain = re.sub("[^a-z0-9]+", "-", name.lower())
    return plain if plain[0].isalpha() and plain not in _RESERVED_NAMES else f"r{plain}"


def identifiers(names: Sequence[str], length: int) -> dict[str, str]:
    """For tools that allow no dash, and only short names."""
    wishes = {name: host_name(name) for name in names}
    wishes = {
        name: f"r{wish}" if wish in _RESERVED_IDENTIFIERS else wish for name, wish in wishes.items()
    }
    granted = unique_names({name: wish[:length] for name, wish in wishes.items()}, length)
    return {name: text.replace("-", "_") for name, text in granted.items()}


def plan_routers(topology: Topology, names: Mapping[str, str] | None = None) -> list[Router]:
    """Routers get the addresses that they have in a lab, and by default host names."""
    names = names or unique_names({router: host_name(router) for router in topology.routers})
    ends: dict[str, list[tuple[End, Link]]] = {router: [] for router in topology.routers}
    for end in plan_ends(topology):
        ends[end.router].append((end, topology.links[end.link]))
    sites = plan_sites(topology, Path(), seed=0)
    return [Router(names[name], site, tuple(ends[name])) for name, site in sites.items()]


def shape_command(interface: str, link: Link) -> str:
    netem = f" 'delay {round(link.delay * 1e6)}us loss {link.loss * 100:.6g}%'"
    impaired = link.delay or link.loss
    rate = "unshaped" if link.unshaped else f"{round(link.rate)}bit"
    command = f"shape {interface} {rate} {link.queue}{netem if impaired else ''}"
    return f"offloads=on {command}" if link.offloads else command


def write_key(folder: Path, options: Options) -> None:
    if options.key:
        (folder / "key").touch(mode=0o600)
        (folder / "key").write_text(f"{options.key}\n")


def write_router(
    folder: Path, router: Router, options: Options, interfaces: Sequence[str], links: list[str]
) -> None:
    """`links` are the lines of the start script that set up its links."""
    site = router.site
    folder.mkdir(parents=True)
    config = {
        "version": 1,
        "router_id": site.ipv4,
        "algorithm": options.algorithm,
        "interfaces": list(interfaces),
        "announce": [f"{site.ipv4}/32", f"{site.ipv6}/128"],
        "metrics": f"0.0.0.0:{METRICS_PORT}",
    }
    config |= {"key_file": "key"} if options.key else {}
    write_key(folder, options)
    (folder / "routerd.toml").write_text(tomli_w.dumps(config), encoding="utf-8")
    shape = (FILES / "shape.sh").read_text()
    script = _START.format(shape=shape, ipv4=site.ipv4, ipv6=site.ipv6, links="\n".join(links))
    (folder / "start.sh").write_text(script)


def write_prometheus(
    directory: Path, routers: Sequence[Router], host_of: Callable[[Router], str]
) -> None:
    folder = directory / PROMETHEUS
    monitoring.write_config(folder, "targets.json")
    targets = [
        {"targets": [f"{host_of(r)}:{METRICS_PORT}"], "labels": {"instance": r.container}}
        for r in routers
    ]
    (folder / "targets.json").write_text(json.dumps(targets, indent=2) + "\n")
    # Prometheus runs as `nobody`, whatever the umask was here.
    folder.chmod(0o755)
    for file in folder.iterdir():
        file.chmod(0o644)


def write_yaml(path: Path, document: dict[str, Any]) -> Path:
    path.write_text(yaml.safe_dump(document, sort_keys=False, width=100))
    return path
