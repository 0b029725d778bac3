"""Single pings between routers, which their kernels answer."""

import socket
import struct
import time
from contextlib import ExitStack, suppress
from typing import TYPE_CHECKING, Self

if TYPE_CHECKING:
    from emulation.lab import Lab

PATIENCE = 1.0  # a later answer is none
_REQUEST, _REPLY = 8, 0
_ECHO = struct.Struct("!BxHI56x")  # type, checksum, identifier and sequence, payload as `ping` has


class Pings:
    """They run in the caller's thread, who must `collect` at least ten times a second."""

    def __init__(self, lab: "Lab") -> None:
        self._lab = lab
        self._sent_at: list[float] = []
        self.answered: set[int] = set()
        self._sockets = {}
        with ExitStack() as stack:
            for name in lab.routers:
                opened = lab.socket(name, socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_ICMP)
                self._sockets[name] = stack.enter_context(opened)
                opened.bind((lab.address(name), 0))
                opened.setblocking(False)
            self._stack = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def send(self, source: str, destination: str) -> int:
        """Gives the number by which it will show in `answered`."""
        number = len(self._sent_at)
        self._sent_at.append(time.monotonic())
        checksum = -((_REQUEST << 8) + number) % 0xFFFF  # the sum of 16-bit words, with carries
        request = _ECHO.pack(_REQUEST, checksum, number)
        with suppress(OSError):  # no route
            self._sockets[source].sendto(request, (self._lab.address(destination), 0))
        return number

    def collect(self) -> None:
        now = time.monotonic()
        for each in self._sockets.values():
            with suppress(BlockingIOError):
                while packet := each.recv(256):
                    self._take(packet[4 * (packet[0] & 0xF) :], now)

    def _take(self, message: bytes, now: float) -> None:
        if len(message) == _ECHO.size:
            kind, _, number = _ECHO.unpack(message)
            is_ours = kind == _REPLY and number < len(self._sent_at)
            if is_ours and now - self._sent_at[number] <= PATIENCE:
                self.answered.add(number)
