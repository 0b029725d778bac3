"""The few things that a lab asks of Linux directly."""

import ctypes
import fcntl
import os
import select
import socket
import struct
import subprocess
import sysconfig
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from emulation.errors import LabError

libc = ctypes.CDLL(None, use_errno=True)

_CLONE_NEWNET = 0x40000000
_SYS_PIDFD_SEND_SIGNAL, _SYS_PIDFD_OPEN = 424, 434  # the same on x86, Arm and RISC-V
_SIOCETHTOOL = 0x8946
_ETHTOOL_STXCSUM = 0x17
_SO_ATTACH_FILTER = 26

# Classic BPF: an operation, how many to skip if true and if false, and an operand.
Instruction = tuple[int, int, int, int]


def checked(result: int) -> None:
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def attach_filter(sock: socket.socket, wanted: Sequence[Instruction]) -> None:
    program = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *row) for row in wanted))
    pointer = struct.pack("HP", len(wanted), ctypes.addressof(program))
    sock.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, pointer)


def search_path() -> str:
    """PATH, with our own commands and with those that Debian hides from ordinary users."""
    inherited = os.environ.get("PATH", os.defpath)
    return os.pathsep.join([sysconfig.get_path("scripts"), inherited, "/usr/sbin", "/sbin"])


@contextmanager
def network_of(pid: int) -> Iterator[None]:
    """Put this thread into the network namespace of a process for a while."""
    with open("/proc/thread-self/ns/net") as ours, open(f"/proc/{pid}/ns/net") as theirs:
        checked(libc.setns(theirs.fileno(), _CLONE_NEWNET))
        try:
            yield
        finally:
            checked(libc.setns(ours.fileno(), _CLONE_NEWNET))


def sysctl_path(key: str) -> Path:
    """Only those under `net` belong to a namespace; any other would change the host."""
    if not key.startswith("net.") or "/" in key:
        raise LabError(f"sysctl {key} is not private to a router")
    return Path("/proc/sys", *key.split("."))


def write_sysctls(settings: Mapping[str, object]) -> None:
    for key, value in settings.items():
        try:
            sysctl_path(key).write_text(str(value))
        except OSError as error:
            raise LabError(f"cannot set {key} to {value}: {error.strerror}") from None


def set_offloads(interface: str, on: bool) -> None:
    """Segmentation offload follows checksum offload. Without them, frames are as on a wire."""
    command = ctypes.create_string_buffer(struct.pack("II", _ETHTOOL_STXCSUM, on))
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        request = struct.pack("16sP16x", interface.encode(), ctypes.addressof(command))
        fcntl.ioctl(sock, _SIOCETHTOOL, request)


def run(argv: Sequence[str], stdin: str = "") -> str:
    done = subprocess.run(argv, input=stdin, capture_output=True, text=True, errors="replace")
    if done.returncode:
        raise LabError(f"{' '.join(argv)} failed: {' '.join(done.stderr.split())}")
    return done.stdout


def batch(tool: str, commands: Sequence[str]) -> None:
    """Run many commands of `ip` or `tc` in one process."""
    if commands:
        run([tool, "-batch", "-"], "\n".join(commands) + "\n")


# Python has these two only if it was built against recent headers, and conda-forge's is not.
def pidfd_open(pid: int) -> int:
    pidfd: int = libc.syscall(_SYS_PIDFD_OPEN, pid, 0)
    checked(pidfd)
    return pidfd


def pidfd_send_signal(pidfd: int, number: int) -> None:
    checked(libc.syscall(_SYS_PIDFD_SEND_SIGNAL, pidfd, number, None, 0))


def pid_of(pidfd: int) -> int:
    """The number that a process has in our PID namespace; -1 once it is gone."""
    fields = Path(f"/proc/self/fdinfo/{pidfd}").read_text().split()
    return int(fields[fields.index("Pid:") + 1])


def has_ended(pidfd: int, timeout: float | None) -> bool:
    poller = select.poll()
    poller.register(pidfd, select.POLLIN)
    return bool(poller.poll(None if timeout is None else timeout * 1000))
