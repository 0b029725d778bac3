"""The part of a `Lab` that looks into routers and hosts, and runs things in them."""

import functools
import os
import socket as sockets
import subprocess
import threading
from ipaddress import ip_address
from pathlib import Path
from typing import TYPE_CHECKING, Any

from emulation.errors import InputError, LabError
from emulation.lab import remote, system
from emulation.lab.lans import plan_lans
from emulation.lab.manifest import TARGETS, Manifest
from emulation.lab.plan import End, Interface, Site, all_ends, all_links, metrics_path, plan_sites
from emulation.lab.process import Argv, RouterProcess, entering
from emulation.lab.readings import Counters, Readings
from routerd.config.toml_files import suggest

if TYPE_CHECKING:
    from routerd.client import Client

_WIRE = "the wire"  # the namespace between the routers, by a name that none of them can have


class Routers:
    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self.name = directory.name
        self.targets_path = directory / TARGETS
        self._manifest = Manifest.read(directory)
        self.daemon_name = self._manifest.daemon
        self.topology = self._manifest.topology()
        self.routers = self.topology.routers
        self.switches = self.topology.switches
        self.sites = plan_sites(self.topology, directory, self._manifest.seed)
        self.lans = plan_lans(self.topology)
        self.hosts = tuple(self.lans)
        self._links = all_links(self.topology)
        self.ends = all_ends(self.topology)
        self._peers: dict[str, dict[str, str]] = {
            name: {} for name in (*self.routers, *self.hosts, *self.switches)
        }
        self._gateways: dict[bytes, str] = {}  # whose each address on a shared LAN is
        for end in self.ends:
            self._peers[end.router][end.interface] = self.ends[end.opposite].router
            if (site := self.sites.get(end.router)) and end.interface in site.switched:
                own = end.link_local, site.ipv4, site.switched[end.interface].ip
                self._gateways |= {ip_address(address).packed: site.name for address in own}
        self._router_pids: dict[str, int] = {}
        self._readings: dict[str, Readings] = {}
        self._readings_lock = threading.Lock()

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
        return self._site(name).config

    def log(self, name: str) -> str:
        """All that the router's daemon has printed, over all its starts."""
        return self._site(name).log.read_text(errors="replace")

    def metrics_url(self, name: str) -> str:
        """Reachable from the host."""
        path = metrics_path(self._site(name).name)
        return f"http://127.0.0.1:{self._manifest.metrics_port}{path}"

    def client(self, name: str) -> "Client":
        from routerd.client import Client

        return Client(self._site(name).socket)

    def command_line(self, name: str, argv: Argv, cwd: object = None) -> list[str]:
        """What to run on the host so that `argv` runs in a router."""
        return entering(self.router_pid(name), self._manifest.user_namespace, argv, cwd)

    def popen(self, name: str, argv: Argv, **options: Any) -> RouterProcess:
        """Like `subprocess.Popen`. The command ends with the lab, if not before."""
        return RouterProcess(self.command_line(name, argv, options.pop("cwd", None)), **options)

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
        (descriptor,) = self._call("open_socket", self._node(name), family, type, proto)
        return sockets.socket(family, type, proto, descriptor)

    def sysctl(self, name: str, settings: dict[str, object]) -> None:
        values = {key: str(value) for key, value in settings.items()}
        self._call("sysctl", self._node(name), values)

    def router_pid(self, name: str) -> int:
        """A process that is in the router as long as the lab is up, as for `/proc/PID/net`."""
        if name not in self._router_pids:
            (self._router_pids[name],) = self._pids("router_process", self._node(name))
        return self._router_pids[name]

    def pids(self, name: str) -> list[int]:
        """The host's ids of the router's daemon processes."""
        return self._pids("daemon_processes", self._site(name).name)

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
        queues = functools.cache(lambda node: self._read(node).counters())
        interfaces = functools.cache(lambda node: self._read(node).interface_counters())

        def sent(end: End) -> Counters:
            hidden = links[end.link].hidden
            node, device = (_WIRE, end.modem) if hidden else (end.router, end.interface)
            return queues(node).get(device) or interfaces(node).get(device, Counters())

        ends = [sent(end) for end in self.ends[: 2 * len(links)]]
        return list(zip(ends[::2], ends[1::2], strict=True))

    def ttl_expiries(self) -> int:
        """Packets whose TTL or hop limit ran out in any router: the sign of a loop."""
        # The kernel counts them as header errors. Its ICMP counters are subject to rate limits.
        total = 0
        for name in self.routers:
            statistics = Path(f"/proc/{self.router_pid(name)}/net")
            keys, values = (statistics / "snmp").read_text().splitlines()[:2]
            total += int(values.split()[keys.split().index("InHdrErrors")])
            words = (statistics / "snmp6").read_text().split()
            total += int(words[words.index("Ip6InHdrErrors") + 1])
        return total

    def _call(self, command: str, *arguments: object) -> Any:
        return remote.call(self.directory, command, *arguments)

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

    def _pids(self, request: str, name: str) -> list[int]:
        pids = []
        for descriptor in self._call(request, name):
            pids.append(system.pid_of(descriptor))
            os.close(descriptor)
        return [pid for pid in pids if pid > 0]

    def _read(self, name: str) -> Readings:
        with self._readings_lock:
            if name not in self._readings:
                self._readings[name] = Readings(self._netlink(name))
            return self._readings[name]

    def _netlink(self, name: str) -> sockets.socket:
        if name == _WIRE:
            return sockets.socket(fileno=self._call("open_wire_netlink")[0])
        return self.socket(name, sockets.AF_NETLINK, sockets.SOCK_RAW, sockets.NETLINK_ROUTE)

    def _let_go(self) -> None:
        """An open socket would keep its router's namespace alive."""
        with self._readings_lock:
            while self._readings:
                self._readings.popitem()[1].close()
        self._router_pids.clear()
