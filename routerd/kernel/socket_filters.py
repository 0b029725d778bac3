"""Classic BPF on a socket, by which the kernel sorts packets before they cost us a wake-up."""

import socket
import struct
from array import array
from collections.abc import Sequence

ALL_PROTOCOLS = 3  # for a packet socket
FACTS = 0xFFFFF000  # where a filter finds the packet's metadata

_SO_ATTACH_FILTER = 26


def attach_filter(
    sock: socket.socket,
    program: Sequence[tuple[int, int, int, int]],
    option: int = _SO_ATTACH_FILTER,
) -> None:
    """Each instruction is an opcode, the jumps if true and if false, and a constant."""
    code = array("B", b"".join(struct.pack("=HBBI", *instruction) for instruction in program))
    address, _ = code.buffer_info()
    sock.setsockopt(socket.SOL_SOCKET, option, struct.pack("HP", len(program), address))
