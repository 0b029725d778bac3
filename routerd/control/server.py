"""The daemon's end of the control socket. routerd/client.py has the protocol."""

import asyncio
import inspect
import os
import socket
from collections.abc import Awaitable, Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, Self

import msgspec

from routerd.client import socket_directories, socket_name
from routerd.config.toml_files import suggest
from routerd.control.client_limits import Connections, Reader
from routerd.errors import DaemonError, InputError
from routerd.host.slices import slices

MAX_CLIENTS = 256
MAX_REQUEST = 16 << 10

Handler = Callable[..., Awaitable[Any]]


class _Request(msgspec.Struct, forbid_unknown_fields=True):
    command: str
    arguments: dict[str, Any] = {}


class Pieces(list[bytes]):
    """A result that is JSON already, and too long to encode or to copy in one go."""

    @classmethod
    def of_list(cls, items: Iterable[object]) -> Self:
        pieces = cls([b"["])
        for some in slices(items):
            pieces.append(b"," * (len(pieces) > 1) + msgspec.json.encode(some, enc_hook=str)[1:-1])
        pieces.append(b"]")
        return pieces


def default_path() -> Path:
    for directory in socket_directories():
        try:
            directory.mkdir(mode=0o755, exist_ok=True)
        except OSError:
            continue
        if directory.lstat().st_uid == os.geteuid() and os.access(directory, os.W_OK):
            return directory / socket_name()
    raise DaemonError("found no directory for the control socket; give --socket")


class ControlServer:
    """Binds at once, so that a daemon which cannot have its socket changes nothing."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._handlers: Mapping[str, Handler] = {}
        self._server: asyncio.AbstractServer | None = None
        self._socket = socket.socket(socket.AF_UNIX)
        mask = os.umask(0o177)
        try:
            self._remove_leftover()
            self._socket.bind(str(path))
            self._socket.listen(MAX_CLIENTS)
        except OSError as error:
            raise DaemonError(f"cannot listen on {path}: {error.strerror or error}") from None
        finally:
            os.umask(mask)

    async def serve(self, handlers: Mapping[str, Handler]) -> None:
        self._handlers = handlers
        self._server = await asyncio.start_unix_server(
            Connections(self._answer, b"\n", MAX_CLIENTS),
            sock=self._socket,
            limit=MAX_REQUEST,
            backlog=MAX_CLIENTS,
        )

    def close(self) -> None:
        (self._server or self._socket).close()
        self.path.unlink(missing_ok=True)

    def _remove_leftover(self) -> None:
        if self.path.is_socket():
            with socket.socket(socket.AF_UNIX) as probe:
                probe.setblocking(False)
                try:
                    probe.connect(str(self.path))
                except ConnectionRefusedError:
                    self.path.unlink()

    async def _answer(self, line: bytes, reader: Reader) -> list[bytes]:
        work = asyncio.ensure_future(self._carry_out(line))
        hang_up = asyncio.ensure_future(self._until_closed(reader))
        await asyncio.wait((work, hang_up), return_when=asyncio.FIRST_COMPLETED)
        hang_up.cancel()
        work.cancel()  # if it is unfinished: nobody would learn of a circuit that it reserved
        try:
            answer = {"result": await work}
        except (InputError, DaemonError) as error:
            answer = {"error": str(error), "usage": isinstance(error, InputError)}
        if isinstance(result := answer.get("result"), Pieces):
            return [b'{"result":', *result, b"}\n"]
        return [msgspec.json.encode(answer, enc_hook=str) + b"\n"]

    async def _until_closed(self, reader: Reader) -> None:
        try:
            await reader.read(1)
        except OSError:
            return

    async def _carry_out(self, line: bytes) -> Any:
        try:
            request = msgspec.json.decode(line, type=_Request)
        except (ValueError, RecursionError) as error:
            raise InputError(f"not a control request: {error}") from None
        handler = self._handlers.get(request.command)
        if handler is None:
            hint = suggest(request.command, list(self._handlers))
            raise InputError(f"unknown command {request.command!r}{hint}")
        try:
            inspect.signature(handler).bind(**request.arguments)
        except TypeError as error:
            raise InputError(f"{request.command}: {error}") from None
        return await handler(**request.arguments)
