"""What the users of packet sockets share."""

import asyncio
import contextlib
from collections.abc import Callable


def close_in_thread(loop: asyncio.AbstractEventLoop, close: Callable[[], None]) -> None:
    """Closing a packet socket waits for an RCU grace period, which would stall the loop."""
    with contextlib.suppress(RuntimeError):  # the process is ending
        loop.run_in_executor(None, close)
