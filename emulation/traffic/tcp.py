"""Real TCP connections that follow a demand matrix, with the kernel's own counters."""

import contextlib
import random
import select
import socket
import struct
import time
import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import msgspec

from emulation.errors import InputError, LabError
from emulation.topology.model import Demands
from emulation.traffic.flows import Endpoints, Pair, check_demands, endpoint_names, split
from emulation.traffic.worker import DEFAULT_DURATION, Engine, Generator

if TYPE_CHECKING:
    from emulation.lab import Lab

_STEP = 0.02
_OPENING = 1.0  # connections open over this long, or their first windows would swamp the queues
CHUNK = bytes(1 << 16)
DISCARD = bytearray(1 << 20)
PAYLOAD_SHARE = {4: 1448 / 1514, 6: 1428 / 1514}  # of a full frame; pacing counts only payload
_SO_MAX_PACING_RATE = 47
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)
_NO_CUBIC = (
    "TCP traffic uses the host's default congestion control, as CUBIC is not allowed; "
    "add it to net.ipv4.tcp_allowed_congestion_control"
)

# Offsets and formats in the kernel's struct tcp_info.
_INFO_BYTES = 232
_RETRANSMITTED, _BYTES_RECEIVED, _DATA_SEGMENTS_OUT = (100, "I"), (128, "Q"), (156, "I")
_REORDERING_SEEN, _OUT_OF_ORDER = (220, "I"), (224, "I")


class TcpTotals(msgspec.Struct, frozen=True):
    """Sums over all connections between two times."""

    start: float
    end: float
    flows: int
    connected: int  # at the end
    received: int  # bytes, in order
    segments: int  # sent with data, retransmissions included
    retransmitted: int
    reordered: int  # times a sender found that a segment was overtaken rather than lost
    out_of_order: int  # segments that arrived after a gap, whether from loss or overtaking

    @property
    def goodput(self) -> float:
        return self.received * 8 / (self.end - self.start) if self.received else 0.0

    def since(self, earlier: "TcpTotals") -> "TcpTotals":
        counters = ("received", "segments", "retransmitted", "reordered", "out_of_order")
        changes = {name: getattr(self, name) - getattr(earlier, name) for name in counters}
        return msgspec.structs.replace(self, start=earlier.end, **changes)


class _Connections(Generator):
    def __init__(
        self,
        engine: "_TcpEngine",
        sockets: Iterator[tuple[Hashable, socket.socket]],
        duration: float,
    ) -> None:
        super().__init__(engine, duration)
        try:
            self._hand_over(sockets)
            self._start()
        except BaseException:
            self.close()
            raise

    def totals(self) -> TcpTotals:
        totals: TcpTotals = self._call("totals")
        return totals

    def measure(self, seconds: float) -> TcpTotals:
        before = self.totals()
        time.sleep(seconds)
        return self.totals().since(before)


class TcpLoad(_Connections):
    """CUBIC connections that always have data to send.

    With `paced`, about `flows` connections share `demands` (bit/s of whole frames), and none sends
    faster than its part. Without, exactly `flows` take all they can get, between pairs drawn in
    proportion to `demands`.
    """

    def __init__(
        self,
        lab: "Lab",
        demands: Demands,
        *,
        flows: int = 200,
        paced: bool = True,
        seed: int = 0,
        version: int = 4,
        duration: float = DEFAULT_DURATION,
    ) -> None:
        check_demands(endpoint_names(lab), demands)
        endpoints = Endpoints(lab, version, seed)
        counts = split(demands, flows)
        if not counts:
            raise InputError("TCP traffic needs a demand above zero")
        draw = random.Random(seed)
        if paced:
            pairs = [pair for pair, count in counts.items() for _ in range(count)]
            draw.shuffle(pairs)
            rates = {p: demands[p] / n * PAYLOAD_SHARE[version] for p, n in counts.items()}
        else:
            pairs, rates = draw.choices(list(demands), list(demands.values()), k=flows), {}
        engine = _TcpEngine([destination for _, destination in pairs])
        super().__init__(engine, _open(endpoints, pairs, rates), duration)


class LongTransfers(_Connections):
    """One endless connection for each of a few `pairs`, at any speed that the machine can reach.

    `limits` paces the connections of some pairs, in bit/s of whole frames.
    """

    def __init__(
        self,
        lab: "Lab",
        pairs: Sequence[Pair],
        *,
        limits: Mapping[Pair, float] | None = None,
        congestion: str = "cubic",
        seed: int = 0,
        version: int = 4,
        duration: float = DEFAULT_DURATION,
    ) -> None:
        check_demands(endpoint_names(lab), dict.fromkeys(pairs, 0.0) | dict(limits or {}))
        endpoints = Endpoints(lab, version, seed)
        rates = {pair: rate * PAYLOAD_SHARE[version] for pair, rate in (limits or {}).items()}
        engine = _PromptEngine([destination for _, destination in pairs])
        super().__init__(engine, _open(endpoints, pairs, rates, congestion), duration)

    def received(self) -> list[int]:
        """The bytes that each connection has delivered in order."""
        return list(self._call("received"))


def reset_on_close(opened: socket.socket) -> None:
    """Unsent data would otherwise go on loading the network after we have gone."""
    opened.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)


def make_sender(opened: socket.socket, congestion: str = "cubic") -> socket.socket:
    reset_on_close(opened)
    opened.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, len(CHUNK))
    try:
        opened.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, congestion.encode())
    except (PermissionError, FileNotFoundError):
        if congestion != "cubic":
            opened.close()
            raise LabError(
                f"the congestion control {congestion} is not available; load tcp_{congestion}, "
                "and add it to net.ipv4.tcp_allowed_congestion_control"
            ) from None
        warnings.warn(_NO_CUBIC, stacklevel=1)  # shown once
    return opened


def _open(
    endpoints: Endpoints, pairs: Sequence[Pair], rates: dict[Pair, float], congestion: str = "cubic"
) -> Iterator[tuple[Hashable, socket.socket]]:
    """A listener under each destination's name, and a sender under each flow's number."""
    for destination in sorted({destination for _, destination in pairs}):
        listener = endpoints.tcp(destination)
        reset_on_close(listener)
        listener.listen(len(pairs))
        yield destination, listener
    for number, pair in enumerate(pairs):
        sender = make_sender(endpoints.tcp(pair[0]), congestion)
        if pair in rates:
            per_second = min(max(round(rates[pair] / 8), 1), 2**31 - 1)
            sender.setsockopt(socket.SOL_SOCKET, _SO_MAX_PACING_RATE, per_second)
        yield number, sender


def bytes_received(receiver: socket.socket) -> int:
    return _sums([receiver], _BYTES_RECEIVED)[0]


def _sums(sockets: list[socket.socket], *fields: tuple[int, str]) -> list[int]:
    infos = [s.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _INFO_BYTES) for s in sockets]
    return [sum(struct.unpack_from(kind, info, at)[0] for info in infos) for at, kind in fields]


class _TcpEngine(Engine):
    def __init__(self, destinations: list[str]) -> None:
        super().__init__()
        self._destinations = destinations
        self._unopened = list(range(len(destinations)))
        self._senders: dict[int, socket.socket] = {}
        self._receivers: dict[int, socket.socket] = {}
        self._by_sender: dict[tuple[str, int], socket.socket] = {}  # the receivers again
        self._final: TcpTotals | None = None

    def start(self) -> float:
        self._listeners = {s.fileno(): s for key, s in self.sockets.items() if isinstance(key, str)}
        self._writable, self._readable = select.epoll(), select.epoll()
        for descriptor in self._listeners:
            self._readable.register(descriptor, select.EPOLLIN)
        return super().start()

    def totals(self) -> TcpTotals:
        if self._final:
            return msgspec.structs.replace(self._final, end=self.now())
        senders, receivers = list(self._senders.values()), list(self._receivers.values())
        sending = _sums(senders, _DATA_SEGMENTS_OUT, _RETRANSMITTED, _REORDERING_SEEN)
        received, out_of_order = _sums(receivers, _BYTES_RECEIVED, _OUT_OF_ORDER)
        segments, retransmitted, reordered = sending
        return TcpTotals(
            start=0.0,
            end=self.now(),
            flows=len(self._destinations),
            connected=len(receivers),
            received=received,
            segments=segments,
            retransmitted=retransmitted,
            reordered=reordered,
            out_of_order=out_of_order,
        )

    def finish(self) -> None:
        self._final = self.totals()
        for sender in self._senders.values():
            sender.close()

    def send(self, now: float) -> float:
        waiting = max(int(len(self._destinations) * (1 - now / _OPENING)), 0)
        opening, self._unopened = self._unopened[waiting:], self._unopened[:waiting]
        for number in opening:
            self._connect(number)
        for descriptor, _ in self._writable.poll(0):
            try:
                self._senders[descriptor].send(CHUNK)
            except BlockingIOError:
                pass
            except OSError:  # the connection has failed for good
                self._writable.unregister(descriptor)
        return _STEP

    def receive(self, now: float) -> None:
        for descriptor, _ in self._readable.poll(0):
            if descriptor in self._listeners:
                self._accept(self._listeners[descriptor])
                continue
            try:
                # With MSG_TRUNC the kernel discards the data instead of copying it.
                alive = bool(self._receivers[descriptor].recv_into(DISCARD, 0, socket.MSG_TRUNC))
            except OSError as error:
                alive = isinstance(error, BlockingIOError)
            if not alive:
                self._readable.unregister(descriptor)

    def _connect(self, number: int) -> None:
        sender = self.sockets[number]
        try:
            sender.connect(self.sockets[self._destinations[number]].getsockname())
        except BlockingIOError:
            pass
        except OSError:  # no route yet
            self._unopened.append(number)
            return
        self._senders[sender.fileno()] = sender
        self._writable.register(sender, select.EPOLLOUT)

    def _accept(self, listener: socket.socket) -> None:
        with contextlib.suppress(BlockingIOError):
            while True:
                receiver, sender = listener.accept()
                self._by_sender[sender] = receiver
                receiver.setblocking(False)
                self._receivers[receiver.fileno()] = receiver
                self._readable.register(receiver, select.EPOLLIN)


class _PromptEngine(_TcpEngine):
    """Wakes for every chunk. One chunk in each step would limit a connection to 26 Mbit/s."""

    def start(self) -> float:
        started = super().start()
        self._addresses = [self.sockets[n].getsockname() for n in range(len(self._destinations))]
        self.wakers = [self._writable.fileno(), self._readable.fileno()]
        # A mark that needs more than the default buffer would also fix the window at that size.
        for listener in self._listeners.values():
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, len(CHUNK) // 2)
        return started

    def received(self) -> list[int]:
        receivers = map(self._by_sender.get, self._addresses)
        return [bytes_received(receiver) if receiver else 0 for receiver in receivers]
