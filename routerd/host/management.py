"""Noticing that a glob has taken in a container's management interface.

That interface joins all the containers of a lab on one bridge, so it is the shortest way to each,
and all traffic would bypass the lab's links.
"""

import contextlib
from collections import Counter
from collections.abc import Collection, Iterable, Sequence

from protocol.node import Port
from routerd.kernel import lookups, netlink
from routerd.kernel.links import Link


def suspects(links: Sequence[Link], globs: Collection[str], ports: Iterable[Port]) -> list[Link]:
    """Among the matching links, the veths that are shared and that the config does not name."""
    neighbors = [(port.interface, port.router) for port in ports]
    crowd = Counter(interface for interface, _ in neighbors)
    ways = Counter(router for _, router in neighbors)
    shared = {name for name, router in neighbors if crowd[name] > 1 or ways[router] > 1}
    return [
        link
        for link in links
        if link.build.kind == "veth"
        and link.name in shared
        and link.name not in globs
        and links[1:]
    ]


def confirmed(suspected: Sequence[Link]) -> frozenset[str]:
    """Those on which the container's runtime has put its default route."""
    if not suspected:
        return frozenset()
    with contextlib.closing(netlink.Netlink()) as kernel:
        exits = {route.interface for route in lookups.routes(kernel, _is_foreign_default)}
    return frozenset(link.name for link in suspected if link.index in exits)


def warning(name: str) -> str:
    return (
        f"{name} looks like a container's management interface, since it has the default route and"
        f" other routers share it, so it is used only as a backup: add '!{name}' to"
        f" `interfaces` to leave it out, or '{name}' to use it fully"
    )


def _is_foreign_default(body: bytes) -> bool:
    length, table, protocol = body[1], body[4], body[5]
    # The runtime sets no protocol. A route from another routing daemon says nothing of the link.
    return not length and table == netlink.MAIN_TABLE and protocol in lookups.BY_HAND_OR_DHCP
