"""The routers and switches, as Mininet hosts, and the shapers of their links."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mininet.link import Intf, Link
from mininet.net import Mininet

from emulation.lab import system
from emulation.lab.keeper import shaper
from emulation.lab.lans import Lan
from emulation.lab.plan import End, LinkState, Site, all_ends, all_links, far_ends
from emulation.topology.model import Topology

# The kernel reports a change of carrier at once only if the halves of a veth differ in index.
_FIRST_WIRE_INDEX = 100_000

_NO_IPV6 = {"net.ipv6.conf.default.disable_ipv6": 1}  # so that it sends nothing of its own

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
        peer = f"peer name {interface} address {mac} mtu 1500 netns {router.pid}"
        system.run(f"ip link add name {port} index {index} mtu 65535 type veth {peer}".split())


class Network:
    def __init__(self, topology: Topology, sites: Mapping[str, Site], pin_neighbors: bool) -> None:
        self._links = all_links(topology)
        self.ends = all_ends(topology)
        self._switches = topology.switches
        system.run(["mnexec", "-n", "true"])  # if this fails inside Mininet, it waits for ever
        system.write_sysctls(_NO_IPV6)

        Mininet.inited = True  # or it would raise limits of the host's kernel
        self._mininet = Mininet(controller=None, link=Cable, build=False)
        wire = self._mininet.addHost("wire", inNamespace=False)
        nodes = [*sites, *(host.name for host in topology.hosts), *topology.switches]
        hosts = {name: self._mininet.addHost(f"r{index}") for index, name in enumerate(nodes)}
        self.pids: dict[str, int] = {name: host.pid for name, host in hosts.items()}
        for name, pid in self.pids.items():
            with system.network_of(pid):
                system.write_sysctls(_NO_IPV6 if name in self._switches else _ROUTER_SYSCTLS)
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
            self._configure(site.name, _router_addressing(site), pin_neighbors)
            self._link_default_socket(site)
            for lan in site.lans:
                self._configure(lan.host, _host_addressing(lan), pin_neighbors)
        for switch in self._switches:
            ports = [end.interface for end in self.ends if end.router == switch]
            self._configure(switch, _bridging(ports), pin_neighbors=False)
        self._add_modems()

    def inside(self, router: str, argv: list[str]) -> list[str]:
        """The command line that runs `argv` in a router."""
        return ["mnexec", "-a", str(self.pids[router]), *argv]

    def is_hidden(self, end: End) -> bool:
        return self._links[end.link].hidden

    def has_offloads(self, end: End) -> bool:
        return self._links[end.link].offloads

    def has_modem(self, end: End) -> bool:
        return self.is_hidden(end) or self.has_offloads(end)

    def set_rate(self, end: End, rate: float, old_rate: float) -> None:
        with system.network_of(os.getpid() if self.is_hidden(end) else self.pids[end.router]):
            shaper.change(self._shaper(end)._replace(rate=rate), old_rate)

    def _shaper(self, end: End) -> shaper.Shaper:
        link = self._links[end.link]
        device = end.modem if link.hidden else end.interface
        rate = LinkState.as_built(link).rate
        return shaper.Shaper(device, f"{end.interface} of {end.router}", rate, link.queue)

    def _add_modems(self) -> None:
        """A veth pair in the middle of the wire shapes a hidden link, and can undo offloads."""
        ends = [end for end in self.ends if self.has_modem(end)]
        pairs = [
            f"link add {a.modem} mtu 65535 type veth peer name {b.modem} mtu 65535"
            for a, b in zip(ends[::2], ends[1::2], strict=True)
        ]
        system.batch("ip", [*pairs, *(f"link set {end.modem} up" for end in ends)])
        shaper.install([self._shaper(end) for end in ends if self.is_hidden(end)])

    def _configure(self, node: str, addressing: list[str], pin_neighbors: bool) -> None:
        ends = [end for end in self.ends if end.router == node]
        ip = ["link set lo up"]
        for end in ends:
            device = f"dev {end.interface}"
            if not self.has_offloads(end):
                # With one segment to a packet, TCP passes the shaper frame by frame, not in lumps.
                ip.append(f"link set {device} gso_max_segs 1")
            ip.append(f"link set {device} up")
            ip.append(f"link property add {device} altname {node}-{end.interface}")  # as in Mininet
            for peer in far_ends(self.ends, end, self._switches) if pin_neighbors else ():
                ip.append(f"neighbor add {peer.link_local} lladdr {peer.mac} {device}")
        with system.network_of(self.pids[node]):
            for end in ends:
                system.set_offloads(end.interface, self.has_offloads(end))
            shaper.install([self._shaper(end) for end in ends if not self.is_hidden(end)])
            system.batch("ip", ip + addressing)
        system.run(self.inside(node, ["mount", "-nt", "tmpfs", "-o", "mode=755", "run", "/run"]))

    def _link_default_socket(self, site: Site) -> None:
        """So that `routerd show` needs no flag."""
        process = Path(f"/proc/{self.pids[site.name]}")
        sockets = process / "root/run/routerd"
        sockets.mkdir()
        (sockets / f"{os.stat(process / 'ns/net').st_ino}.sock").symlink_to(site.socket)


def _router_addressing(site: Site) -> list[str]:
    commands = [f"address add {address} dev lo" for address in (site.ipv4, site.ipv6)]
    for lan in site.lans:
        ipv4, ipv6 = lan.gateways
        network = lan.ipv4.network
        # Only where it must be a peer address, as FRR announces no network for one.
        address = f"{ipv4}/{network.prefixlen}" if ipv4 in network else f"{ipv4} peer {network}"
        commands.append(f"address add {address} dev {lan.interface}")
        commands.append(f"address add {ipv6}/{lan.ipv6.network.prefixlen} dev {lan.interface}")
    return commands


def _bridging(ports: list[str]) -> list[str]:
    """It floods multicast, as a plain switch does."""
    bridge = "link add name br0 up type bridge mcast_snooping 0"
    return [bridge, *(f"link set dev {port} master br0" for port in ports)]


def _host_addressing(lan: Lan) -> list[str]:
    return [
        *(f"address add {address} dev eth0" for address in (lan.ipv4, lan.ipv6)),
        *(f"route add default via {gateway} dev eth0 onlink" for gateway in lan.gateways),
    ]


def _unconfigured_interface(**arguments: Any) -> Any:
    """Mininet would spend four processes on each; `Network` sets them up in one batch a router."""
    return Intf(**arguments | {"mac": None, "up": None})
