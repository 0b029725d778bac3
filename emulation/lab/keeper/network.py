"""The routers, as Mininet hosts, and their shaped interfaces."""

import os
import socket
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from mininet.link import Intf, Link
from mininet.net import Mininet

from emulation.errors import LabError
from emulation.lab import system
from emulation.lab.plan import End, Site, plan_ends
from emulation.lab.readings import Readings
from emulation.topology.model import Topology

FRAME = 1514
BURST_SECONDS = 0.002

# The kernel reports a change of carrier at once only if the halves of a veth differ in index.
_FIRST_WIRE_INDEX = 100_000

# A new namespace copies some of these from the host, and a lab should be the same everywhere.
_ROUTER_SYSCTLS = {
    "net.ipv4.ip_forward": 0,
    "net.ipv4.conf.all.rp_filter": 0,
    "net.ipv4.conf.default.rp_filter": 0,
    # Or a packet that loops back to its source would vanish there, and not run out of TTL.
    "net.ipv4.conf.all.accept_local": 1,
    "net.ipv6.conf.all.disable_ipv6": 0,
    "net.ipv6.conf.all.accept_dad": 0,
    "net.ipv6.conf.default.accept_dad": 0,
    "net.ipv6.conf.default.router_solicitations": 0,
    "net.ipv6.conf.default.addr_gen_mode": 0,
}


class Cable(Link):  # type: ignore[misc]
    """A veth pair from a port of the wire to a router's interface."""

    @classmethod
    def makeIntfPair(
        cls, port: str, interface: str, _: None, mac: str, wire: Any, router: Any, **ignored: Any
    ) -> None:
        index = _FIRST_WIRE_INDEX + len(wire.intfs)
        # With one segment to a packet, TCP passes the shaper frame by frame and not in lumps.
        peer = f"peer name {interface} address {mac} mtu 1500 gso_max_segs 1 netns {router.pid}"
        system.run(f"ip link add name {port} index {index} mtu 65535 type veth {peer}".split())


class Network:
    def __init__(self, topology: Topology, sites: Mapping[str, Site], pin_neighbors: bool) -> None:
        self._topology = topology
        self.ends = plan_ends(topology)
        system.run(["mnexec", "-n", "true"])  # if this fails inside Mininet, it waits for ever
        system.write_sysctls({"net.ipv6.conf.default.disable_ipv6": 1})

        Mininet.inited = True  # or it would raise limits of the host's kernel
        self._mininet = Mininet(controller=None, link=Cable, build=False)
        wire = self._mininet.addHost("wire", inNamespace=False)
        hosts = {name: self._mininet.addHost(f"r{site.index}") for name, site in sites.items()}
        self.pids: dict[str, int] = {name: host.pid for name, host in hosts.items()}
        for pid in self.pids.values():
            with system.network_of(pid):
                system.write_sysctls(_ROUTER_SYSCTLS)
        for end in self.ends:
            self._mininet.addLink(
                wire,
                hosts[end.router],
                intfName1=end.wire_port,
                intfName2=end.interface,
                addr1=None,
                addr2=end.mac,
                intf=_unconfigured_interface,
            )
        for site in sites.values():
            self._configure(site, pin_neighbors)

    def inside(self, router: str, argv: list[str]) -> list[str]:
        """The command line that runs `argv` in a router."""
        return ["mnexec", "-a", str(self.pids[router]), *argv]

    def set_rate(self, end: End, rate: float) -> None:
        with system.network_of(self.pids[end.router]):
            system.batch("tc", [f"class change {_shaper(end, rate)}"])
            self._verify([(end, rate)])

    def _configure(self, site: Site, pin_neighbors: bool) -> None:
        ends = [end for end in self.ends if end.router == site.name]
        links = self._topology.links
        ip = ["link set lo up", *(f"address add {one} dev lo" for one in (site.ipv4, site.ipv6))]
        tc = []
        for end in ends:
            device, link, peer = f"dev {end.interface}", links[end.link], self.ends[end.opposite]
            tc.append(f"qdisc add {device} root handle 5: htb default 1")
            tc.append(f"class add {_shaper(end, link.rate)}")
            tc.append(f"qdisc add {device} parent 5:1 handle 10: pfifo limit {link.queue}")
            ip.append(f"link set {device} up")
            if pin_neighbors:
                ip.append(f"neighbor add {peer.link_local} lladdr {peer.mac} {device}")
        with system.network_of(self.pids[site.name]):
            for end in ends:
                system.disable_checksum_offload(end.interface)
            system.batch("tc", tc)
            system.batch("ip", ip)
            self._verify([(end, links[end.link].rate) for end in ends])
        self._make_private_run(site)

    def _make_private_run(self, site: Site) -> None:
        """With a link at routerd's default socket, so that `routerd show` needs no flag."""
        system.run(
            self.inside(site.name, ["mount", "-nt", "tmpfs", "-o", "mode=755", "run", "/run"])
        )
        process = Path(f"/proc/{self.pids[site.name]}")
        sockets = process / "root/run/routerd"
        sockets.mkdir()
        (sockets / f"{os.stat(process / 'ns/net').st_ino}.sock").symlink_to(site.socket)

    def _verify(self, rates: Iterable[tuple[End, float]]) -> None:
        with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as sock:
            shaping = Readings(sock).shaping()
        for end, rate in rates:
            wanted = (round(rate / 8), self._topology.links[end.link].queue)
            if shaping.get(end.interface) != wanted:
                raise LabError(
                    f"shaping did not take on {end.interface} of {end.router}: asked for "
                    f"(bytes a second, packets) {wanted}, found {shaping.get(end.interface)}"
                )


def _shaper(end: End, rate: float) -> str:
    burst = max(2 * FRAME, round(rate / 8 * BURST_SECONDS))
    return (
        f"dev {end.interface} parent 5: classid 5:1 htb rate {8 * round(rate / 8)}bit "
        f"burst {burst} cburst {burst} quantum {FRAME}"
    )


def _unconfigured_interface(**arguments: Any) -> Any:
    """Mininet would spend four processes on each; `Network` sets them up in one batch a router."""
    return Intf(**arguments | {"mac": None, "up": None})
