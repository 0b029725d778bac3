"""The state of one check: quick to fail, and slow to be trusted again."""

from dataclasses import dataclass
from enum import StrEnum

from routerd.host.gateway.probes import COMMAND, Outcome

# A command that is not bound to the uplink passes through another gateway, and fails as soon as the
# prefix returns. These are the least seconds before a return, by the number of such relapses.
HOLD_DOWN = (0, 0, 60, 600, 3600)


class State(StrEnum):
    STARTING = "starting"
    PASSING = "passing"
    FAILING = "failing"
    RECOVERING = "recovering"  # it passes, but has yet to do so for `steady`
    UNKNOWN = "unknown"  # it cannot run, which is no reason to move traffic


@dataclass
class Health:
    since: float
    state: State = State.STARTING
    detail: str = ""
    obstacle: str = ""
    failures: int = 0
    rounds: int = 0  # in this state
    relapses: int = 0  # returns in a row that a command allowed, and the very next round ended

    @property
    def is_down(self) -> bool:
        return self.state in (State.FAILING, State.RECOVERING)

    @property
    def hold_down(self) -> int:
        return HOLD_DOWN[min(self.relapses, len(HOLD_DOWN) - 1)]

    def take(self, outcome: Outcome, now: float, steady: float) -> None:
        if self.state == State.PASSING:
            has_just_returned = self.failures and self.rounds == 1 and self.detail == COMMAND
            self.relapses = self.relapses + 1 if has_just_returned and not outcome.passed else 0
        steady = max(steady, self.hold_down)
        match self.state, outcome.passed:
            case _, False:
                state = State.UNKNOWN if outcome.obstacle else State.FAILING
            case State.FAILING, True if steady:
                state = State.RECOVERING
            case State.RECOVERING, True if now - self.since < steady:
                state = State.RECOVERING
            case _:
                state = State.PASSING
        self.detail, self.obstacle = outcome.detail, outcome.obstacle
        if state != self.state:
            self.failures += state == State.FAILING
            self.state, self.since, self.rounds = state, now, 0
        self.rounds += 1
