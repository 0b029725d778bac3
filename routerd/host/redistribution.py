"""Which of the kernel's routes the `redistribute` lists take, and why they leave the others."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from protocol.wire.prefixes import Prefix, covers, pack, truncate, unpack, unroutable
from routerd.config.loading import Setup
from routerd.kernel import foreign, lookups, netlink
from routerd.kernel.foreign import ForeignRoute
from routerd.kernel.links import Link

MAX_EXPLAINED = 1000  # skipped routes, for each kind of reason

_LISTS = ("connected", "static", "kernel")
_BY_HAND = {3: "boot", 4: "static"}
_FROM_PROVIDER = {16: "dhcp", lookups.ADVERTISED: "ra"}
_BY_DAEMONS = {8: "gated", 11: "zebra", 12: "bird", 14: "xorp", 42: "babel", 99: "openr"}
_BY_DAEMONS |= {186: "bgp", 187: "isis", 188: "ospf", 189: "rip", 190: "ripng", 192: "eigrp"}
_PROTOCOLS = _BY_HAND | _FROM_PROVIDER | _BY_DAEMONS | {lookups.CONNECTED: "kernel"}
_USABLE = (lookups.UNICAST, lookups.LOCAL, lookups.BLACKHOLE)
_REJECTING = {lookups.UNREACHABLE: "unreachable", 8: "prohibit"}
_TYPES = _REJECTING | {3: "broadcast", 4: "anycast", 5: "multicast", lookups.THROW: "throw"}
_BY_NAME = "list the prefix in `announce`"

Routes = dict[Prefix, bool]  # whether each is another routing daemon's


class Reason(NamedTuple):
    cause: str
    remedy: str | None = None  # None if that is as it should be


class Found(NamedTuple):
    routes: Routes
    skipped: dict[Prefix, Reason]


_LINK_DOWN = Reason("its link is down", "it is announced when the link is up")


def redistributed(setup: Setup) -> Found:
    """Any thread may call it, and with a large table the loop's should not."""
    lists = setup.config.redistribute
    if lists.static or lists.kernel:
        return _judge(setup, foreign.routes())
    return _judge(setup, foreign.routes(lookups.CONNECTED) if lists.connected else ())


def connected(setup: Setup, links: Iterable[Link]) -> Found:
    """The networks of the interfaces' addresses."""
    found, wanted = Found({}, {}), setup.config.redistribute.connected
    for link in links if wanted else ():
        for prefix in (pack(address.network) for address in link.addresses):
            if not any(covers(outer, prefix) for outer in wanted):
                continue
            if reason := _barred(setup, prefix) or (None if link.up else _LINK_DOWN):
                found.skipped[prefix] = reason
            else:
                found.routes[prefix] = False
    return found


def _judge(setup: Setup, routes: Iterable[ForeignRoute]) -> Found:
    lists = {name: getattr(setup.config.redistribute, name) for name in _LISTS}
    taken: Routes = {}
    by_reason: dict[Reason, list[Prefix]] = {}
    for route in routes:
        prefix = route.prefix
        inside = {name for name, some in lists.items() if any(covers(o, prefix) for o in some)}
        if not inside:
            continue
        if reason := _barred(setup, prefix) or _unlisted(route, inside) or _unfit(setup, route):
            if len(alike := by_reason.setdefault(reason, [])) < MAX_EXPLAINED:
                alike.append(prefix)
        elif not _is_network_of_address(route):  # those follow their links without this delay
            taken.setdefault(prefix, route.protocol in _BY_DAEMONS)
    gravest_last = sorted(by_reason, key=lambda reason: bool(reason.remedy))
    skipped = {p: reason for reason in gravest_last for p in by_reason[reason] if p not in taken}
    return Found(taken, skipped)


def _barred(setup: Setup, prefix: Prefix) -> Reason | None:
    """Whatever its route is like."""
    if kind := unroutable(prefix):
        return Reason(f"it is a {kind} prefix")
    return None if setup.exports.allows(prefix) else Reason("filters.export denies it")


def warnings(skipped: Iterable[tuple[Prefix, Reason]]) -> Iterator[str]:
    """One for each reason, which names the widest prefix."""
    by_reason: dict[Reason, list[Prefix]] = {}
    for prefix, reason in skipped:
        by_reason.setdefault(reason, []).append(prefix)
    for (cause, remedy), prefixes in by_reason.items():
        if remedy:
            widest = unpack(min(prefixes, key=lambda prefix: (prefix[1], prefix)))
            others = " and others like it" if prefixes[1:] else ""
            yield f"not redistributing {widest}{others}: {cause}; {remedy}"


def _unlisted(route: ForeignRoute, inside: set[str]) -> Reason | None:
    """`inside` names the lists that cover its prefix."""
    takers = _takers(route)
    if not inside.isdisjoint(takers):
        return None
    if takers[0] == "connected":
        return Reason("it is an interface's network, which only redistribute.connected takes")
    cause = f"its route has protocol {_PROTOCOLS.get(route.protocol, route.protocol)}"
    return Reason(cause, _or_deny(f"add it to redistribute.{takers[0]}"))


def _takers(route: ForeignRoute) -> tuple[str, ...]:
    if route.protocol == lookups.CONNECTED:
        return ("connected",)
    if route.protocol == lookups.ADVERTISED and route.is_direct and route.prefix[1]:
        return "connected", "kernel"
    if route.protocol in _FROM_PROVIDER:
        return "static", "kernel"
    return ("static",) if route.protocol in _BY_HAND else ("kernel",)


def _unfit(setup: Setup, route: ForeignRoute) -> Reason | None:
    remedy = _or_deny(_BY_NAME)
    if route.table not in (netlink.MAIN_TABLE, foreign.LOCAL_TABLE, setup.config.kernel.table):
        cause = f"its route is in table {route.table}, which is neither main nor kernel.table"
        return Reason(cause, remedy)
    if route.is_selective:
        return Reason("its route serves only some sources or one type of service", remedy)
    # People write a rejecting route for an aggregate. As a default route it stops leaks, and from
    # a daemon it stands for a route that is lost.
    is_aggregate = route.prefix[1] and route.protocol not in _BY_DAEMONS
    if route.kind not in _USABLE and not (route.kind in _REJECTING and is_aggregate):
        return Reason(f"its route has type {_TYPES.get(route.kind, route.kind)}", remedy)
    return _LINK_DOWN if route.is_dead else None


def _is_network_of_address(route: ForeignRoute) -> bool:
    """And not the peer of a point-to-point address, which the kernel also gives a route."""
    version, length = route.prefix[:2]
    if route.protocol != lookups.CONNECTED:
        return False
    return truncate(version, route.source, length) == route.prefix if route.source else length < 128


def _or_deny(remedy: str) -> str:
    return f"{remedy} if you want it, or else deny it in filters.export"
