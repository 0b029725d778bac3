"""Talking to a lab's keeper: one connection a request, so threads and processes need no lock."""

import errno
import os
import socket
from pathlib import Path
from typing import Any

import msgspec

from emulation.errors import LabError
from emulation.lab.manifest import KEEPER_SOCKET

TIMEOUT = 300.0  # the first request waits for the whole network to be built
MAX_DESCRIPTORS = 64


class LabGone(LabError):
    """The keeper does not answer."""


def call(directory: Path, command: str, *arguments: object) -> Any:
    """Returns the keeper's answer; if that is open files, a list of their descriptors."""
    try:
        with socket.socket(socket.AF_UNIX) as connection:
            connection.connect(str(directory / KEEPER_SOCKET))
            connection.settimeout(TIMEOUT)
            connection.sendall(msgspec.json.encode([command, arguments]))
            connection.shutdown(socket.SHUT_WR)
            (error, result), descriptors = receive(connection)
    except (FileNotFoundError, ConnectionError, TimeoutError, msgspec.DecodeError):
        raise LabGone(f"lab {directory.name!r} is down") from None
    if error is not None:
        raise LabError(error)
    return descriptors or result


def receive(connection: socket.socket) -> tuple[Any, list[int]]:
    data, descriptors, flags, _ = socket.recv_fds(connection, 1 << 16, MAX_DESCRIPTORS)
    if flags & socket.MSG_CTRUNC:
        raise OSError(errno.EMFILE, "too many open files; raise the limit with ulimit -n")
    for descriptor in descriptors:
        os.set_inheritable(descriptor, False)
    while more := connection.recv(1 << 16):
        data += more
    return msgspec.json.decode(data), descriptors
