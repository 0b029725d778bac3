"""The state file: versioned JSON, replaced atomically."""

import errno
import os
import socket
import time
import zlib
from pathlib import Path

import msgspec

from protocol.snapshot import PAUSE, Snapshot
from routerd.config.toml_files import check_version, read_bytes
from routerd.errors import InputError
from routerd.logs import log

VERSION = 1
MAX_BYTES = 256 << 20

_SO_NETNS_COOKIE = 71


class State(msgspec.Struct, kw_only=True):
    place: str  # the boot and the network namespace, to which the other fields belong
    saved_at: float  # on the monotonic clock
    sysctls: dict[str, str]  # as they were before routerd
    router: Snapshot | None = None
    in_use: bool = False  # neighbours may still forward here, on the word of the writer
    promise: float = 0.0  # seconds for which they may do so once it is silent


class _File(msgspec.Struct):
    version: int
    checksum: int  # CRC-32 of the text of `state`: its numbers go onto the wire unchecked
    state: msgspec.Raw


def load(path: Path) -> State | None:
    """Less whatever has gone stale. A file that cannot be used costs a warning and no more."""
    if not os.path.lexists(path):
        return None
    try:
        _check_kind(path)
        data = read_bytes(path, MAX_BYTES)
        check_version(msgspec.json.decode(data, type=dict), VERSION)
        file = msgspec.json.decode(data, type=_File)
        if zlib.crc32(file.state) != file.checksum:
            raise ValueError("its checksum is wrong")
        state = msgspec.json.decode(file.state, type=State)
    except (InputError, OSError, ValueError, RecursionError) as error:
        log.warning("the state file %s is damaged or unusable (%s): cold start", path, error)
        return None
    is_here, age = state.place == _place(), time.monotonic() - state.saved_at
    if not is_here:
        state.sysctls, state.in_use, state.promise = {}, False, 0.0
    if state.router and not (is_here and age < PAUSE):
        state.router.session = None
    if state.router and state.router.session:  # even if the successor does not continue it
        state.promise = max(state.promise, PAUSE - age)
    return state


def save(
    path: Path,
    sysctls: dict[str, str],
    router: Snapshot | None,
    in_use: bool = False,
    promise: float = 0.0,
) -> None:
    """Raises OSError, and then leaves the old file whole."""
    _check_kind(path)
    state = State(
        place=_place(),
        saved_at=time.monotonic(),
        sysctls=sysctls,
        router=router,
        in_use=in_use,
        promise=promise,
    )
    text = msgspec.json.encode(state)
    draft = path.with_name(path.name + ".new")
    draft.unlink(missing_ok=True)
    try:
        with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
            file.write(msgspec.json.encode(_File(VERSION, zlib.crc32(text), msgspec.Raw(text))))
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _check_kind(path: Path) -> None:
    """Saving would replace a device or a FIFO with a file."""
    if path.exists() and not path.is_file():
        raise OSError(errno.EINVAL, "it is not a regular file")


def _place() -> str:
    with socket.socket(socket.AF_UNIX) as probe:
        try:  # unlike the inode, the cookie is never used again for a later namespace
            namespace = probe.getsockopt(socket.SOL_SOCKET, _SO_NETNS_COOKIE, 8).hex()
        except OSError:
            namespace = str(os.stat("/proc/self/ns/net").st_ino)
    return f"{Path('/proc/sys/kernel/random/boot_id').read_text().strip()}/{namespace}"
