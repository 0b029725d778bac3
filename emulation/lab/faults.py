"""The record of what was done to a lab's links and daemons, and the words for it."""

import signal
import time
from collections import deque
from collections.abc import Iterable
from typing import Literal

import msgspec

from emulation.lab.plan import UNSHAPED, Direction, LinkState
from emulation.topology import Link
from protocol.units import Duration, Rate

MAX_FAULTS = 1000

Condition = Literal["up", "down", "blackhole", "degraded"]
_VERBS = {"up": "restored", "down": "cut", "blackhole": "blackholed", "degraded": "degraded"}
_ENDINGS: dict[int, str] = {signal.SIGKILL: "killed", signal.SIGTERM: "stopped"}


class Fault(msgspec.Struct):
    """Or the repair of one."""

    time: float  # since the epoch
    text: str
    link: int | None = None
    router: str | None = None


class Journal:
    """A lab has one, for the faults of every command, script and map."""

    def __init__(self, faults: Iterable[Fault] = ()) -> None:
        self.faults = deque(faults, maxlen=MAX_FAULTS)

    def link(self, began: float, index: int, built: Link, state: LinkState) -> None:
        self.faults.append(Fault(began, _change_text(built, state), link=index))

    def daemon(self, router: str, what: str) -> None:
        self.faults.append(Fault(time.time(), f"daemon of {router} {what}", router=router))

    def signalled(self, router: str, how: int) -> None:
        self.daemon(router, _ENDINGS.get(how, "stopped for a restart"))


def condition(built: Link, state: LinkState) -> Condition:
    if not state.up:
        return "down"
    if any(state.blackholed):
        return "blackhole"
    return "up" if state == LinkState.as_built(built) else "degraded"


def impairments(built: Link, state: LinkState) -> list[str]:
    """How each direction differs from what was built: from `a` to `b`, and back."""
    whole = LinkState.as_built(built)
    return [
        "all packets lost" if is_blackholed else _differences(whole, way)
        for way, is_blackholed in zip(state.directions, state.blackholed, strict=True)
    ]


def _differences(whole: Direction, way: Direction) -> str:
    words = []
    if way.rate != whole.rate:
        words.append("unshaped" if way.rate == UNSHAPED else f"rate {Rate(way.rate)}")
    if way.delay != whole.delay:
        words.append(f"delay {Duration(way.delay)}")
    if way.loss != whole.loss:
        words.append(f"loss {way.loss * 100:g}%")
    if way.drop_over:
        words.append(f"drops over {way.drop_over} bytes")
    return ", ".join(words)


def _change_text(built: Link, state: LinkState) -> str:
    now, (there, back) = condition(built, state), impairments(built, state)
    text = f"{built.a} – {built.b} {_VERBS[now]}"
    if now in ("up", "down") or all(state.blackholed):
        return text
    ways = [f"{how} from {end}" for how, end in ((there, built.a), (back, built.b)) if how]
    return f"{text}: {there if there == back else '; '.join(ways)}"
