"""Whether a neighbour is still there.

    UP ──a hello is late──> OVERDUE ──the hold time passes──> SUSPECT ──1 s more──> DOWN
    UP ──it says that it does not hear us──> UNHEARD

Any datagram leads back to UP. While a neighbour is SUSPECT or UNHEARD, traffic takes another path
if there is one, which is cheap to undo. The session, the only route and the choice of a NAT gateway
are not, so they last until it is DOWN.
"""

from collections.abc import Callable
from enum import Enum

from protocol.neighbors.window import Window
from protocol.shared.peak import Peak
from protocol.wire import messages as wire

# Seconds from the end of the hold time to that of the session. The loop guard of every release
# allows for this much, and for as much again in the hold time that a router asks for.
MAX_GRACE = 1.0
USUAL_HOLD = 0.15 + MAX_GRACE  # the most that a router with the default timers asks for
MARGIN = 1.5  # a silence counts as usual up to this many times the expected one
STALL_MEMORY = 60.0  # seconds
GRACE_PER_GAP = 4.0  # seconds more of hold time, times the share of datagrams that begin a gap


class State(Enum):
    UP = "up"
    OVERDUE = "overdue"
    UNHEARD = "unheard"
    SUSPECT = "suspect"
    DOWN = "down"


def hold_time(interval: float, multiplier: int, delay: float) -> float:
    """What to ask for, if hellos may be held up for `delay` seconds."""
    usual = interval * multiplier
    return min(max(usual, MARGIN * (interval + delay)), usual + MAX_GRACE)


class Liveness:
    def __init__(self, now: float, interval: float, hold: float) -> None:
        self.state = State.UP
        self.heard_at = now
        self.interval, self.hold = interval, hold  # the neighbour's
        self.stall = Peak(STALL_MEMORY)  # for how long the link has lately held datagrams up
        self._hears_us = True
        self._poll_at = now
        self._received = 0.0  # bytes on the interface, when we last looked

    @property
    def is_doubted(self) -> bool:
        return self.state in (State.SUSPECT, State.UNHEARD)

    @property
    def hello_flags(self) -> int:
        match self.state:
            case State.OVERDUE:
                return wire.POLL
            case State.SUSPECT:
                return wire.POLL | wire.UNHEARD
            case _:
                return 0

    def on_datagram(self, arrived: float, hello: wire.Hello | None, follows_on: bool) -> bool:
        """`follows_on`: next to none was lost before it. Returns whether `check` is due now."""
        silence, interval, hold = arrived - self.heard_at, self.interval, self.hold
        self.heard_at = max(self.heard_at, arrived)
        if hello:
            self.interval, self.hold = max(hello.interval, 1) / 1000, hello.hold / 1000
            self._hears_us = not hello.flags & wire.UNHEARD
        # A false alarm teaches us. If the neighbour itself was late, its new hold time says so.
        if follows_on and (silence > max(hold, self.hold) or self.stall.at(arrived)):
            self.stall.note(arrived, min(silence - interval, MAX_GRACE))
        return self.state is not State.UP or not self._hears_us or self.hold < hold

    def excuse(self, now: float, lateness: float) -> None:
        """We ran late. The whole machine may have stalled, and we were the ones not to be heard."""
        self.heard_at = min(self.heard_at + lateness, now)
        self._hears_us |= lateness > self.interval

    def check(self, now: float, window: Window, received: Callable[[], float]) -> float:
        """Move on to the state that is due, and return when to look again.

        `received` counts the bytes that have come from the neighbour.
        """
        overdue_at = self.heard_at + min(MARGIN * self.interval, self.hold)
        if now < overdue_at:
            self.state = State.UP if self._hears_us else State.UNHEARD
            return max(overdue_at, self.heard_at + self.hold - self.interval)  # spares a wake-up
        down_at = self.heard_at + self.hold + MAX_GRACE
        hold = max(self.hold, MARGIN * (self.interval + self.stall.at(now)))
        suspect_at = min(self.heard_at + hold + GRACE_PER_GAP * window.gaps, down_at)
        poll_at = self._poll_at if self._poll_at > now else now + self._poll_gap
        if now >= down_at:
            self.state = State.DOWN
        elif self.is_doubted:
            self.state = State.SUSPECT
        elif self.state is State.UP:
            self.state, self._received = State.OVERDUE, received()
            return min(poll_at, max(suspect_at, now))
        elif now < suspect_at:
            return min(poll_at, suspect_at)
        elif self._has_data(received()):
            return min(now + self.hold, down_at)
        else:
            self.state = State.SUSPECT
        return down_at

    def is_poll_due(self, now: float) -> bool:
        """If so, it counts as sent."""
        if is_due := self.state is State.OVERDUE and now >= self._poll_at:
            self._poll_at = now + self._poll_gap
        return is_due

    @property
    def _poll_gap(self) -> float:
        return max(self.interval / 3, 0.005)

    def _has_data(self, received: float) -> bool:
        """Two full packets show a working link, in whose queue the hellos are drowning."""
        before, self._received = self._received, received
        return received - before > 3000
