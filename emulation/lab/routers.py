"""The part of a `Lab` that looks into routers and hosts, and runs things in them."""

import functools
import socket as sockets
import subprocess
import threading
from ipaddress import ip_address
from pathlib import Path
from typing import Any

from emulation.errors import InputError, LabError
from emulation.lab.backend import WIRE, Backend
from emulation.lab.containers.backend import ContainerBackend
from emulation.lab.keeper_backend import KeeperBackend
from emulation.lab.lans import plan_lans
from emulation.lab.manifest import ATTACHED, TARGETS, Manifest
from emulation.lab.plan import Interface, Site, all_ends, all_links, plan_sites
from emulation.lab.process import Argv
from emulation.lab.readings import Counters, Readings
from routerd.client import Client
from routerd.config.toml_files import suggest


class Routers:
    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self.name = directory.name
        self._manifest = Manifest.read(directory)
        self.has_containers = (directory / ATTACHED).exists()
        kind = ContainerBackend if self.has_containers else KeeperBackend
        self._backend: Backend = kind(directory, self._manifest)
        self.runs_routerd = self._backend.runs_routerd
        self.daemon_name = self._manifest.daemon
        self.topology = self._manifest.topology()
        self.routers = self.topology.routers
        self.switches = self.topology.switches
        self.ends = all_ends(self.topology, self._backend.interfaces)
        self.sites = plan_sites(self.topology, directory, self._manifest.seed, self.ends)
        self.lans = plan_lans(self.topology)
        self.hosts = tuple(self.lans)
        self._links = all_links(self.topology)
        self._peers: dict[str, dict[str, str]] = {
            name: {} for name in (*self.routers, *self.hosts, *self.switches)
        }
        self._gateways: dict[bytes, str] = {}  # whose each address on a shared LAN is
        for end in self.ends:
            self._peers[end.router][end.interface] = self.ends[end.opposite].router
            if (site := self.sites.get(end.router)) and end.interface in site.switched:
                own = end.link_local, site.ipv4, site.switched[end.interface].ip
                self._gateways |= {ip_address(address).packed: site.name for address in own}
        self._expiries_before = 0
        self._readings: dict[str, Readings] = {}
        self._readings_lock = threading.Lock()

    @property
    def targets_path(self) -> Path:
        self._mininet("and is scraped by the Prometheus that its export includes")
        return self.directory / TARGETS

    def address(self, name: str, version: int = 4) -> str:
        if version not in (4, 6):
            raise InputError(f"the IP version must be 4 or 6, not {version!r}")
        if lan := self.lans.get(self._node(name)):
            return str(lan.ipv4.ip if version == 4 else lan.ipv6.ip)
        return self._site(name).ipv4 if version == 4 else self._site(name).ipv6

    def router_id(self, name: str) -> str:
        return self._site(name).ipv4

    def interfaces(self, name: str) -> list[Interface]:
        return list(self._site(name).interfaces)

    def config_path(self, name: str) -> Path:
        self._mininet("and has its configs in the exported folder")
        return self._site(name).config

    def log(self, name: str) -> str:
        """All that the router's daemon has printed, over all its starts."""
        return self._backend.log(self._site(name).name)

    def logs(self) -> dict[str, str]:
        return self._backend.each(self.log, self.routers)

    def whereabouts(self, name: str) -> dict[str, Any]:
        """Where the router's daemon, log and metrics are, as `status` shows it."""
        return self._backend.describe(self._site(name).name)

    def metrics_url(self, name: str) -> str:
        """Reachable from the host."""
        backend = self._mininet("and is scraped by the Prometheus that its export includes")
        return backend.metrics_url(self._site(name).name)

    def client(self, name: str) -> Client:
        return self._backend.client(self._site(name).name)

    def control_socket(self, name: str) -> Path:
        """The daemon's, as this process can reach it."""
        return self._backend.control_socket(self._site(name).name)

    def command_line(self, name: str, argv: Argv, cwd: object = None) -> list[str]:
        """What to run on the host so that `argv` runs in a router."""
        return self._backend.command_line(self._node(name), argv, cwd)

    def popen(self, name: str, argv: Argv, **options: Any) -> subprocess.Popen[Any]:
        """Like `subprocess.Popen`. The command ends with the router, if not before."""
        return self._backend.popen(self._node(name), argv, **options)

    def exec(
        self,
        name: str,
        argv: Argv,
        *,
        check: bool = False,
        input: str = "",
        timeout: float | None = 60.0,
        **options: Any,
    ) -> subprocess.CompletedProcess[str]:
        """Run a command to its end, and capture its output as text."""
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        with self.popen(name, argv, text=True, errors="replace", **pipes, **options) as process:
            try:
                output, errors = process.communicate(input, timeout)
            except BaseException:
                process.kill()
                raise
        if check and process.returncode:
            command = " ".join(map(str, argv))
            raise LabError(f"{command} failed in {name} ({process.returncode}): {errors.strip()}")
        return subprocess.CompletedProcess(list(argv), process.returncode, output, errors)

    def socket(
        self,
        name: str,
        family: int = sockets.AF_INET,
        type: int = sockets.SOCK_DGRAM,
        proto: int = 0,
    ) -> sockets.socket:
        """A socket in the router's network, for this process to use and to close."""
        return self._backend.socket(self._node(name), family, type, proto)

    def probe_socket(self, name: str, family: int = sockets.AF_INET) -> sockets.socket:
        """A UDP socket for a few small packets. On another machine, it is a `RelayedSocket`."""
        return self._backend.probe_socket(self._node(name), family)

    def traffic_obstacle(self) -> str | None:
        """Why `socket` cannot serve every router and host, if it cannot."""
        try:
            self._backend.each(self._backend.node_pid, (*self.routers, *self.hosts))
        except LabError as error:
            return str(error)
        return None

    def sysctl(self, name: str, settings: dict[str, object]) -> None:
        values = {key: str(value) for key, value in settings.items()}
        self._backend.sysctl(self._node(name), values)

    def router_pid(self, name: str) -> int:
        """A process that is in the router as long as the lab is up, as for `/proc/PID/net`."""
        return self._backend.node_pid(self._node(name))

    def pids(self, name: str) -> list[int]:
        """The host's ids of the router's daemon processes."""
        backend = self._mininet("whose process ids are private to each container; use exec")
        return backend.daemon_pids(self._site(name).name)

    def pid(self, name: str) -> int:
        if not (pids := self.pids(name)):
            raise LabError(f"the daemon of {name} is not running")
        return pids[0]

    def next_hops(self, name: str, destination: str, version: int = 4) -> dict[str, float]:
        """How the kernel of a router or host splits flows to a destination among its neighbours."""
        peers = self._peers[self._node(name)]
        hops: dict[str, float] = {}
        shares = self._read(name).shares(self.address(destination, version))
        for (interface, gateway), share in shares.items():
            if peer := peers.get(interface):
                peer = self._gateways.get(gateway, peer) if peer in self.switches else peer
                hops[peer] = hops.get(peer, 0.0) + share
        return hops

    def link_counters(self, access: bool = False) -> list[tuple[Counters, Counters]]:
        """From `a` to `b` and back, for each link; with `access`, then for each host's too."""
        links = self._links if access else self.topology.links
        places = [
            (WIRE, end.modem) if links[end.link].hidden else (end.router, end.interface)
            for end in self.ends[: 2 * len(links)]
        ]
        nodes = {node for node, _ in places}
        queues = self._backend.each(lambda node: self._read(node).counters(), nodes)
        interfaces = functools.cache(lambda node: self._read(node).interface_counters())
        ends = [
            queues[node].get(device) or interfaces(node).get(device, Counters())
            for node, device in places
        ]
        return list(zip(ends[::2], ends[1::2], strict=True))

    def ttl_expiries(self) -> int:
        """Packets whose TTL or hop limit ran out in any router: the sign of a loop."""
        # The kernel counts them as header errors. Its ICMP counters are subject to rate limits.
        total = 0
        for name in self.routers:
            keys, values = self._backend.statistics(name, "snmp").splitlines()[:2]
            total += int(values.split()[keys.split().index("InHdrErrors")])
            words = self._backend.statistics(name, "snmp6").split()
            total += int(words[words.index("Ip6InHdrErrors") + 1])
        return total - self._expiries_before

    def reset_ttl_expiries(self) -> None:
        """This object then counts from now."""
        self._expiries_before += self.ttl_expiries()

    def _mininet(self, otherwise: str) -> KeeperBackend:
        """For what only a Mininet lab has."""
        if not isinstance(self._backend, KeeperBackend):
            raise LabError(f"lab {self.name!r} is a lab of containers, {otherwise}")
        return self._backend

    def _site(self, name: str) -> Site:
        if lan := self.lans.get(self._node(name)):
            raise InputError(f"{name} is a host, and runs no daemon; its router is {lan.router}")
        if name in self.switches:
            raise InputError(f"{name} is a switch, and has neither an address nor a daemon")
        return self.sites[name]

    def _node(self, name: str) -> str:
        """Check the name of a router, a host or a switch."""
        if name not in self._peers:
            names = list(self._peers)
            same_letters = [known for known in names if known.lower() == str(name).lower()]
            kind = "router or host" if self.hosts else "router"
            raise InputError(f"no {kind} named {name!r}{suggest(str(name), same_letters or names)}")
        return name

    def _read(self, name: str) -> Readings:
        with self._readings_lock:
            if name not in self._readings:
                self._readings[name] = Readings(self._backend.netlink(name))
            return self._readings[name]

    def _let_go(self) -> None:
        """An open socket would keep its router's namespace alive."""
        with self._readings_lock:
            while self._readings:
                self._readings.popitem()[1].close()
        self._backend.close()
