"""`routerd show routes` and `show route ADDRESS`, as plain data."""

import asyncio
import contextlib
import heapq
from collections.abc import Mapping
from ipaddress import IPv4Network, IPv6Network, ip_address, ip_network
from typing import Any

from protocol.ids import dotted, is_router
from protocol.node import Port
from protocol.router import Router
from protocol.shared.effects import NextHops
from protocol.wire.messages import INFINITY
from protocol.wire.prefixes import Prefix, pack, truncate, unpack, unpack_page
from routerd.control.server import Pieces
from routerd.control.show_data import hop, large_flows, named
from routerd.errors import InputError
from routerd.host import unused_routes
from routerd.host.inspector import Inspector
from routerd.host.slices import slices
from routerd.host.tunnels import Address
from routerd.kernel import lookups, netlink
from routerd.names import Names

Data = dict[str, Any]


async def routes(router: Router, inspector: Inspector) -> Pieces:
    """Works on copies, since a large table takes too long for the router's own thread.

    Sorting and encoding hold the interpreter's lock, so even another thread does them in parts.
    """

    def listed() -> Pieces:
        runs = [sorted(some, key=_by_address) for some in slices(chosen)]
        return Pieces.of_list(
            _route(prefix, shared[chosen[prefix], prefix[0]], unused.get(prefix))
            for prefix in heapq.merge(*runs, key=_by_address)
        )

    chosen = dict(router.prefixes.chosen)
    shared = {(d, v): _destination(router, d, v) for d in set(chosen.values()) for v in (4, 6)}
    unused = await inspector.unused(chosen)
    return await asyncio.to_thread(listed)


async def route(router: Router, inspector: Inspector, text: object) -> Data:
    address, prefix = _target(router, text)
    table = router.prefixes
    origins = [router.id] * (prefix in table.own) + table.origins(prefix) if prefix else []
    data: Data = {
        "address": str(address),
        "prefix": str(unpack(prefix)) if prefix else None,
        "local": prefix in table.own,
        "origins": [named(router, origin) for origin in origins],
        "denied": [str(unpack(each)) for each in _denied(router, address, prefix)],
        "next_hops": [],
        "backup": None,
        "unused": None,
        "flow_moves": router.learner.flow_moves,
    }
    if prefix and (destination := table.chosen.get(prefix)) is not None:
        shared = _destination(router, destination, prefix[0], explained=prefix)
        unused = await inspector.unused({prefix: destination})
        data |= _route(prefix, shared, unused.get(prefix))
    return data | {
        "kernel": await asyncio.to_thread(_in_kernel, address, inspector.route_checker().names)
    }


def _by_address(prefix: Prefix) -> tuple[int, bytes, int]:
    return prefix[0], prefix[2:], prefix[1]


def _target(router: Router, text: object) -> tuple[Address, Prefix | None]:
    """An address, or a prefix, for which one of its addresses stands."""
    try:
        network = ip_network(str(text), strict=False)
    except ValueError:
        network = _network_of(router, str(text))
    address, table = next(unused_routes.samples(network), network[0]), router.prefixes
    if pack(network) in table.chosen or pack(network) in table.own:
        return address, pack(network)
    return address, table.match(address)


def _network_of(router: Router, name: str) -> IPv4Network | IPv6Network:
    """A router's own address, or for want of one the first prefix that it announces."""
    names = Names(router)
    found = names.find(name, "an address or a prefix, or a router's name")
    try:
        return ip_network(names.address(found, None))
    except InputError:
        page = router.prefixes.pages.get((found, 0))
        for prefix in unpack_page(page.prefixes) if page else ():
            return unpack(prefix)
        raise InputError(f"router {names.labelled(found)} announces no prefix") from None


def _denied(router: Router, address: Address, matched: Prefix | None) -> list[Prefix]:
    """The announced prefixes that would match the address better, but for the import filter."""
    lengths = range(address.max_prefixlen, matched[1] if matched else -1, -1)
    better = (truncate(address.version, address.packed, length) for length in lengths)
    imports = router.context.settings.imports
    return [each for each in better if router.prefixes.origins(each) and not imports.allows(each)]


def _route(prefix: Prefix, shared: Data, unused: unused_routes.Unused | None) -> Data:
    data = {"prefix": str(unpack(prefix))} | shared | {"unused": None}
    if unused:
        data |= {"next_hops": [], "backup": None, "unused": "; ".join(filter(None, unused))}
    return data


def _destination(
    router: Router, destination: int, version: int, explained: Prefix | None = None
) -> Data:
    """What a destination's prefixes of one family share, and the details of the `explained` one."""
    guard, families = router.routes.guards.get(destination), router.steering.screen.families
    installed = (guard and guard.installed) or NextHops({})
    shares = {p: share for p, share in installed.shares.items() if version in families(p)}
    backup = (
        installed.backup if installed.backup and version in families(installed.backup) else None
    )
    if backup and not shares:
        shares, backup = {backup: 1.0}, None
    ways = {port: hop(router, port) for port in filter(None, (*shares, backup))}
    if explained:
        costs = router.learning.call(router.learner.explain, destination) or {}
        for port, way in ways.items():
            way["cost"] = dict(costs.get(port, {}))
            way["large_flows"] = _flows(router, destination, explained, port)
    origin = _origin(router, destination)
    return {
        "destination": dotted(destination),
        "origin": named(router, origin) if origin else None,
        "distance": guard.distance if guard and guard.distance != INFINITY else None,
        "next_hops": [ways[p] | {"share": s / sum(shares.values())} for p, s in shares.items()],
        "backup": ways[backup] if backup else None,
    }


def _flows(router: Router, destination: int, prefix: Prefix, port: Port) -> list[Data]:
    return [
        {
            "source": str(ip_address(flow.source)),
            "target": str(ip_address(flow.target)),
            "protocol": flow.protocol,
            "source_port": flow.source_port or None,
            "target_port": flow.target_port or None,
            "rate": rate,
            "held": router.pins.installed.get(flow) is port,
        }
        for its_destination, its_port, flow, rate in large_flows(router)
        if (its_destination, its_port) == (destination, port)
        and ip_address(flow.target) in unpack(prefix)
    ]


def _origin(router: Router, destination: int) -> int | None:
    """None if traffic may go to several."""
    if is_router(destination):
        return destination
    if destination in router.prefixes.apart:
        return router.prefixes.apart[destination][0]
    return router.steering.origins.sole(destination)


def _in_kernel(address: Address, names: Mapping[int, str]) -> Data:
    with contextlib.closing(netlink.Netlink()) as kernel:
        try:
            found = lookups.exact_lookup(kernel, address)
        except lookups.Discarded:
            return {"action": "discard"}
        if found is None:
            return {"action": "unreachable"}
        shares = {(found.interface, found.gateway): 1.0}
        with contextlib.suppress(OSError):  # it has just been replaced
            shares = (found.group and lookups.bucket_shares(kernel, found.group)) or shares
    return {
        "action": "deliver" if found.kind == lookups.LOCAL else "forward",
        "prefix": str(found.prefix),
        "ours": found.protocol in (netlink.PROTOCOL, netlink.PIN_PROTOCOL),
        "protocol": found.protocol,
        "table": found.table,
        "metric": found.metric,
        "source": found.source,
        "next_hops": [
            {"interface": names.get(index), "gateway": gateway, "share": share}
            for (index, gateway), share in shares.items()
        ],
    }
