"""One round of a check: pings, TCP connections and a command, of which any one suffices."""

import asyncio
import contextlib
import os
import signal
import socket
import struct
import subprocess
from collections.abc import Awaitable, Callable
from functools import partial
from typing import NamedTuple

from routerd.config.checks import Check
from routerd.host import privileges
from routerd.host.gateway.uplink import Uplink
from routerd.host.tunnels import Address
from routerd.kernel import lookups
from routerd.kernel.lookups import FAMILIES
from routerd.kernel.netlink import Netlink

TRIES = 5  # of each probe within the timeout, so that a lost packet is no failure
COMMAND = "command"  # the name of that probe

_ICMP = {4: (socket.IPPROTO_ICMP, 8, 0), 6: (socket.IPPROTO_ICMPV6, 128, 129)}  # request, reply
_SHELL_CANNOT_RUN = (126, 127)


class Outcome(NamedTuple):
    passed: bool
    detail: str  # what answered, or what became of each probe
    obstacle: str  # why some probe could not even be made


class _CannotRun(Exception):
    """This says nothing of the uplink."""


async def run(check: Check, uplink: Callable[[], Uplink]) -> Outcome:
    """Ends at the first success, or else after the check's timeout."""
    probes: dict[str, Callable[[Uplink], Awaitable[None]]] = {
        **{f"ping {each}": partial(_ping, each.address) for each in check.ping},
        **{f"tcp {each}": partial(_connect, each.address, each.port) for each in check.tcp},
        **({COMMAND: partial(_execute, check.command)} if check.command else {}),
    }
    failures, obstacles = dict.fromkeys(probes, "no answer"), []
    winner: asyncio.Future[str] = asyncio.get_running_loop().create_future()

    async def attempt(name: str) -> None:
        try:
            await probes[name](uplink())
        except _CannotRun as error:
            obstacles.append(str(error))
        except OSError as error:
            failures[name] = os.strerror(error.errno) if error.errno else str(error)
        else:
            if not winner.done():
                winner.set_result(name)

    async def repeat(name: str) -> None:
        """A slow answer still counts, but a command never runs beside itself."""
        async with asyncio.TaskGroup() as group:
            for _ in range(TRIES):
                task = group.create_task(attempt(name))
                await asyncio.sleep(check.timeout / TRIES)
                if name == COMMAND:
                    await task

    async with asyncio.TaskGroup() as group:
        tasks = [group.create_task(repeat(name)) for name in probes]
        await asyncio.wait([winner], timeout=check.timeout)
        for task in tasks:
            task.cancel()
    obstacle = obstacles[0] if obstacles else ""
    if winner.done():
        return Outcome(True, winner.result(), obstacle)
    return Outcome(False, ", ".join(f"{name}: {why}" for name, why in failures.items()), obstacle)


async def _ping(target: Address, uplink: Uplink) -> None:
    loop, token = asyncio.get_running_loop(), os.urandom(16)
    protocol, request, reply = _ICMP[target.version]
    try:
        try:
            sock = socket.socket(FAMILIES[target.version], socket.SOCK_DGRAM, protocol)
        except OSError:
            sock = socket.socket(FAMILIES[target.version], socket.SOCK_RAW, protocol)
    except OSError as error:
        remedy = "give routerd CAP_NET_RAW, or add its group to net.ipv4.ping_group_range"
        raise _CannotRun(privileges.cannot("send pings", error, remedy)) from None
    with sock:
        has_header = sock.type == socket.SOCK_RAW and target.version == 4
        _bind(sock, target, uplink)
        sock.connect((str(target), 0))
        sock.send(struct.pack("!BxH", request, _checksum(bytes([request, 0]) + token)) + token)
        while True:
            data = await loop.sock_recv(sock, 256)
            data = data[(data[0] & 0xF) * 4 :] if has_header else data
            if data[0] == reply and data[8:] == token[4:]:  # the kernel may choose the id
                return


async def _connect(target: Address, port: int, uplink: Uplink) -> None:
    try:
        sock = socket.socket(FAMILIES[target.version])
    except OSError as error:
        raise _CannotRun(privileges.cannot("open a socket", error)) from None
    with sock:
        _bind(sock, target, uplink)
        await asyncio.get_running_loop().sock_connect(sock, (str(target), port))


async def _execute(command: str | tuple[str, ...], uplink: Uplink) -> None:
    argv = ("/bin/sh", "-c", command) if isinstance(command, str) else command
    source = str(uplink.addresses[0]) if uplink.addresses else ""
    try:
        process = await asyncio.create_subprocess_exec(
            *argv,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"ROUTERD_INTERFACE": uplink.name, "ROUTERD_SOURCE": source},
            start_new_session=True,
        )
    except OSError as error:
        raise _CannotRun(f"cannot run {argv[0]} ({error.strerror})") from None
    try:
        status = await process.wait()
    except asyncio.CancelledError:
        with contextlib.suppress(OSError):
            os.killpg(process.pid, signal.SIGKILL)
        raise
    if status in _SHELL_CANNOT_RUN:
        raise _CannotRun(f"cannot run the command (exit status {status}: not found, or forbidden)")
    if status:
        raise OSError(f"exit status {status}")


def _bind(sock: socket.socket, target: Address, uplink: Uplink) -> None:
    """To the uplink and an address of it, unless the target is a service of this host."""
    sock.setblocking(False)
    if _is_local(target):
        return
    if not uplink.name:
        raise OSError("only routerd's own routes lead there, so there is no uplink to test")
    name = os.fsencode(uplink.name)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, name)
    if uplink.addresses and not target.is_link_local:
        with socket.socket(sock.family, socket.SOCK_DGRAM) as trial:  # which sends nothing
            trial.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, name)
            trial.connect((str(target), 9))
            chosen = trial.getsockname()[0]
        # A learned route over the same link suggests a source that is not the uplink's.
        is_fit = chosen in (*map(str, uplink.addresses), uplink.route and uplink.route.source)
        sock.bind((chosen if is_fit else str(uplink.addresses[0]), 0))


def _is_local(target: Address) -> bool:
    with contextlib.closing(Netlink()) as kernel, contextlib.suppress(lookups.Discarded):
        route = lookups.lookup(kernel, target)
        return bool(route and route.kind == lookups.LOCAL)
    return False


def _checksum(data: bytes) -> int:
    """RFC 1071. The kernel computes its own for IPv6."""
    return 0xFFFF - int.from_bytes(data) % 0xFFFF
