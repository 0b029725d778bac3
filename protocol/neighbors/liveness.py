"""Whether a neighbour is still there.

    UP ──a hello is late──> OVERDUE ──the hold time passes──> SUSPECT ──1 s more──> DOWN
    UP ──it says that it does not hear us──> UNHEARD

Any datagram leads back to UP. While a neighbour is SUSPECT or UNHEARD, traffic takes another path
if there is one, which is cheap to undo. The session, the only route and the choice of a NAT gateway
are not, so they last until it is DOWN.

A neighbour on a quiet link is polled when its hello is late or traffic starts. It is OVERDUE from
then, and SUSPECT if it does not answer. Only its own hold time decides when it is DOWN.
"""

from collections.abc import Callable
from dataclasses import dataclass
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


def _poll_gap(interval: float) -> float:
    return max(interval / 3, 0.005)


@dataclass(slots=True)
class _Poll:
    sent_at: float
    answer_by: float
    gap: float  # seconds between repeats
    round_trip: float
    is_answered: bool = False


class Liveness:
    def __init__(self, now: float, interval: float, hold: float) -> None:
        self.state = State.UP
        self.heard_at = now
        self.interval, self.hold = interval, hold  # the neighbour's
        self.stall = Peak(STALL_MEMORY)  # for how long the link has lately held datagrams up
        self.is_idle = self.is_quiet = False  # as its latest hello has it
        self._hears_us = True
        self._poll: _Poll | None = None
        self._poll_at = now
        self._received = 0.0  # bytes on the interface, when we last looked
        self._spared_until = now  # because data was arriving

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

    def on_datagram(self, arrived: float, hello: wire.Hello | None, ahead: int) -> bool:
        """Returns whether `check` is due now. `ahead` is 1 if no datagram before it is missing."""
        silence, interval, hold = arrived - self.heard_at, self.interval, self.hold
        follows_on = 0 < ahead <= 2 and not self.is_quiet
        self.heard_at = self._spared_until = max(self.heard_at, arrived)
        if self._poll and arrived >= self._poll.sent_at:
            self._poll.is_answered = True
        if hello:
            flags = hello.flags
            self.interval, self.hold = max(hello.interval, 1) / 1000, hello.hold / 1000
            self.is_idle, self.is_quiet = bool(flags & wire.IDLE), bool(flags & wire.QUIET)
            self._hears_us = not flags & wire.UNHEARD
        # A false alarm teaches us. If the neighbour itself was late, its new hold time says so.
        # That of a quiet link does not, so there a late daemon would pass for a stalling link.
        if follows_on and (silence > max(hold, self.hold) or self.stall.at(arrived)):
            self.stall.note(arrived, min(silence - interval, MAX_GRACE))
        return self.state is not State.UP or not self._hears_us or self.hold < hold

    def excuse(self, now: float, lateness: float) -> None:
        """We ran late. The whole machine may have stalled, and we were the ones not to be heard."""
        self.heard_at = min(self.heard_at + lateness, now)
        self._hears_us |= lateness > self.interval
        if self._poll:
            self._poll.answer_by += lateness

    def must_be_asked(self, now: float, are_we_idle: bool) -> bool:
        """An idle neighbour may have slowed down, in a hello that we have missed."""
        if self.is_quiet and not are_we_idle:
            return True
        if self._poll and self._poll.is_answered:
            self._poll = None
        return self.is_idle and are_we_idle and now >= self._overdue_at(now)

    def ask(self, now: float, round_trip: float, patience: float, interval: float) -> None:
        """Unless a poll is out already. `interval` is that of our quick hellos."""
        if self._poll is None:
            self._poll = _Poll(now, now + round_trip + patience, _poll_gap(interval), round_trip)

    def check(
        self, now: float, window: Window, round_trip: float, received: Callable[[], float]
    ) -> float:
        """Move on to the state that is due, and return when to look again.

        `received` counts the bytes that have come from the neighbour.
        """
        if not self._poll and now < (overdue_at := self._overdue_at(now)):
            self.state = State.UP if self._hears_us else State.UNHEARD
            # Looking a little later spares most wake-ups, and still leaves time for polls.
            spare = MAX_GRACE / 2 - 2 * round_trip if self.is_quiet else -self.interval
            return max(overdue_at, self.heard_at + self.hold + spare)
        down_at = self.heard_at + self.hold + MAX_GRACE
        hold = max(self.hold, MARGIN * (self.interval + self.stall.at(now)))
        silent_at = self._poll.answer_by if self._poll else self.heard_at + hold
        suspect_at = min(max(silent_at + GRACE_PER_GAP * window.gaps, self._spared_until), down_at)
        if now >= down_at:
            self.state = State.DOWN
        elif self.is_doubted:
            self.state = State.SUSPECT
        elif self.state is State.UP:
            self.state, self._received, self._poll_at = State.OVERDUE, received(), now
            return max(suspect_at, now)
        elif now < suspect_at:
            return suspect_at
        elif self._has_data(received()):
            # Half, since data that stops just after this check still counts in the next.
            wait = self._poll.answer_by - self._poll.sent_at if self._poll else self.hold
            self._spared_until = now + min(wait, self.hold) / 2
            return min(self._spared_until, down_at)
        else:
            self.state = State.SUSPECT
        return down_at

    def next_poll(self, now: float) -> tuple[bool, float]:
        """While it is OVERDUE: whether to poll now, which then counts as done, and when next."""
        if is_due := now >= self._poll_at:
            if poll := self._poll:
                # Repeats wait for the round trip, but one leaves while its answer can still count.
                last_chance = poll.answer_by - poll.round_trip - 3 * poll.gap
                self._poll_at = max(now, poll.sent_at + poll.round_trip) + poll.gap
                if now < last_chance:
                    self._poll_at = min(self._poll_at, last_chance)
            else:
                self._poll_at = now + _poll_gap(self.interval)
        return is_due, self._poll_at

    def _overdue_at(self, now: float) -> float:
        if self.is_quiet:
            return self.heard_at + self.hold + min(self.stall.at(now), MAX_GRACE / 2)
        return self.heard_at + min(MARGIN * self.interval, self.hold)

    def _has_data(self, received: float) -> bool:
        """Two full packets show a working link, in whose queue the hellos are drowning."""
        before, self._received = self._received, received
        return received - before > 3000
