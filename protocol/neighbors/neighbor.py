"""One session with one neighbour."""

from dataclasses import dataclass, field

from protocol.links import clock
from protocol.links.estimate import Gauge
from protocol.links.interface import Count, Interface, Meter
from protocol.links.receipts import REPORTED
from protocol.links.responder import Responder
from protocol.neighbors.channel import Channel
from protocol.neighbors.liveness import Liveness
from protocol.neighbors.overload import Overload
from protocol.neighbors.overtaking import Overtaking
from protocol.neighbors.pace import Need, Pace
from protocol.neighbors.window import Window
from protocol.node import BACKUP_ONLY, DRAINED, Port
from protocol.shared.bucket import Bucket
from protocol.wire import messages as wire
from protocol.wire.codec import Message


@dataclass(slots=True, eq=False)
class Neighbor:
    port: Port
    interface: Interface
    token: int  # ours
    their_token: int
    since: float
    liveness: Liveness
    gauge: Gauge
    pace: Pace
    responder: Responder = field(default_factory=Responder)
    channel: Channel = field(default_factory=Channel)
    window: Window = field(default_factory=Window)
    overtaking: Overtaking = field(default_factory=Overtaking)
    overload: Overload = field(default_factory=Overload)
    counter: int = 0  # of the last datagram that we sent
    promised: float = 0.0  # the longest hold time that we have announced
    paused_until: float = 0.0  # it may go by our predecessor's long hold, until it acks us
    wants_all: bool = False  # it asked for all routes and pages again
    our_reluctance: int = 0  # to use the link, as in `Port.last_resort`
    their_reluctance: int = 0
    algorithm: str = ""
    last_told: object = None  # what we made of the link when `Effects` last said that it changed
    is_owed_hello: bool = True
    inbound: Bucket = field(default_factory=Bucket)
    outbound: Bucket = field(default_factory=Bucket)

    @property
    def is_only_remembered(self) -> bool:
        """Whether we have this session from our predecessor, and have heard nothing in it since."""
        return self.window.highest == self.window.first and bool(self.paused_until)

    @property
    def is_quiet(self) -> bool:
        """Whether neither end needs quick hellos."""
        return self.liveness.is_idle and self.pace.need is Need.IDLE

    def hello_now(self) -> None:
        self.is_owed_hello = self.channel.urgent = True

    def on_ack(self, counter: int) -> None:
        if counter in self.channel.flights:
            self.paused_until = 0.0
        self.channel.on_ack(counter)

    def on_report(self, now: float, report: wire.Report) -> None:
        flags = report.flags
        self.responder.is_asked_for_counts = bool(flags & wire.WANTS_COUNT)
        is_backup = bool(flags & wire.IS_BACKUP)
        self.their_reluctance = DRAINED if flags & wire.IS_DRAINED else BACKUP_ONLY * is_backup
        self.gauge.on_report(now, report)

    def count(self, meter: Meter) -> Count | None:
        return meter.received(self.port.interface) if self.responder.is_asked_for_counts else None

    def report(self, now: float, count: Count | None = None) -> list[Message]:
        """With the answer to the latest probes, which is right only if it leaves `now`."""
        gauge, messages = self.gauge, list[Message]()
        flags = wire.WANTS_COUNT * gauge.is_carrying | wire.BUSY * gauge.is_busy
        if self.our_reluctance:
            flags |= wire.IS_DRAINED if self.our_reluctance >= DRAINED else wire.IS_BACKUP
        trip = 0
        if answer := self.responder.answer(now, gauge.observer.local_queue):
            flags, messages, trip = flags | wire.HAS_TRIP, [answer[0]], answer[1]
        flags |= wire.HAS_COUNT * (count is not None)
        received, taken_at = count or (0, 0.0)
        counted = clock.stamp(taken_at or now), round(received)
        seen = self.window.highest, self.window.arrived & (1 << REPORTED) - 1
        report = wire.Report(flags, self.port.capacity, trip, *counted, *seen)
        return [*messages, wire.Mtu(min(self.interface.mtu, 0xFFFF)), report]
