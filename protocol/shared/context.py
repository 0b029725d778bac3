"""What the parts of one router share."""

from collections.abc import Callable
from dataclasses import dataclass, field
from random import Random

from protocol.ids import labelled
from protocol.node import Port
from protocol.shared.effects import Counters, Effects, LinkChange, Notice
from protocol.shared.peak import Peak
from protocol.shared.settings import CommonSettings


@dataclass(slots=True)
class Context:
    settings: CommonSettings
    rng: Random
    now: float
    algorithm: str = ""  # the name of the learner
    effects: Effects = field(default_factory=Effects)
    counters: Counters = field(default_factory=Counters)
    lateness: Peak = field(default_factory=lambda: Peak(life=5.0))  # of our timers, in seconds
    name_of: Callable[[int], str | None] = lambda router: None

    def who(self, router: int) -> str:
        return labelled(router, self.name_of(router))

    def link_changed(self, port: Port, lost: str = "") -> None:
        self.effects.links.append(LinkChange(port, lost))

    def inform(self, topic: str, text: str) -> None:
        self.effects.notices.append(Notice(topic, text, warning=False))

    def warn(self, topic: str, text: str, error: Exception | None = None) -> None:
        notices = self.effects.notices
        if not notices or notices[-1].topic != topic:  # a flood must not grow the list
            notices.append(Notice(topic, text, error=error))

    def refuse(self, reason: str, text: str) -> None:
        self.counters.dropped[reason] += 1
        self.warn(reason, text)
