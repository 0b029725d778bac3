"""Whether a matching interface can work as it is set up, and how neighbours are sought on it."""

from collections.abc import Iterable, Mapping, Sequence
from ipaddress import ip_address, ip_network

from protocol.links.interface import Interface
from protocol.wire.codec import GROUP_V4, GROUP_V6
from routerd.host.tunnels import Tunnel
from routerd.kernel.links import Link

MIN_MTU = 576
_ETHERNET_KINDS = ("", "veth", "bridge", "bond", "vlan", "macvlan", "vxlan")
_LINK_LOCAL = ip_network("fe80::/10")


def adapted(interface: Interface, link: Link, tunnel: Tunnel, static: Sequence[str]) -> Interface:
    """With only the families and addresses that the link can carry."""
    families = tuple(v for v in link.build.versions if tunnel.carries(v) and (v == 4 or link.ipv6))
    has_global = link.build.is_bare and 6 in families
    interface = interface._replace(
        families=families,
        is_tunnel=link.build.is_bare,
        ipv4=interface.ipv4 if 4 in families else "",
        link_local=interface.link_local if 6 in families and tunnel.touches(_LINK_LOCAL) else "",
        ipv6=next((str(a.ip) for a in link.addresses if has_global and a.version == 6), ""),
    )
    targets = dict.fromkeys([*_targets(interface, link, tunnel), *static])
    return interface._replace(targets=tuple(filter(interface.source_for, targets)))


def problem(interface: Interface, link: Link, links: Mapping[int, Link]) -> str | None:
    """Why it cannot be used, with the remedy."""
    if master := links.get(link.build.master):
        return (
            f"it is a port of {master.name}, which receives its packets instead; list"
            f" {master.name} in `interfaces`, and leave this one out with '!{link.name}'"
        )
    if link.mtu < MIN_MTU:
        return f"its MTU is below {MIN_MTU}; raise it"
    if not interface.families:
        return "it has no WireGuard peer with usable AllowedIPs; add one"
    if not (interface.link_local or interface.ipv4 or interface.ipv6):
        return (
            "routerd has no address to send from on it; give it an IPv6 link-local address or an"
            " IPv4 address"
        )
    return None


def static_neighbors(
    addresses: Iterable[str], links: Sequence[Link], tunnels: Mapping[int, Tunnel]
) -> tuple[dict[str, list[str]], list[str]]:
    """The configured neighbours by interface, and a warning for each that has none."""
    found: dict[str, list[str]] = {}
    warnings = []
    for text in addresses:
        address, _, name = text.partition("%")
        if name:
            fitting = [link for link in links if link.name == name]
        else:  # on its own network, or else on any link, since links need no addresses
            ip = ip_address(address)
            fitting = [link for link in links if any(ip in a.network for a in link.addresses)]
            fitting = fitting or list(links)
        fitting = [link for link in fitting if tunnels.get(link.index, Tunnel()).passes(address)]
        for link in fitting:
            found.setdefault(link.name, []).append(address)
        if not fitting:
            warnings.append(
                f"cannot look for neighbour {text}: its interface must be one of `interfaces`,"
                " and on WireGuard its address must be in a peer's AllowedIPs"
            )
    return found, warnings


def lacks_arp(link: Link) -> bool:
    """Ethernet with ARP off sends every frame, even multicast, to its own address."""
    build = link.build
    return not (build.resolves or build.is_bare) and build.kind in _ETHERNET_KINDS


def loneliness(link: Link, tunnel: Tunnel) -> str:
    """For an interface that is there to have a neighbour, on which nobody has answered."""
    if lacks_arp(link):
        remedy = f"if it is Ethernet, it needs `ip link set {link.name} arp on`"
    elif tunnel.passes(GROUP_V4) or tunnel.passes(GROUP_V6):
        remedy = "check that the far end answers a ping over it, and that routerd runs there"
    else:
        remedy = (
            "its AllowedIPs leave out multicast, so list the far end's tunnel address in"
            " `neighbors`, and check that each end's AllowedIPs hold the other's"
        )
    return f"no neighbour has answered on {link.name}: {remedy}"


def _targets(interface: Interface, link: Link, tunnel: Tunnel) -> list[str]:
    is_numbered = any(address.version == 4 for address in link.addresses)
    groups = [GROUP_V6] if interface.link_local or (interface.ipv6 and not is_numbered) else []
    groups = list(filter(tunnel.passes, groups))
    if not (groups and interface.link_local) and interface.ipv4 and tunnel.passes(GROUP_V4):
        groups.append(GROUP_V4)
    if tunnel.peers is None or (groups and len(tunnel.peers) == 1):
        return groups
    # WireGuard gives multicast to one peer at most, and to none unless its AllowedIPs say so.
    networks = [address.network for address in link.addresses]
    broadcasts = [str(n.broadcast_address) for n in networks if n.version == 4 and n.prefixlen < 31]
    hosts = tunnel.hosts(networks, bool(interface.link_local))
    return [*groups, *hosts, *filter(tunnel.passes, broadcasts)]
