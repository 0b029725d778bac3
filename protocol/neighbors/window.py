"""The counters of the datagrams that have come in one session: against replay, and for reports."""

from protocol.wire.codec import Rejected

SIZE = 256  # datagrams by which one may be overtaken
_ALL = (1 << SIZE) - 1


class Window:
    def __init__(self, highest: int = 0) -> None:
        self.first = self.highest = highest
        self._seen = _ALL  # bit n: `highest - n` has come; all before the session count as seen
        self._excused: int | None = highest  # gaps up to here are our own doing; None: the next too

    @property
    def arrived(self) -> int:
        """Bit n is clear if the link has lost the datagram with counter `highest - n`."""
        behind = 0 if self._excused is None else min(self.highest - self._excused, SIZE)
        return self._seen | _ALL >> behind << behind & _ALL

    @property
    def gaps(self) -> float:
        """The share of datagrams at which up to three losses begin. More in a row are an outage."""
        arrived = self.arrived
        ends_soon = arrived << 1 | arrived << 2 | arrived << 3
        return (arrived >> 1 & ~arrived & ends_soon).bit_count() / SIZE

    def excuse(self) -> None:
        """We were restarting, or are behind with reading our sockets."""
        self._excused = None

    def accept(self, counter: int) -> None:
        ahead = counter - self.highest
        if ahead > 0:
            self._seen, self.highest = (self._seen << min(ahead, SIZE) | 1) & _ALL, counter
            if self._excused is None:
                self._excused = counter
        elif -ahead >= SIZE or self._seen >> -ahead & 1:
            raise Rejected("replay", "it repeats an earlier datagram")
        else:
            self._seen |= 1 << -ahead
