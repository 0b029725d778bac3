"""The kernel settings that routing needs: set at start, put back at exit.

Settings are named by their path under /proc/sys, because interface names may contain dots.
"""

import contextlib
import os
import re
import socket
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

from routerd.kernel import lookups
from routerd.kernel.netlink import Netlink

ROOT = Path("/proc/sys")

_SEED = "net/ipv4/fib_multipath_hash_seed"
_COMPAT_MODE = "net/ipv4/nexthop_compat_mode"
_ALL_RP_FILTER = "net/ipv4/conf/all/rp_filter"
_FORWARDING = {"ipv4": "net/ipv4/ip_forward", "ipv6": "net/ipv6/conf/all/forwarding"}
_IPV6_FIELDS = "net/ipv6/fib_multipath_hash_fields"
_FIVE_TUPLE, _WITH_FLOW_LABEL = str(0x37), str(0x3F)
_ONLY_IN_FIRST_NAMESPACE = "net/core/netdev_max_backlog"
_LONG_STALL = 0.05  # seconds: a hello's interval
_ROUTE_GROUPS = 0x440  # the multicast groups of IPv4 and IPv6 routes
_PRIMES = (67, 71, 73, 79, 83, 89, 97, 101, 103, 107, 109, 113, 127)
_PER_INTERFACE = {
    "net/ipv4/conf/{}/forwarding": "1",
    "net/ipv4/conf/{}/rp_filter": "0",  # the way back is often another link
    "net/ipv4/conf/{}/send_redirects": "0",
    "net/ipv6/conf/{}/forwarding": "1",
}
_OURS = re.compile(r"net/ipv[46]/(conf/(?!\.\.?/)[^/\0]+/)?\w+")
_IPV6_FORWARDING = re.compile(r"net/ipv6/conf/[^/]+/forwarding")
_DOTTED = str.maketrans("/.", "./")


def wanted_globals(router_id: int) -> dict[str, str]:
    """By sysctl name, for a container's command line. Its new interfaces inherit `default`."""
    inherited = {key.format("default"): value for key, value in _PER_INTERFACE.items()}
    return {k.translate(_DOTTED): v for k, v in (_globals(router_id) | inherited).items()}


def bucket_count(router_id: int) -> int:
    """Buckets per group. Call it after `Sysctls.apply`.

    Routers that share a kernel and have no hash seed all compute the same hash for a flow.
    Taking it modulo different primes still makes their choices independent.
    """
    seeded = _read(_SEED) not in (None, "0")
    return _PRIMES[-1] if seeded else _PRIMES[_scramble(router_id) % len(_PRIMES)]


class Sysctls:
    """With `manage` off, it only checks. `saved` may come from an earlier run."""

    def __init__(self, router_id: int, manage: bool, saved: dict[str, str] | None = None) -> None:
        self._router_id, self._manage = router_id, manage
        self.saved = {key: value for key, value in (saved or {}).items() if _OURS.fullmatch(key)}
        self._announcing_took = 0.0
        self._forwarding: list[str | None] = []
        if (
            _COMPAT_MODE in self.saved
        ):  # a killed daemon, or the first release, may have left it off
            self._set(_COMPAT_MODE, self.saved[_COMPAT_MODE])
            del self.saved[_COMPAT_MODE]

    def apply(self, interfaces: Iterable[str]) -> list[str]:
        """Set what is wrong. Gives a warning for each value that stays wrong."""
        names = list(interfaces)
        wanted = _globals(self._router_id)
        for name in names:
            wanted |= {key.format(name): value for key, value in _PER_INTERFACE.items()}
        warnings = []
        seed = _read(_SEED)
        # Each kernel draws a secret for its hash at boot, so only namespaces can have the same.
        if seed is None and _read(_ONLY_IN_FIRST_NAMESPACE) is None:
            warnings.append(
                "this kernel has no multipath hash seed (Linux 6.11): if other routers share it, as"
                " containers on one host do, they may all hash flows the same way, and"
                " split traffic unevenly"
            )
        if seed != "0":
            del wanted[_SEED]  # any seed will do, and a new one would move every flow
        if _read(_IPV6_FIELDS) == _FIVE_TUPLE:  # the operator has left the flow label out
            del wanted[_IPV6_FIELDS]
        if self._announcing_took and _read(_COMPAT_MODE) == "1":
            warnings.append(
                f"a reroute blocked the daemon for {self._announcing_took * 1e3:.0f} ms, while the"
                " kernel announced each route to other programs: if none of them needs the next"
                " hops (BIRD does), set net.ipv4.nexthop_compat_mode=0, or else raise timers.hello"
            )
        for family in _FORWARDING:
            if _read(f"net/{family}/fib_multipath_hash_fields") is None:  # before Linux 5.14
                wanted[f"net/{family}/fib_multipath_hash_policy"] = "1"
        self.saved = {k: value for k, value in self.saved.items() if os.path.exists(f"{ROOT}/{k}")}
        if any(_read(key) == "0" for key in wanted if _IPV6_FORWARDING.fullmatch(key)):
            warnings += self._keep_advertisements()
        for key, value in wanted.items():
            if (current := _read(key)) in (None, value):
                continue
            if key == _ALL_RP_FILTER and current:
                self._keep_filtering(current, names)
            if obstacle := self._set(key, value):
                name = key.translate(_DOTTED)
                warnings.append(f"{name} is {current} and {obstacle}: set {name}={value}")
        return warnings

    def forwarding_changed(self) -> bool:
        """Since the last call. `sysctl --system` and network managers switch it."""
        before, self._forwarding = self._forwarding, [*map(_read, _FORWARDING.values())]
        return before != self._forwarding

    @contextlib.contextmanager
    def unless_heard(self) -> Iterator[None]:
        """Around the rewrite of a group: announce its routes only if another program listens.

        In compatibility mode the kernel announces each, which takes 1.3 ms a thousand. Outside it,
        routes are listed without their next hops, so the mode must never stay off.
        """
        if _read(_COMPAT_MODE) != "1":
            self.saved.pop(_COMPAT_MODE, None)
            yield
        elif _route_listeners() > 1 or self._set(_COMPAT_MODE, "0"):  # one is our own monitor
            started = time.thread_time()
            yield
            if not self._announcing_took and (took := time.thread_time() - started) > _LONG_STALL:
                self._announcing_took = took
        else:
            try:
                yield
            finally:
                _write(_COMPAT_MODE, "1")

    def restore(self) -> None:
        def reach(key: str) -> int:  # a setting overwrites those of a narrower reach
            if key.endswith("/accept_ra"):  # it guards a route while forwarding changes
                return 3
            return 0 if key in _FORWARDING.values() else 1 if "/default/" in key else 2

        for key in sorted(self.saved, key=reach):
            if _read(key) != self.saved[key]:
                with contextlib.suppress(OSError):  # its interface may be gone
                    _write(key, self.saved[key])
        self.saved = {}

    def _set(self, key: str, value: str) -> str | None:
        """Tells what stood in the way, if anything."""
        if not self._manage:
            return "kernel.sysctls is off"
        before = {each: _read(each) for each in (key, *_overwritten_by(key))}
        try:
            _write(key, value)
        except OSError as error:
            return f"cannot be changed ({error.strerror})"
        for each, original in before.items():
            if original is not None:
                self.saved.setdefault(each, original)
        return None

    def _keep_advertisements(self) -> list[str]:
        """Forwarding, once on for any interface, ends the default routes that routers advertised.

        Only accept_ra=2 keeps them. `default` is for an uplink that appears later.
        """
        obstacles = {
            key: self._set(key, "2")
            for key in _for_each_interface("ipv6", "accept_ra")
            if (_read(key), _read(key.removesuffix("accept_ra") + "forwarding")) == ("1", "0")
        }
        in_use = _advertised_interfaces() if any(obstacles.values()) else set()
        return [
            f"{key.translate(_DOTTED)} is 1 and {obstacle}, so forwarding would end the IPv6"
            f" default route; before you turn forwarding on: set {key.translate(_DOTTED)}=2"
            for key, obstacle in obstacles.items()
            if obstacle and key.split("/")[3] in in_use
        ]

    def _keep_filtering(self, level: str, routed: list[str]) -> None:
        """Lowering `all` must not take the filter off the interfaces that are not ours."""
        for key in _for_each_interface("ipv4", "rp_filter"):
            if key.split("/")[3] not in routed and int(_read(key) or level) < int(level):
                self._set(key, level)


def _globals(router_id: int) -> dict[str, str]:
    wanted = dict.fromkeys(_FORWARDING.values(), "1")
    wanted |= {_ALL_RP_FILTER: "0", "net/ipv4/conf/all/send_redirects": "0"}
    wanted["net/ipv4/conf/all/accept_redirects"] = "0"  # on a router, this overrules each link's
    for family in _FORWARDING:
        # Policy 1 would reuse the hash that a socket gave its packet, the same at every router.
        wanted[f"net/{family}/fib_multipath_hash_fields"] = _FIVE_TUPLE
        wanted[f"net/{family}/fib_multipath_hash_policy"] = "3"
    wanted[_IPV6_FIELDS] = _WITH_FLOW_LABEL  # a host changes it to move a stalled connection
    return wanted | {_SEED: str(_scramble(router_id) >> 1 or 1)}


def _advertised_interfaces() -> set[str]:
    with contextlib.closing(Netlink()) as kernel:
        routes = lookups.routes(kernel, lambda body: True, lookups.ADVERTISED)
        indexes = {route.interface for route in routes}
    return {name for index, name in socket.if_nameindex() if index in indexes}


def _route_listeners() -> int:
    with open("/proc/thread-self/net/netlink") as table:
        sockets = [line.split() for line in table][1:]
    return sum(
        protocol == "0" and bool(int(groups, 16) & _ROUTE_GROUPS)
        for _, protocol, _, groups, *_ in sockets
    )


def _scramble(router_id: int) -> int:
    return router_id * 2654435761 % (1 << 32)


def _overwritten_by(key: str) -> list[str]:
    if key == _FORWARDING["ipv4"]:
        return [*_for_each_interface("ipv4", "forwarding"), "net/ipv4/conf/all/accept_redirects"]
    if key == _FORWARDING["ipv6"]:
        return _for_each_interface("ipv6", "forwarding")
    if key == "net/ipv4/conf/default/rp_filter":
        return _for_each_interface("ipv4", "rp_filter")
    return []


def _for_each_interface(family: str, setting: str) -> list[str]:
    names = sorted(os.listdir(ROOT / "net" / family / "conf"))
    return [f"net/{family}/conf/{name}/{setting}" for name in names if name != "all"]


def _read(key: str) -> str | None:
    try:
        with open(f"{ROOT}/{key}", "rb", buffering=0) as file:
            return file.read(64).decode().strip()
    except OSError:
        return None


def _write(key: str, value: str) -> None:
    (ROOT / key).write_text(value)
