"""Telling a link that is offered too much from one that TCP has filled, for the operator's sake.

Transfers overshoot for a second or two as they start, and then offer a few per cent more than the
link carries. `Port.overrun` is too quick for that, since a learner must act at once.
"""

from dataclasses import dataclass

from protocol.node import Port

TOO_MUCH = 1.15  # utilisation, as the mean over a second
BEGINS_AFTER, ENDS_AFTER = 5, 3  # seconds in a row


@dataclass(slots=True)
class Overload:
    read_at: float | None = None
    seconds: float = 0.0  # of the mean that is being taken
    total: float = 0.0
    dissent: int = 0  # means in a row that disagreed with the port's state

    def take(self, now: float, port: Port) -> bool:
        """After each reading. Sets `port.overload`, and says whether one began or ended."""
        elapsed, self.read_at = 0.0 if self.read_at is None else now - self.read_at, now
        self.seconds += elapsed
        self.total += elapsed * port.utilisation
        if self.seconds < 1:
            return False
        mean, self.seconds, self.total = self.total / self.seconds, 0.0, 0.0
        # A link that drops nothing is only faster than it was said to be.
        load = mean if mean > TOO_MUCH and port.overrun else 0.0
        self.dissent = self.dissent + 1 if bool(load) != bool(port.overload) else 0
        has_changed = self.dissent >= (ENDS_AFTER if port.overload else BEGINS_AFTER)
        if has_changed or not self.dissent:
            port.overload, self.dissent = load, 0
        return has_changed
