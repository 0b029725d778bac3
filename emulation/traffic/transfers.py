"""TCP transfers of given sizes, each on a connection of its own, and the time that each takes."""

import contextlib
import math
import select
import socket
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple

from emulation.errors import InputError
from emulation.traffic.flows import Endpoints, check_pair, endpoint_names
from emulation.traffic.tcp import CHUNK, DISCARD, bytes_received, make_sender, reset_on_close
from emulation.traffic.worker import DEFAULT_DURATION, Engine, Generator
from protocol.units import Quantity

if TYPE_CHECKING:
    from emulation.lab import Lab

MAX_TRANSFERS = 50_000  # each holds a socket from the beginning
ENDLESS = 1 << 62  # as a size
_IDLE_STEP = 0.5
_READ_AT_ONCE = 1 << 17  # waking for every segment would cost more CPU than forwarding it


class Size(Quantity):
    """Bytes."""

    units: ClassVar = {"B": 1.0, "kB": 1e3, "MB": 1e6, "GB": 1e9}
    expected = "a size with a unit (B, kB, MB, GB), such as '500kB'"


class Transfer(NamedTuple):
    start: float  # seconds
    source: str
    destination: str
    size: int  # bytes
    stop: float = math.inf  # when it is broken off, if it has not finished


class Timing(NamedTuple):
    seconds: float  # from the first SYN to the last byte's arrival, or until now
    finished: bool
    late: float  # how long after its time the generator began it


class Transfers(Generator):
    """With `in_turn`, a transfer's `start` counts from the end of the one before it."""

    def __init__(
        self,
        lab: "Lab",
        transfers: Sequence[Transfer],
        *,
        in_turn: bool = False,
        seed: int = 0,
        version: int = 4,
        duration: float = DEFAULT_DURATION,
    ) -> None:
        if not 1 <= len(transfers) <= MAX_TRANSFERS:
            raise InputError(f"expected 1 to {MAX_TRANSFERS} transfers, got {len(transfers)}")
        names = endpoint_names(lab)
        for transfer in transfers:
            check_pair(names, transfer.source, transfer.destination)
            if transfer.size < 1:
                raise InputError(f"a transfer needs at least one byte, got {transfer.size}")
        super().__init__(_TransferEngine(list(transfers), in_turn), duration)
        try:
            self._call("open_poll")
            self._hand_over(_open(Endpoints(lab, version, seed), transfers))
            self._start()
        except BaseException:
            self.close()
            raise

    def pending(self) -> int:
        """How many have neither finished nor failed."""
        return int(self._call("pending"))

    def received(self) -> list[int]:
        """The bytes of each transfer that have arrived, in order."""
        return list(self._call("received"))

    def timings(self) -> list[Timing]:
        """In the order of the transfers. One that has not begun has taken no time."""
        return list(self._call("timings"))


def _open(
    endpoints: Endpoints, transfers: Sequence[Transfer]
) -> Iterator[tuple[Hashable, socket.socket]]:
    for destination in sorted({transfer.destination for transfer in transfers}):
        listener = endpoints.tcp(destination)
        reset_on_close(listener)
        listener.listen(len(transfers))
        yield destination, listener
    for number, transfer in enumerate(transfers):
        yield number, make_sender(endpoints.tcp(transfer.source))


@dataclass(slots=True)
class _Progress:
    unsent: int
    unread: int
    received: int = 0  # once it has ended
    late: float = 0.0
    began: float = math.inf
    ended: float = math.inf
    receiver: socket.socket | None = None


class _TransferEngine(Engine):
    def __init__(self, transfers: list[Transfer], in_turn: bool) -> None:
        super().__init__()
        self._transfers = transfers
        self._in_turn = in_turn
        self._progress = [_Progress(each.size, each.size) for each in transfers]
        first = enumerate(transfers[:1] if in_turn else transfers)
        self._due = sorted(((each.start, number) for number, each in first), reverse=True)
        stops = ((each.stop, number) for number, each in enumerate(transfers))
        self._stops = sorted(stops, reverse=True)
        self._pending = len(transfers)
        self._by_address: dict[tuple[str, int], int] = {}
        self._by_descriptor: dict[int, int] = {}

    def open_poll(self) -> None:
        """Before the sockets arrive, as `select` takes only low descriptors."""
        self._poll = select.epoll()
        self.wakers = [self._poll.fileno()]

    def start(self) -> float:
        self._listeners = {s.fileno(): s for key, s in self.sockets.items() if isinstance(key, str)}
        for descriptor in self._listeners:
            self._poll.register(descriptor, select.EPOLLIN)
        return super().start()

    def pending(self) -> int:
        return self._pending

    def received(self) -> list[int]:
        # The kernel's count, as we read only in large pieces.
        return [
            bytes_received(it.receiver) if it.receiver and it.ended == math.inf else it.received
            for it in self._progress
        ]

    def timings(self) -> list[Timing]:
        now = self.now()
        return [
            Timing(max((now if it.unread else it.ended) - it.began, 0.0), not it.unread, it.late)
            for it in self._progress
        ]

    def finish(self) -> None:
        for number, progress in enumerate(self._progress):
            if progress.ended == math.inf:
                self._end(number)

    def send(self, now: float) -> float:
        self._serve()  # first, as the end of one transfer may set the time of the next
        while self._due and self._due[-1][0] <= now:
            self._connect(*self._due.pop())
        while self._stops and self._stops[-1][0] <= now:
            if self._progress[number := self._stops.pop()[1]].ended == math.inf:
                self._end(number)
        return min([_IDLE_STEP, *(due - now for due, _ in self._due[-1:] + self._stops[-1:])])

    def receive(self, now: float) -> None:
        self._serve()

    def _serve(self) -> None:
        for descriptor, _ in self._poll.poll(0):
            if descriptor in self._listeners:
                self._accept(self._listeners[descriptor])
            elif (number := self._by_descriptor.get(descriptor)) is not None:
                sending = descriptor == self.sockets[number].fileno()
                try:
                    (self._write if sending else self._read)(number)
                except BlockingIOError:
                    pass
                except OSError:  # the connection has failed for good
                    self._end(number)

    def _connect(self, due: float, number: int) -> None:
        sender, progress = self.sockets[number], self._progress[number]
        progress.began = self.now()
        progress.late = progress.began - due
        self._by_address[sender.getsockname()[:2]] = number
        sender.connect_ex(self.sockets[self._transfers[number].destination].getsockname())
        self._watch(sender, number, select.EPOLLOUT)  # a failure shows at the first write

    def _accept(self, listener: socket.socket) -> None:
        with contextlib.suppress(BlockingIOError):
            receiver, address = listener.accept()
            if (number := self._by_address.pop(address[:2], None)) is None:
                receiver.close()
                return
            receiver.setblocking(False)
            self._progress[number].receiver = receiver
            self._wake_for(receiver, self._progress[number].unread)
            self._watch(receiver, number, select.EPOLLIN)

    def _write(self, number: int) -> None:
        sender, progress = self.sockets[number], self._progress[number]
        progress.unsent -= sender.send(CHUNK[: progress.unsent])
        if not progress.unsent:
            self._poll.unregister(sender)

    def _read(self, number: int) -> None:
        progress = self._progress[number]
        assert progress.receiver
        count = progress.receiver.recv_into(DISCARD, 0, socket.MSG_TRUNC)
        progress.unread -= count
        if count and progress.unread:
            self._wake_for(progress.receiver, progress.unread)
        else:
            self._end(number)

    def _wake_for(self, receiver: socket.socket, unread: int) -> None:
        receiver.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, min(unread, _READ_AT_ONCE))

    def _watch(self, opened: socket.socket, number: int, events: int) -> None:
        self._by_descriptor[opened.fileno()] = number
        self._poll.register(opened, events)

    def _end(self, number: int) -> None:
        progress = self._progress[number]
        progress.ended = self.now()
        progress.received = bytes_received(progress.receiver) if progress.receiver else 0
        self._pending -= 1
        self._by_address.pop(self.sockets[number].getsockname()[:2], None)
        for opened in filter(None, (self.sockets[number], progress.receiver)):
            self._by_descriptor.pop(opened.fileno(), None)
            opened.close()
        if self._in_turn and number + 1 < len(self._transfers):
            self._due.append((progress.ended + self._transfers[number + 1].start, number + 1))
