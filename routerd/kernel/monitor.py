"""Listens to the kernel: links, addresses, and what other programs do to routes and queues."""

import asyncio
import logging
import socket
import struct
import sys
from collections.abc import Callable

from routerd.kernel import foreign, netlink
from routerd.kernel.links import LinkTable
from routerd.kernel.nexthops import id_range
from routerd.kernel.routes import ROUTE, table_of
from routerd.kernel.socket_filters import attach_filter

log = logging.getLogger("routerd")

ROUTES_DEBOUNCE = 0.2
RESYNC_RETRY = 1.0
RECEIVE_BUFFER = 1 << 20
_DATAGRAMS_PER_TURN = 200

# Links, queues, IPv4 addresses, routes and rules, the same for IPv6, forwarding, and nexthops.
_GROUPS = (1, 4, 5, 7, 8, 9, 11, 19, 24, 25, 32)
_NETCONF = (80, 81)  # a sysctl such as `forwarding` was set, or went with its interface
_ADD_MEMBERSHIP = 1
_METRIC, _MAX_METRICS = 6, 1000


class Monitor:
    """Calls back on the running loop, each callback at most once per batch of events.

    With `table`, changes that cannot concern the routes in that table do not count as damage.
    """

    def __init__(
        self,
        on_links: Callable[[], None],
        on_routes: Callable[[], None],
        on_damage: Callable[[], None],
        on_qdisc: Callable[[], None],
        table: int | None = None,
    ) -> None:
        self._on_links, self._on_routes = on_links, on_routes
        self._on_damage, self._on_qdisc = on_damage, on_qdisc
        self._link_table = LinkTable()
        self._socket: socket.socket | None = None
        self._routes_timer: asyncio.TimerHandle | None = None
        self.links = self._link_table.links
        self.table = table
        self.watch_routes = False
        self.on_event: Callable[[], None] = lambda: None  # of any kind, after the other callbacks
        self.overflows = 0
        self.changes = 0  # counts the times that others changed links, routes or rules
        self._foreign_metrics: set[int] = set()

    async def start(self) -> None:
        """Fills `links`, without calling `on_links`."""
        self._loop = asyncio.get_running_loop()
        self._kernel = netlink.Netlink()
        self._socket = _subscribe()  # before the dump, so that no change falls between the two
        self._link_table.load(self._kernel)
        self._link_table.publish()
        self._loop.add_reader(self._socket.fileno(), self._read, self._socket)

    def close(self) -> None:
        if self._routes_timer:
            self._routes_timer.cancel()
        if self._socket:
            self._loop.remove_reader(self._socket.fileno())
            self._socket.close()
            self._kernel.close()
            self._socket = None

    def is_contested(self, metric: int) -> bool:
        """Whether another program may have added a route of this metric since the start."""
        metrics = self._foreign_metrics
        return metric in metrics or bool(self.overflows) or len(metrics) >= _MAX_METRICS

    def _read(self, sock: socket.socket) -> None:
        damage = queues = link_events = False
        for _ in range(_DATAGRAMS_PER_TURN):
            try:
                datagram = sock.recv(netlink.RECEIVE_SIZE)
            except BlockingIOError:
                break
            except OSError:  # an overflow, or an event that the kernel failed to compose
                self._resync(sock)
                damage = queues = link_events = True
                break
            for kind, flags, _, body in netlink.split(datagram):
                if kind <= netlink.DEL_ADDRESS:
                    self._link_table.feed(kind, body)
                    link_events = True
                elif netlink.NEW_QDISC <= kind <= netlink.DEL_FILTER:
                    queues = True
                elif kind not in _NETCONF:
                    if kind == netlink.NEW_ROUTE and len(self._foreign_metrics) < _MAX_METRICS:
                        metric = netlink.attributes(body, ROUTE.size).get(_METRIC)
                        self._foreign_metrics.add(netlink.number(metric))
                    self.changes += 1
                    damage = damage or self._is_damage(kind, flags, body)
                    # IPv4 routes go with their nexthop object, unannounced.
                    if kind >= netlink.NEW_NEXTHOP or (
                        kind <= netlink.DEL_ROUTE and foreign.is_foreign(body)
                    ):
                        self._routes_changed()
        if link_events:
            self.changes += 1
            self._routes_changed()  # IPv4 routes go with their link, unannounced
            if self._link_table.publish():
                self._on_links()
            else:
                damage = True  # a link that went down and up again has lost its nexthops
        if damage:
            self._on_damage()
        if queues:
            self._on_qdisc()
        self.on_event()

    def _resync(self, sock: socket.socket) -> None:
        """Events were lost. Those still queued are older than the dump, so they go too."""
        self.overflows += 1
        for _ in range(RECEIVE_BUFFER // netlink.HEADER.size):
            try:
                sock.recv(1)
            except BlockingIOError:
                break
            except OSError:
                continue
        try:
            self._link_table.load(self._kernel)
        except netlink.NetlinkError as error:
            log.warning("cannot read the interfaces, and will try again: %s", error.strerror)
            self._loop.call_later(RESYNC_RETRY, self._resync_again)

    def _resync_again(self) -> None:
        if self._socket:
            self._resync(self._socket)
            if self._link_table.publish():
                self._on_links()
            self._on_damage()

    def _is_damage(self, kind: int, flags: int, body: bytes) -> bool:
        if kind in (netlink.NEW_ROUTE, netlink.DEL_ROUTE):
            deleted, ours = kind == netlink.DEL_ROUTE, body[5] == netlink.PROTOCOL
            if self.table is not None and table_of(body) != self.table:
                return deleted and ours
            # A foreign route may have displaced ours, or have stood in the way of ours.
            return ours or deleted or bool(flags & netlink.REPLACE)
        if kind in (netlink.NEW_NEXTHOP, netlink.DEL_NEXTHOP):
            if self.table is None or kind == netlink.DEL_NEXTHOP:
                return body[2] == netlink.PROTOCOL or bool(flags & netlink.REPLACE)
            return netlink.number(netlink.attributes(body, 8).get(1)) in id_range(self.table)
        if kind == netlink.DEL_RULE:
            return netlink.number(netlink.attributes(body, 12).get(21)) == netlink.PROTOCOL
        return False

    def _routes_changed(self) -> None:
        if self.watch_routes and not self._routes_timer:
            self._routes_timer = self._loop.call_later(ROUTES_DEBOUNCE, self._report_routes)

    def _report_routes(self) -> None:
        self._routes_timer = None
        if self.watch_routes:
            self._on_routes()


def _subscribe() -> socket.socket:
    def as_loaded(value: int) -> int:  # BPF reads in network byte order, netlink is native
        return int.from_bytes(struct.pack("=I", value))

    sock = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
    sock.setblocking(False)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, RECEIVE_BUFFER)
    attach_filter(
        sock,
        [
            (0x30, 0, 0, 4 if sys.byteorder == "little" else 5),  # load the message type
            (0x35, 0, 4, netlink.NEW_ROUTE),  # links and addresses always pass
            (0x20, 0, 0, 12),  # load the port id of whoever caused the event
            (0x54, 0, 0, as_loaded(netlink.PORT_MASK)),
            (0x15, 0, 1, as_loaded(netlink.OWN_PORTS)),
            (0x06, 0, 0, 0),  # ours: drop
            (0x06, 0, 0, 0xFFFFFFFF),
        ],
    )
    sock.bind((0, 0))
    for group in _GROUPS:
        sock.setsockopt(netlink.SOL_NETLINK, _ADD_MEMBERSHIP, group)
    return sock
