"""Limits that the control socket and the metrics port both put on their clients."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable

Reader = asyncio.StreamReader
Writer = asyncio.StreamWriter

PATIENCE = 10.0  # seconds for a client to send its request, and again to take the answer


class Connections:
    """A callback for asyncio's servers: one request and one answer for each connection."""

    def __init__(
        self, answer: Callable[[bytes, Reader], Awaitable[list[bytes]]], end: bytes, limit: int
    ) -> None:
        self._answer, self._end, self._limit = answer, end, limit
        self._open: dict[Writer, None] = {}

    async def __call__(self, reader: Reader, writer: Writer) -> None:
        if len(self._open) >= self._limit:  # the oldest goes, so stalled clients lock nobody out
            oldest = next(iter(self._open))
            del self._open[oldest]
            oldest.transport.abort()
        self._open[writer] = None
        try:
            with contextlib.suppress(
                OSError, EOFError, asyncio.LimitOverrunError, asyncio.CancelledError
            ):
                request = await asyncio.wait_for(reader.readuntil(self._end), PATIENCE)
                await asyncio.wait_for(_send(await self._answer(request, reader), writer), PATIENCE)
        finally:
            self._open.pop(writer, None)
            # Python 3.11 raises if a transport is aborted after its buffer has drained and closed.
            if writer.transport.get_write_buffer_size() or not writer.is_closing():
                writer.transport.abort()


async def _send(pieces: list[bytes], writer: Writer) -> None:
    for piece in pieces:
        writer.write(piece)
        await writer.drain()
        await asyncio.sleep(0)  # `drain` gives the loop no turn while the client keeps up
    writer.close()
    await writer.wait_closed()
