"""One session with one neighbour: its tokens, its replay window, and whether it is still there."""

from dataclasses import dataclass, field

from protocol.links.gauge import Gauge
from protocol.links.interface import Interface, Meter
from protocol.links.responder import Responder
from protocol.neighbors.channel import Channel
from protocol.neighbors.overtaking import Overtaking
from protocol.node import BACKUP_ONLY, DRAINED, Port
from protocol.shared.bucket import Bucket
from protocol.wire.codec import Rejected
from protocol.wire.messages import (
    BUSY,
    IS_BACKUP,
    IS_DRAINED,
    WANTS_COUNT,
    Hello,
    Report,
    Test,
    TrainResult,
)

REPLAY_WINDOW = 256  # datagrams by which one may be overtaken
MAX_GRACE = 1.0  # seconds that congestion or loss may add to a hold time
USUAL_HOLD = 0.15 + MAX_GRACE  # the most that a router with the default timers asks for
LOSS_GAIN = 0.02  # per datagram
GRACE_PER_LOSS = 4.0  # seconds of grace for each unit of loss rate


@dataclass(slots=True, eq=False)
class Neighbor:
    port: Port
    interface: Interface
    token: int  # ours
    their_token: int
    since: float
    heard_at: float
    interval: float  # theirs
    hold: float
    gauge: Gauge
    responder: Responder = field(default_factory=Responder)
    channel: Channel = field(default_factory=Channel)
    counter: int = 0  # of the last datagram that we sent
    first: int = 0  # counter received
    highest: int = 0  # counter received
    seen: int = -1  # bit n: `highest - n` was received; all before the session count as seen
    overtaking: Overtaking = field(default_factory=Overtaking)
    highest_at_report: int = 0
    our_hold: float = 0.0  # as we last announced it
    promised: float = 0.0  # the longest that it has been
    paused_until: float = 0.0  # it may go by our predecessor's long hold, until it acks us
    wants_all: bool = False  # it asked for all routes and pages again
    loss: float = 0.0  # of its datagrams, for whatever reason
    gap_at: float = 0.0  # when we last found one missing
    our_reluctance: int = 0  # to use the link, as in `Port.last_resort`
    their_reluctance: int = 0
    algorithm: str = ""
    hello_flags: int | None = 0  # of the hello that is due, if one is
    suspected: tuple[float, float] | None = None  # when, and the bytes received by then
    inbound: Bucket = field(default_factory=Bucket)
    outbound: Bucket = field(default_factory=Bucket)

    @property
    def expires_at(self) -> float:
        """On a link that has been losing datagrams, a few more lost ones prove nothing."""
        return self.heard_at + self.hold + min(self.loss * GRACE_PER_LOSS, MAX_GRACE)

    @property
    def is_only_remembered(self) -> bool:
        """Whether we have this session from our predecessor, and have heard nothing in it since."""
        return self.seen == -1 and bool(self.paused_until)

    def promise(self, hello: Hello) -> None:
        self.our_hold = hello.hold / 1000
        self.promised = max(self.promised, self.our_hold)

    def on_ack(self, counter: int) -> None:
        if counter in self.channel.flights:
            self.paused_until = 0.0
        self.channel.on_ack(counter)
        if not self.port.reports:
            self.gauge.receipts.on_ack(counter)

    def on_report(self, now: float, report: Report) -> None:
        self.responder.is_asked_for_counts = bool(report.flags & WANTS_COUNT)
        is_backup = bool(report.flags & IS_BACKUP)
        self.their_reluctance = DRAINED if report.flags & IS_DRAINED else BACKUP_ONLY * is_backup
        self.gauge.on_report(now, report)

    def on_test(self, now: float, test: Test, size: int) -> None:
        if test.train and (rate := self.responder.trains.on_test(now, test, size)) is not None:
            self.channel.queue(TrainResult(test.train, rate), False)

    def report(self, now: float, meter: Meter, is_starved: bool = False) -> Report:
        gauge, responder = self.gauge, self.responder
        flags = WANTS_COUNT * gauge.is_carrying | BUSY * gauge.is_busy
        if self.our_reluctance:
            flags |= IS_DRAINED if self.our_reluctance >= DRAINED else IS_BACKUP
        count = meter.received(self.port.interface) if responder.is_asked_for_counts else None
        # Short of CPU, we may yet find in one socket what seems missing from the other.
        lag = (self.highest - self.highest_at_report) * is_starved
        highest, seen, self.highest_at_report = self.highest - lag, self.seen >> lag, self.highest
        return responder.report(now, flags, self.port.capacity, highest, seen, count)

    def accept(self, counter: int, now: float) -> None:
        ahead = counter - self.highest
        if ahead > 0 and self.is_only_remembered:
            self.highest, self.seen = counter, (1 << REPLAY_WINDOW) - 1  # the gap was our restart
        elif ahead > 0:
            self.seen = (self.seen << min(ahead, REPLAY_WINDOW) | 1) & (1 << REPLAY_WINDOW) - 1
            self.highest = counter
            if ahead > 1:
                self.gap_at = now
                self.loss = 1 - (1 - self.loss) * (1 - LOSS_GAIN) ** min(ahead - 1, REPLAY_WINDOW)
            self.loss *= 1 - LOSS_GAIN
        elif -ahead >= REPLAY_WINDOW or self.seen >> -ahead & 1:
            raise Rejected("replay", "it repeats an earlier datagram")
        else:
            self.seen |= 1 << -ahead
