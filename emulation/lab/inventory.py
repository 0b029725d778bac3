"""The file in which an exported lab says where its routers and hosts run."""

from dataclasses import replace
from pathlib import Path
from typing import Self

import msgspec

from emulation.errors import InputError
from emulation.lab import versioned
from emulation.topology.model import Topology

VERSION = 1
INVENTORY = "routerlab.json"

# In a router's container. The container outlives its daemon, since its links would end with it.
MOUNT = "/etc/routerd"
RUN_SCRIPT = f"{MOUNT}/run.sh"  # writes PID_FILE and becomes the daemon
PID_FILE = "/run/routerd.pid"
SOCKET = "/run/routerd/routerd.sock"


class Port(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """One end of a link."""

    link: int  # index into `plan.all_links`
    side: int  # 0 at the link's `a`, 1 at its `b`
    name: str | None  # None where the engine chooses it: look for `address`
    address: str | None = None
    vni: int | None = None  # if the link is a tunnel between machines, which never loses carrier


class Node(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """A router, or a host, which has neither `socket` nor `metrics`."""

    container: str | None  # None where docker and podman do not know it by a fixed name
    machine: str | None = None  # one of the inventory's, if it has any
    ipv4: str
    ipv6: str
    ports: tuple[Port, ...]
    socket: str | None = None  # in the container
    metrics: str | None = None  # address and port, in the container


class Inventory(msgspec.Struct, kw_only=True):
    version: int = VERSION
    format: str  # as `routerlab export` names it
    name: str
    network: Topology  # without its demands, whose keys JSON cannot hold
    demands: list[tuple[str, str, float]]
    algorithm: str
    mtu: int
    machines: list[str]  # their addresses; empty unless the lab is split
    routers: dict[str, Node]  # by their names in the topology
    hosts: dict[str, Node]

    def topology(self) -> Topology:
        return replace(self.network, demands={(a, b): size for a, b, size in self.demands})

    def write(self, directory: Path) -> None:
        text = msgspec.json.encode(self, enc_hook=float)  # numpy's floats, and ours
        (directory / INVENTORY).write_bytes(msgspec.json.format(text) + b"\n")

    @classmethod
    def read(cls, directory: Path) -> Self:
        path = directory / INVENTORY
        try:
            return versioned.read(path, cls, VERSION)
        except (FileNotFoundError, NotADirectoryError):
            raise InputError(
                f"{directory} has no {INVENTORY}; give a folder that `routerlab export` wrote, or "
                "if an earlier version wrote it, export and deploy again"
            ) from None
        except versioned.UNREADABLE as error:
            raise InputError(f"{path} cannot be read: {error}") from None
