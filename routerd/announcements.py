"""What this router announces: the configured prefixes, and the kernel's that the filters pass."""

from collections.abc import Iterable
from ipaddress import IPv4Address, IPv6Address

from protocol.prefixes.encoding import Network, Prefix, covers, pack, truncate, unroutable
from routerd.config import Setup
from routerd.kernel.links import Link
from routerd.kernel.monitor import Monitor
from routerd.logs import log


def announced(setup: Setup, monitor: Monitor) -> list[Prefix]:
    config = setup.config
    monitor.watch_routes = bool(config.redistribute.static or config.redistribute.kernel)
    found: list[tuple[Network, str]] = [
        (address.network, "connected")
        for link in monitor.links.values()
        for address in link.addresses
        if link.up
    ]
    if monitor.watch_routes:
        found += monitor.foreign_routes()
    prefixes: dict[Prefix, None] = dict.fromkeys(config.announce)
    for network, kind in found:
        prefix = pack(network)
        is_wanted = any(covers(outer, prefix) for outer in getattr(config.redistribute, kind))
        if is_wanted and not unroutable(prefix):
            prefixes[prefix] = None
    allowed = list(filter(setup.exports.allows, prefixes))
    if len(allowed) > (limit := config.limits.prefixes):
        log.warning("announcing %d of %d prefixes: limits.prefixes is reached", limit, len(allowed))
    return allowed[:limit]


def sources(prefixes: Iterable[Prefix], links: Iterable[Link]) -> list[IPv4Address | IPv6Address]:
    """Our addresses that other routers can answer to, those of the narrowest prefixes first."""
    narrowest_first = sorted(prefixes, key=lambda prefix: -prefix[1])
    lengths = {prefix[:2]: None for prefix in narrowest_first if prefix[1]}
    known = set(narrowest_first)
    addresses = [address.ip for link in links for address in link.addresses]
    return [
        address
        for version, length in lengths
        for address in addresses
        if address.version == version and truncate(version, address.packed, length) in known
    ]
