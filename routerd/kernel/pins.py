"""The few routes of ours that lead to no neighbour: copies of other programs', and rejections."""

import contextlib
import errno
import logging
import socket
from collections.abc import Mapping

from routerd.kernel import lookups, netlink
from routerd.kernel.lookups import KernelRoute
from routerd.kernel.messages import Message, encode, rtmsg
from routerd.kernel.netlink import Netlink, NetlinkError
from routerd.kernel.routes import Network, table_of

log = logging.getLogger("routerd")

FIRST_METRIC = 1  # ahead of a learned route to the same prefix
LAST_METRIC = 2**32 - 2
_ANY_SCOPE, _LINK_SCOPE = 255, 253

Way = KernelRoute | int  # a route to copy, or a type of route that has no next hop


class Pins:
    """Those of one table and metric. It adopts what an earlier run left."""

    def __init__(self, table: int, metric: int = FIRST_METRIC) -> None:
        self._table, self._metric = table, metric
        with contextlib.closing(Netlink()) as kernel:
            found = lookups.routes(kernel, lambda b: table_of(b) == table, netlink.PIN_PROTOCOL)
            self.installed: dict[Network, Way] = {
                route.prefix: route if route.kind == lookups.UNICAST else route.kind
                for route in found
                if route.metric == metric
            }

    def set(self, wanted: Mapping[Network, Way]) -> None:
        if wanted != self.installed:
            self.change(dict.fromkeys(self.installed) | dict(wanted))

    def change(self, wanted: Mapping[Network, Way | None]) -> None:
        """None removes a route."""
        with contextlib.closing(Netlink()) as kernel:
            for prefix, way in wanted.items():
                if way == self.installed.get(prefix):
                    continue
                if self.installed.pop(prefix, None):
                    removal = self._message(prefix, scope=_ANY_SCOPE)
                    with contextlib.suppress(NetlinkError):  # it has gone with its link
                        kernel.request(netlink.DEL_ROUTE, 0, removal)
                if way:
                    self._add(kernel, prefix, way)

    def write_again(self) -> None:
        if self.installed:
            with contextlib.closing(Netlink()) as kernel:
                for prefix, way in list(self.installed.items()):
                    self._add(kernel, prefix, way, quietly=True)

    def _add(self, kernel: Netlink, prefix: Network, way: Way, quietly: bool = False) -> None:
        values = {"type": way} if isinstance(way, int) else _copy(way, prefix.version)
        message = self._message(prefix, **values)
        try:
            kernel.request(netlink.NEW_ROUTE, netlink.CREATE | netlink.EXCLUSIVE, message)
        except NetlinkError as error:
            if error.errno != errno.EEXIST and not quietly:
                log.warning("the kernel refused the route to %s: %s", prefix, error.strerror)
                return
        self.installed[prefix] = way

    def _message(self, prefix: Network, **values: object) -> Message:
        return encode(
            rtmsg,
            family=lookups.FAMILIES[prefix.version],
            dst_len=prefix.prefixlen,
            proto=netlink.PIN_PROTOCOL,
            RTA_DST=str(prefix.network_address),
            RTA_TABLE=self._table,
            RTA_PRIORITY=self._metric,
            **values,
        )


def _copy(way: KernelRoute, version: int) -> dict[str, object]:
    values: dict[str, object] = {"type": lookups.UNICAST, "RTA_PREFSRC": way.source}
    if way.group:
        return values | {"RTA_NH_ID": way.group}
    values |= {"RTA_OIF": way.interface, "flags": way.flags & lookups.ON_LINK}
    if not way.gateway:
        return values | {"scope": _LINK_SCOPE}
    if version == 4 and ":" in way.gateway:
        return values | {"RTA_VIA": {"family": socket.AF_INET6, "addr": way.gateway}}
    return values | {"RTA_GATEWAY": way.gateway}
