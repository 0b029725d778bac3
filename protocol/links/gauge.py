"""One link's estimators, joined: readings and the neighbour's messages go in, and the Port is set.

docs/algorithms/links.md explains the whole.
"""

import math
from collections import deque
from collections.abc import Iterable

from protocol.links import clock
from protocol.links.capacity import Capacity
from protocol.links.delay import HiddenQueue, RoundTrip
from protocol.links.delivery import Delivery, Tally
from protocol.links.interface import Interface, Reading
from protocol.links.load import Load
from protocol.links.loss import Loss
from protocol.links.overrun import Overrun
from protocol.links.policer import Policer
from protocol.links.probing import Padded, Tests, Trains
from protocol.links.receipts import Receipt, Receipts, Reverse
from protocol.node import Port
from protocol.wire import messages as wire

EMPTY_QUEUE = 0.002  # seconds
MAX_ROUND_TRIP = 10.0
OVERTAKING = 0.15  # seconds, beyond the round trip, after which a missing datagram is lost
FIRST_REPORT = 1.5  # seconds after which a neighbour that has sent none never will
CARRYING = 100e3  # bit/s: more than control traffic, as is half of a slower link
BUSY = 0.7  # the utilisation from which a longer trip may be a queue
RECENT = 3  # intervals
QUEUED_PACKETS = 5  # drops beside a shorter local queue are netem's random ones
HINDSIGHT = 1.0  # seconds for which a queue may have been dropping before we hear of it
OUTAGE = 12  # datagrams lost in a row, which is a matter for the hellos
GSO_ERROR = 0.06  # two counters may differ so much over the headers of one TCP stream
DOUBT = 1.5  # seconds for which new loss on a link of unknown capacity may yet prove to be load
WATCH, WATCH_AGAIN = 5.0, 20.0  # seconds of closer looks on a suspicion, and between such
FOREIGN = 30.0  # seconds for which traffic for other hosts is expected, once some was seen


class Gauge:
    def __init__(self, port: Port, interface: Interface, now: float) -> None:
        self._port = port
        self._since = now
        self.load = Load()
        self.round_trip = RoundTrip()
        self.hidden = HiddenQueue()
        self.delivery = Delivery(self.load)
        self.receipts = Receipts()
        self.small = Loss(excused=1, prior=30)
        self.large = Loss(excused=2, prior=1)
        self._policer = Policer(self.delivery, self.small, self.large)
        self._overrun = Overrun()
        self._tests = Tests(port, now)
        self._fates: deque[bool] = deque(maxlen=20)  # of the latest datagrams, congestion or not
        self._run: list[float] = []  # when those were sent that have been lost in a row
        self._congested_at = self._watch_at = self._foreign_at = -math.inf
        self._clean_at = now
        self._assumed = 0.0, 0.0  # bytes sent, and bytes taken to have arrived for want of reports
        self._they_are_busy = False
        self._loss_without_load = 0.0  # kept, since a suspected queue excuses the latest losses
        self.local_queue = 0.0  # seconds
        self._interface = interface
        self._start_capacity(now)
        self.set_interface(interface, now)

    def set_interface(self, interface: Interface, now: float) -> None:
        before, self._interface = self._interface, interface
        if interface.capacity != before.capacity:
            self._start_capacity(now)
        self._port.cost = interface.cost
        self._show_capacity()

    def resume(self, now: float, capacity: float) -> None:
        """With what our predecessor had learned."""
        self.capacity.on_full(now, capacity)
        self._show_capacity()

    @property
    def is_carrying(self) -> bool:
        return self.load.sent > min(CARRYING, self._port.capacity / 2)

    @property
    def is_busy(self) -> bool:
        """Whether a longer trip may be our own traffic, queueing where we cannot see it."""
        return self._port.utilisation > BUSY and not self._interface.shaped

    def needs_acks(self, now: float) -> bool:
        return not self._port.reports and now > self._since + FIRST_REPORT

    def probes_due(self, now: float) -> list[Padded]:
        mtu, carrying = self._interface.mtu, self.is_carrying
        if self._is_congested(now):
            return []
        may_train = self._interface.is_guess and self._port.reports and not self._port.loss
        if may_train and (train := self.trains.due(now, mtu, carrying)):
            return train
        lost_at = max(self.small.last_at, self.large.last_at, self._watch_at)
        suspicious = bool(self._port.loss) or now < lost_at + WATCH
        is_new = now < self._since + FIRST_REPORT  # it may be too slow for a large test
        test = None if is_new else self._tests.due(now, mtu, carrying, suspicious)
        return [test] if test else []

    # What the neighbour says

    def on_reply(self, now: float, reply: wire.ProbeReply, reverse_trip: int | None) -> None:
        seconds = clock.between(reply.stamp, clock.stamp(now))
        if not 0 <= seconds <= MAX_ROUND_TRIP:
            return
        queued = self.local_queue + reply.queue_delay > EMPTY_QUEUE
        self.round_trip.add(seconds, queued or self.is_busy or self._they_are_busy)
        self._port.delay, self._port.delay_is_firm = self.round_trip.delay, self.round_trip.is_firm
        if self.needs_acks(now) and reverse_trip is not None:
            self._on_trip(now, clock.shifted(-reverse_trip, seconds))

    def on_report(self, now: float, report: wire.Report) -> None:
        if not self._port.reports:
            self._port.reports, self.hidden = True, HiddenQueue()
            self.delivery.reset()
        self._port.reverse_capacity = report.capacity
        self._they_are_busy = bool(report.flags & wire.BUSY)
        if report.flags & wire.HAS_TRIP:
            self._on_trip(now, report.trip)
        if report.flags & wire.HAS_COUNT and self.hidden.is_timed:
            ago = clock.between(self.hidden.departure(report.counted_at), clock.stamp(now))
            if -MAX_ROUND_TRIP < ago < MAX_ROUND_TRIP:
                self.delivery.add(Tally(now - max(ago, 0.0), self.hidden.seconds, report.received))
        elif not self.is_carrying:
            self.delivery.reset()
        overdue = now - self.round_trip.latest - OVERTAKING
        self._settle(self.receipts.on_report(report.highest, report.seen, overdue))

    def _on_trip(self, now: float, trip: int) -> None:
        self.hidden.add(trip, self.is_busy)
        if self._has_hidden_queue:
            self._note_congestion(now)

    def _settle(self, receipts: Iterable[Receipt]) -> None:
        for receipt in receipts:
            arrived, sent_at = bool(receipt.arrived), receipt.sent_at
            if not receipt.large:
                self._fates.append(arrived)
                self._run = [] if arrived else [*self._run[: OUTAGE - 1], sent_at]
            if len(self._run) == OUTAGE:
                self._forgive(self._run[0])
            elif sent_at > self._congested_at + OVERTAKING:
                (self.large if receipt.large else self.small).add(sent_at, arrived)

    # What we make of it

    def read(self, now: float, reading: Reading, alone: bool, reverse: Reverse) -> None:
        """`alone`: no other neighbour shares the interface."""
        port, load = self._port, self.load
        load.read(now, reading)
        if self.needs_acks(now):
            overdue = now - self.round_trip.latest - 2 * OVERTAKING
            self._settle(self.receipts.without_reports(overdue, reverse))
            self._assume_delivery(now)
        has_news = self.delivery.update()
        offered, shortfall = self._own_traffic(now, alone)
        overflows = load.dropped > 0 and (
            load.queued_packets >= QUEUED_PACKETS or load.offered > 0.9 * port.capacity
        )
        if overflows or self._has_hidden_queue:
            self._note_congestion(now)
        congested = self._is_congested(now)
        if self._interface.is_guess:
            self._learn_capacity(now, offered, shortfall, overflows, has_news)
            on_trial = self._policer.is_on_trial(now)
            port.utilisation = offered / (self._policer.rate if on_trial else port.capacity)
        else:
            port.utilisation = load.offered / port.capacity
            if shortfall and congested:  # the bottleneck is narrower than we were told
                port.utilisation = max(port.utilisation, offered / max(self.delivery.rate(1), 1.0))
        dropped = load.dropped if overflows else 0.0
        proven = bool(shortfall) and (congested or port.utilisation > 1)
        self._overrun.update(now, port.utilisation, dropped, proven)
        port.overrun = self._overrun.is_on
        is_load = congested or port.utilisation > 1 or self.delivery.met_queue
        self._show_loss(now, 0.0 if is_load else shortfall)
        if not is_load:
            self._loss_without_load = port.loss
        self.local_queue, port.backlog = load.queued_bits / port.capacity, load.queued_packets
        port.queue_delay = max(
            self.local_queue, 0.0 if self._interface.shaped else self.hidden.excess
        )

    def _own_traffic(self, now: float, alone: bool) -> tuple[float, float]:
        """The bit/s that we offer to this neighbour, and the share of them that does not arrive."""
        offered, shortfall = self.load.offered, self.delivery.steady_shortfall
        lost_at = max(self.small.last_at, self.large.last_at, self._congested_at)
        is_confirmed = now < lost_at + WATCH
        if self.delivery.looks_short and now > self._watch_at + WATCH_AGAIN:
            self._watch_at = now
        if shortfall and not is_confirmed and not self._interface.exclusive:
            self._foreign_at = now
        if alone and now > self._foreign_at + FOREIGN:
            return offered, shortfall if is_confirmed or shortfall > GSO_ERROR else 0.0
        # Our counter has others' traffic in it, so go by the neighbour's and by our datagrams.
        if self.delivery.intervals:
            offered = min(offered, self.delivery.rate(1) / max(1 - self._recent_loss, 0.1))
        return offered, self._recent_loss if self._is_congested(now) else 0.0

    def _learn_capacity(
        self, now: float, offered: float, shortfall: float, overflows: bool, has_news: bool
    ) -> None:
        capacity, delivery, hidden = self.capacity, self.delivery, self.hidden
        missing = max(shortfall, delivery.repeated_shortfall - GSO_ERROR)
        is_queue = hidden.is_moving or missing > 2 * self._loss_without_load
        if has_news and is_queue and self._has_hidden_queue and delivery.full_rate:
            capacity.on_full(now, delivery.full_rate)
        elif has_news and overflows and self._overrun.is_on:
            capacity.on_full(now, self.load.sent)
        elif has_news and not self._is_congested(now) and not shortfall:
            capacity.on_room(delivery.rate(RECENT), margin=0.08)
            capacity.on_room(delivery.long_rate, margin=0.01)
        is_known = not capacity.is_open and offered > capacity.rate
        if shortfall and is_known and delivery.rate(2) > 0.8 * capacity.rate:
            self._note_congestion(now)  # it overflows as we expected
        if self._is_congested(now) or delivery.met_queue:
            self._policer.drop_case()
        elif policed := self._policer.update(now, offered, shortfall):
            self._forgive(-math.inf)
            capacity.on_full(now, policed)
        capacity.age(now)
        self._show_capacity()

    def _show_capacity(self) -> None:
        port, interface = self._port, self._interface
        if interface.is_guess and self.capacity.is_learned:
            port.capacity, port.capacity_source = self.capacity.rate, "learned"
        else:
            port.capacity, port.capacity_source = interface.capacity, interface.source

    def _show_loss(self, now: float, shortfall: float) -> None:
        if not self._tests.allows_large(self._interface.mtu):
            self.large.forgive(-math.inf)  # no test could show that their loss is over
        small, large = self.small.rate, self.large.rate
        if not small:
            self._clean_at = now
        elif self._interface.is_guess and self.is_carrying and now < self._clean_at + DOUBT:
            small = 0.0  # were the traffic to leave at once, we could not see if it was the cause
        if self._policer.is_on_trial(now):
            small = shortfall = 0.0
        # Large tests are few, so they count only where they fare clearly worse.
        self._port.loss = shortfall or (large if large > 3 * self.small.rate + 0.1 else small)

    def _assume_delivery(self, now: float) -> None:
        then = now - self.round_trip.latest - 4 * OVERTAKING  # the middle of the latest fates
        sent, (before, arrived) = self.load.sent_by(then) or 0.0, self._assumed
        self._assumed = sent, arrived + (sent - before) * (1 - self._recent_loss)
        self.delivery.add(Tally(then, self.hidden.seconds, round(self._assumed[1])))

    def _start_capacity(self, now: float) -> None:
        self.capacity = Capacity(self._interface.capacity)
        self.trains = Trains(self.capacity, now)

    @property
    def _recent_loss(self) -> float:
        lost = self._fates.count(False)
        return lost / len(self._fates) if lost > 1 else 0.0

    @property
    def _has_hidden_queue(self) -> bool:
        return bool(self.hidden.standing) and self.is_carrying and not self._interface.shaped

    def _is_congested(self, now: float) -> bool:
        return now < self._congested_at + HINDSIGHT / 2

    def _note_congestion(self, now: float) -> None:
        self._congested_at = now
        self._forgive(now - HINDSIGHT)

    def _forgive(self, since: float) -> None:
        self.small.forgive(since)
        self.large.forgive(since)
