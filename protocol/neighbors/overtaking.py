"""Which state in a datagram still holds, if later datagrams have overtaken it.

Each route replaces the one before it for its destination, so only those must stay in order. To drop
the whole datagram would stall a repair until the sender repeats it.
"""

from collections import deque
from collections.abc import Sequence
from typing import TypeVar

from protocol.wire.codec import Message
from protocol.wire.messages import Route, RouteNote
from protocol.wire.steering import Holds

REMEMBERED = 8  # datagrams

M = TypeVar("M", bound=Message)
_OF_A_ROUTE = Route, RouteNote, Holds


class Overtaking:
    """`start` is the highest counter of an earlier process in this session."""

    def __init__(self, start: int = 0) -> None:
        self._newest = self._forgotten = start
        self._recent: deque[tuple[int, list[int]]] = deque()  # counters, with their destinations

    def news(self, counter: int, states: Sequence[M]) -> Sequence[M] | None:
        """None if it is too old to tell, or not only of routes. The sender then repeats it."""
        if counter <= self._newest:
            routes = [state for state in states if isinstance(state, _OF_A_ROUTE)]
            if counter <= self._forgotten or len(routes) < len(states):
                return None
            newer = {each for later, some in self._recent if later > counter for each in some}
            states = [state for state in routes if state.destination not in newer]
        self._newest = max(self._newest, counter)
        self._recent.append(
            (counter, [s.destination for s in states if isinstance(s, _OF_A_ROUTE)])
        )
        if len(self._recent) > REMEMBERED:
            self._forgotten = max(self._forgotten, self._recent.popleft()[0])
        return states
