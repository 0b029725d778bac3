"""The state of one check: quick to fail, and slow to be trusted again."""

from dataclasses import dataclass
from enum import StrEnum

from routerd.host.gateway.probes import Outcome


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

    @property
    def is_down(self) -> bool:
        return self.state in (State.FAILING, State.RECOVERING)

    def take(self, outcome: Outcome, now: float, steady: float) -> None:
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
            self.state, self.since = state, now
