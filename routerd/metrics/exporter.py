"""The HTTP port that Prometheus scrapes."""

import asyncio
import importlib
import socket
from collections.abc import Callable
from typing import Any

from routerd.config.value_types import Endpoint
from routerd.control.client_limits import Connections, Reader
from routerd.errors import DaemonError

MAX_SCRAPERS = 16
MAX_REQUEST = 8 << 10


def bind(endpoint: Endpoint) -> socket.socket | None:
    if endpoint == "off":
        return None
    host, port = endpoint.address
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        return socket.create_server((host, port), family=family)
    except OSError as error:
        cause = str(error.strerror).partition(" (while")[0]
        raise DaemonError(f"cannot serve metrics on {endpoint}: {cause}") from None


class Exporter:
    def __init__(self, collect: Callable[[], list[Any]]) -> None:
        self._collect = collect
        self._server: asyncio.Server | None = None
        self._busy = asyncio.Lock()

    @property
    def is_serving(self) -> bool:
        return self._server is not None

    async def serve(self, listener: socket.socket | None) -> None:
        self.close()
        if listener:
            connections = Connections(self._answer, b"\r\n\r\n", MAX_SCRAPERS)
            self._server = await asyncio.start_server(connections, sock=listener, limit=MAX_REQUEST)

    def close(self) -> None:
        if self._server:
            self._server.close()
            self._server = None

    async def _answer(self, request: bytes, _: Reader) -> list[bytes]:
        method, path, *_rest = (*request.split(b" ", 2), b"")
        status, body = "200 OK", b""
        if method not in (b"GET", b"HEAD"):
            status = "405 Method Not Allowed"
        elif path.partition(b"?")[0] not in (b"/", b"/metrics"):
            status = "404 Not Found"
        else:
            # Importing and formatting are slow enough to delay hellos, so a thread does them.
            async with self._busy:
                metrics = await asyncio.to_thread(
                    importlib.import_module, "routerd.metrics.families"
                )
                body = await asyncio.to_thread(metrics.to_text, self._collect())
        head = (
            f"HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n"
            f"Content-Length: {len(body)}\r\nConnection: close\r\n\r\n"
        )
        return [head.encode() + body * (method == b"GET")]
