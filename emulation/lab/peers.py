"""The daemons that routerd is measured against, each tuned as a careful operator would.

All get the lab's multipath hash, link costs in inverse proportion to true capacity, and priority
for their control packets wherever the queue is the router's own. They route IPv4 only.
"""

import os
import shlex
import shutil
import subprocess
from collections.abc import Mapping, Sequence
from ipaddress import IPv4Address
from pathlib import Path
from typing import Any, ClassVar

from emulation.errors import InputError, LabError
from emulation.lab import Daemon, Routerd, Site, system
from emulation.lab.daemons import merged
from emulation.lab.plan import Interface
from emulation.topology import Topology
from emulation.topology.demands import matrix
from protocol import learners
from protocol.units import Duration
from routerd.config.toml_files import suggest

DEFAULT_HELLO = 0.05
_LINK_NETWORKS = IPv4Address("10.128.0.0")
_SHAPER = "5:"  # the lab's HTB, which sends a packet of this class at once
_CONTROL_PACKETS = (
    "prio 1 protocol ip u32 match ip tos 0xc0 0xfc",
    "prio 2 protocol ipv6 u32 match u32 0 0",
    "prio 3 protocol arp u32 match u32 0 0",
)

Prefixes = Mapping[str, Sequence[str]]
"""IPv4 prefixes that routers announce beside their own address."""


class Peer(Daemon):
    """`hello` is the BFD interval. Without a topology, all links cost the same."""

    ip_versions = (4,)
    program: ClassVar[str]
    package: ClassVar[str]
    version_flag: ClassVar[str] = "--version"

    def __init__(
        self,
        topology: Topology | None = None,
        hello: float = DEFAULT_HELLO,
        prefixes: Prefixes | None = None,
        priority: bool = True,
    ) -> None:
        if (path := self.locate()) is None:
            raise LabError(f"{self.name} is not installed; it is Debian's package {self.package}")
        self._path = path
        self._rates = [link.rate for link in topology.links] if topology else []
        self._hello_ms = round(hello * 1000)
        self._prefixes = prefixes or {}
        self._priority = priority

    def setup(self, site: Site) -> list[list[str]]:
        """Let control packets pass the data queue. In it, congestion would break adjacencies."""
        lines = [
            f"filter add dev {interface} parent {_SHAPER} {kind} flowid {_SHAPER}"
            for interface in site.shaped
            for kind in _CONTROL_PACKETS
        ]
        return [["tc", "-batch", _write(site, "filters", lines)]] if self._priority else []

    @classmethod
    def locate(cls) -> str | None:
        places = [system.search_path(), "/usr/lib/frr", "/usr/libexec/frr"]
        return shutil.which(cls.program, path=os.pathsep.join(places))

    def version(self) -> str:
        ran = subprocess.run([self._path, self.version_flag], capture_output=True, text=True)
        return (ran.stdout or ran.stderr).partition("\n")[0]

    def _cost(self, interface: Interface, fastest_costs: int, most: int) -> int:
        slowness = max(self._rates) / self._rates[interface.link] if self._rates else 1
        return min(round(fastest_costs * slowness), most)

    def _static_routes(self, site: Site) -> list[list[str]]:
        lines = [f"route add blackhole {p} proto static" for p in self._prefixes.get(site.name, ())]
        return [["ip", "-batch", _write(site, "static-routes", lines)]] if lines else []


class Ospf(Peer):
    """One area of point-to-point links and broadcast LANs, with BFD and equal-cost multipath."""

    def setup(self, site: Site) -> list[list[str]]:
        addresses = {
            name: site.switched.get(name)
            or f"{_LINK_NETWORKS + 4 * link + 1 + (site.name > peer)}/30"
            for name, peer, link in site.interfaces
        }
        lines = [f"address add {address} dev {name}" for name, address in addresses.items()]
        return [*super().setup(site), ["ip", "-batch", _write(site, "addresses", lines)]]

    def _has_bfd(self, site: Site, interface: Interface) -> bool:
        """Not on a hidden link, where no filter can save it from a full queue. There it would take
        every busy link out of service, so a careful operator leaves failures to OSPF's hellos."""
        return interface.name not in site.hidden or not self._priority

    def _ospf_cost(self, site: Site, interface: Interface) -> int:
        return self._cost(interface, 100, 65535)


class Frr(Ospf):
    name = "frr"
    program = "zebra"
    package = "frr"

    def setup(self, site: Site) -> list[list[str]]:
        # FRR insists that its user is in this group, and a rootless lab has only one of each.
        # These mounts are private to the router; /var/tmp is where FRR leaves its log buffers.
        groups = _write(site, "group", ["root:x:0:", "frrvty:x:0:root"])
        scratch = site.directory / "tmp"
        scratch.mkdir(exist_ok=True)
        return [
            *super().setup(site),
            *self._static_routes(site),
            ["mkdir", "/run/frr"],
            ["mount", "-n", "--bind", groups, "/etc/group"],
            ["mount", "-n", "--bind", str(scratch), "/var/tmp"],
        ]

    def commands(self, site: Site) -> list[list[str]]:
        bfd = [
            "bfd",
            " profile tuned",
            f"  receive-interval {self._hello_ms}",
            f"  transmit-interval {self._hello_ms}",
            "  detect-multiplier 3",
        ]
        ospf = []
        for interface in site.interfaces:
            kind = "broadcast" if interface.name in site.switched else "point-to-point"
            ospf += [
                f"interface {interface.name}",
                f" ip ospf network {kind}",
                " ip ospf hello-interval 1",
                " ip ospf dead-interval 10",
                f" ip ospf cost {self._ospf_cost(site, interface)}",
            ]
            if self._has_bfd(site, interface):
                ospf += [" ip ospf bfd", " ip ospf bfd profile tuned"]
        for lan in site.lans:
            ospf += [f"interface {lan.interface}", " ip ospf passive"]
        subnets = [network for network in site.networks(4) if not network.endswith("/32")]
        networks = [f"{site.ipv4}/32", f"{_LINK_NETWORKS}/16", *subnets]
        networks += [str(address.network) for address in site.switched.values()]
        ospf += [
            "router ospf",
            f" ospf router-id {site.ipv4}",
            *(f" network {network} area 0" for network in networks),
            " timers throttle spf 0 10 100",
            " timers throttle lsa all 0",
            " timers lsa min-arrival 0",
        ]
        if site.name in self._prefixes:
            ospf.append(" redistribute kernel")
        if subnets != site.networks(4):  # OSPF on such a link would announce our end of it
            ospf.append(" redistribute connected")
        # A daemon that finds zebra not yet listening would wait a second before it tried again.
        wait = "until [ -S /run/frr/zserv.api ]; do sleep 0.02; done; exec "
        return [
            self._command(site, "zebra", []),
            ["sh", "-c", wait + shlex.join(self._command(site, "bfdd", bfd))],
            ["sh", "-c", wait + shlex.join(self._command(site, "ospfd", ospf))],
        ]

    def _command(self, site: Site, program: str, config: list[str]) -> list[str]:
        options = ["-u", "root", "-g", "root", "-P", "0", "--log", "stdout", "--limit-fds", "1024"]
        path = Path(self._path).with_name(program)
        return [str(path), *options, "-f", _write(site, f"{program}.conf", config)]


class Bird(Ospf):
    name = "bird"
    program = "bird"
    package = "bird2"

    def commands(self, site: Site) -> list[list[str]]:
        config = [
            "log stderr { info, warning, error, fatal };",
            f"router id {site.ipv4};",
            "protocol device {}",
            "protocol kernel { ipv4 { export where source != RTS_STATIC; }; }",
            "protocol static { ipv4;",
            *(f"  route {prefix} blackhole;" for prefix in self._prefixes.get(site.name, ())),
            "}",
            "protocol bfd {",
            f'  interface "eth*" {{ interval {self._hello_ms} ms; multiplier 3; }};',
            "}",
            "protocol ospf v2 {",
            "  ecmp yes;",
            "  ipv4 { export where source = RTS_STATIC; };",
            "  area 0 {",
            *(f"    stubnet {network};" for network in (f"{site.ipv4}/32", *site.networks(4))),
            *(
                f'    interface "{interface.name}" {{ hello 1; dead 10; '
                f"type {'broadcast; wait 2' if interface.name in site.switched else 'ptp'}; "
                f"bfd {'yes' if self._has_bfd(site, interface) else 'no'}; "
                f"cost {self._ospf_cost(site, interface)}; }};"
                for interface in site.interfaces
            ),
            "  };",
            "}",
        ]
        return [[self._path, "-f", "-c", _write(site, "bird.conf", config), "-s", "/run/bird.ctl"]]


class OptimisedBird(Bird):
    """With the link costs that a search finds best for the topology's demand matrix."""

    name = "bird-optimised"

    def __init__(self, topology: Topology | None = None, *others: Any, **named: Any) -> None:
        from emulation.topology.weights import optimised  # numpy is slow to import

        super().__init__(topology, *others, **named)
        if topology is None:
            raise InputError(f"{self.name} needs the topology, to optimise its costs for it")
        self._links = topology.links
        self._weights = optimised(topology, matrix(topology))

    def _ospf_cost(self, site: Site, interface: Interface) -> int:
        return self._weights[interface.link][site.name != self._links[interface.link].a]


class Babeld(Peer):
    """It has no BFD and no multipath. Its hellos go out every fourth BFD interval."""

    name = "babeld"
    program = "babeld"
    package = "babeld"
    version_flag = "-V"
    metric_options: ClassVar[str] = ""
    smoothing: ClassVar[int] = 0  # its usual 4 s would keep it on a longer path for half a minute

    def setup(self, site: Site) -> list[list[str]]:
        return [*super().setup(site), *self._static_routes(site)]

    def commands(self, site: Site) -> list[list[str]]:
        config = [
            f"interface {interface.name} type wired link-quality false "
            f"hello-interval {4 * self._hello_ms / 1000:g} "
            f"rxcost {self._cost(interface, 96, 4096)}{self.metric_options}"
            # On a radio, the way on leads out of the interface by which a route came in.
            + " split-horizon false"
            * (interface.name in site.switched)
            for interface in site.interfaces
        ]
        config += [
            "link-detect true",
            f"smoothing-half-life {self.smoothing}",
            f"redistribute local ip {site.ipv4}/32 allow",
            "redistribute local deny",
            *(f"redistribute ip {network} proto 2 allow" for network in site.networks(4)),  # kernel
            "redistribute proto 4 allow",  # static
        ]
        files = ["-c", _write(site, "babeld.conf", config), "-I", "", "-S", "/run/babel-state"]
        return [[self._path, *files]]


class BabeldRtt(Babeld):
    """With the delay-based metric of its tunnels, so that a full queue makes a link dearer."""

    name = "babeld-rtt"
    metric_options = " enable-timestamps true rtt-min 10 rtt-max 120 max-rtt-penalty 96"
    smoothing = 4  # this metric varies, and needs the damping


PEERS: dict[str, type[Peer]] = {
    peer.name: peer for peer in (Frr, Bird, OptimisedBird, Babeld, BabeldRtt)
}


def daemon_named(
    name: str,
    topology: Topology | None = None,
    *,
    hello: float | None = None,
    prefixes: Prefixes | None = None,
    config: Mapping[str, Any] | None = None,
    priority: bool = True,
) -> Daemon:
    """A peer, or routerd with the learner of that name.

    `config` applies to routerd only, and `priority` for control packets to peers only.
    Give the topology if its links differ in rate, so that a peer's costs can follow them.
    """
    if name in PEERS:
        return PEERS[name](topology, hello or DEFAULT_HELLO, prefixes, priority)
    if ":" not in name and name not in learners.names():
        raise InputError(f"unknown daemon {name!r}{suggest(name, [*learners.names(), *PEERS])}")
    timers = {"timers": {"hello": str(Duration(hello))}} if hello else {}
    return _AnnouncingRouterd(name, merged(timers, config or {}), prefixes or {})


class _AnnouncingRouterd(Routerd):
    def __init__(self, algorithm: str, config: Mapping[str, Any], prefixes: Prefixes) -> None:
        super().__init__(algorithm, config)
        self._prefixes = prefixes

    def commands(self, site: Site) -> list[list[str]]:
        if site.name in self._prefixes:
            announce = {"announce": [*site.prefixes, *self._prefixes[site.name]]}
            self.overrides = {**self.overrides, site.name: announce}
        return super().commands(site)


def _write(site: Site, name: str, lines: list[str]) -> str:
    path = site.directory / name
    path.write_text("".join(f"{line}\n" for line in lines))
    return str(path)
