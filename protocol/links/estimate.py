"""The end of the pipeline: one link's estimators joined, and their results shown on its Port."""

import math
from typing import NamedTuple

from protocol.links.capacity import LEARNED, LIFE, Basis, Capacity, agree
from protocol.links.classify import CARRYING, Classifier, Condition
from protocol.links.interface import Interface, Reading
from protocol.links.loss import PROOF
from protocol.links.observe import Observer, delivered_rate, received_rate
from protocol.links.probing import ETHERNET_MTU, LONGEST, SMALL, Padded, Tests, Trains
from protocol.node import BACKUP_ONLY, Port
from protocol.wire import messages as wire

BUSY = 0.7  # the utilisation from which a longer trip may be a queue
# A link is overrun once it has been offered this much for this many seconds. TCP slows down sooner.
OVERRUN, LASTING = 1.05, 0.7


class Estimate(NamedTuple):
    """What we make of a link, apart from its load."""

    condition: Condition
    loss: float
    capacity: float
    source: str  # of the capacity, as in a Port


class Gauge:
    def __init__(self, port: Port, interface: Interface, now: float) -> None:
        self._port, self._interface = port, interface
        self.observer = Observer()
        self.classifier = Classifier()
        self.capacity = Capacity(interface)
        self.trains = Trains(now)
        self.their_mtu = 0  # 0 for an earlier release, which takes no more than Ethernet's
        self.is_alone = True  # all that the interface sends goes to this neighbour
        self.is_on_lan = False  # with other neighbours
        self._small_tests, self._large_tests = Tests(), Tests()
        self._dropping_since = now
        self._carried_at = -math.inf
        self.estimate = Estimate(Condition.CLEAN, 0.0, 0.0, "")
        self.set_interface(interface)

    def set_interface(self, interface: Interface) -> None:
        before, self._interface = self._interface, interface
        if (interface.capacity, interface.source) != (before.capacity, before.source):
            self.capacity = Capacity(interface)
        if interface.source != before.source:  # a queue that a shaper kept says nothing now
            self.classifier = Classifier()
        if interface.mtu != before.mtu:
            self._large_tests.hurry()
        self._port.cost = interface.cost
        self._show()

    def resume(self, now: float, capacity: float) -> None:
        """With what our predecessor had learned."""
        self.capacity.on_full(now, capacity)
        self._show()

    @property
    def is_carrying(self) -> bool:
        return self.observer.data_rate > min(CARRYING, self._port.capacity / 2)

    @property
    def is_busy(self) -> bool:
        """Whether a longer trip may be our own traffic, queueing where we cannot see it."""
        return self._port.utilisation > BUSY and not self._interface.shaped

    @property
    def wants_probes(self) -> bool:
        """Whether every hello should carry one, to tell a standing queue from chance delays."""
        return self.classifier.may_be_queued and not self._interface.shaped

    @property
    def queue_delay(self) -> float:
        """Seconds that our datagrams wait now, here and out of sight."""
        return max(self.observer.local_queue, self.observer.one_way.queue)

    def is_curious(self, now: float) -> bool:
        """Whether a measurement is under way that needs frequent reports."""
        classifier, trip = self.classifier, self.observer.round_trip
        if not trip.is_firm:
            return True
        if not self._may_test:
            return False
        is_suspected = classifier.small.is_suspected or classifier.large.is_suspected
        return is_suspected or trip.is_rising or self._wants_trains(now)

    def tests_due(self, now: float, may_train: bool) -> list[Padded]:
        classifier, mtu = self.classifier, self._interface.mtu
        if not self._may_test:
            return []
        if self._wants_trains(now):
            may_train &= classifier.condition is not Condition.QUEUED
            if may_train and (train := self.trains.due(now, mtu, self.capacity)):
                return train
            if self.trains.is_searching and not self.is_carrying:
                return []  # it may be too slow for tests
        if classifier.large.is_suspected or classifier.looks_short:
            pause = 0.2
        else:
            pause = 1.0 if self.is_carrying else 60.0
        capacity, size = self._port.capacity, self._large_size
        if size and (test := self._large_tests.due(now, capacity, size, pause)):
            return test
        is_suspected = classifier.small.is_suspected
        return self._small_tests.due(now, capacity, SMALL, 0.0) if is_suspected else []

    def on_mtu(self, mtu: int) -> None:
        if mtu != self.their_mtu:
            self.their_mtu = mtu
            self._large_tests.hurry()

    def on_reply(self, now: float, reply: wire.ProbeReply) -> None:
        self.observer.on_reply(now, reply, self.is_busy)
        trip = self.observer.round_trip
        self._port.delay, self._port.delay_is_firm = trip.delay, trip.is_firm

    def on_train(self, now: float, result: wire.TrainResult) -> None:
        if self.is_carrying and self.capacity.basis in LEARNED:
            self.trains.hurry()
        self.trains.on_result(now, *result, self.capacity, self.observer.round_trip.latest)
        self._show()

    def on_report(self, now: float, report: wire.Report) -> None:
        classifier, capacity, interface = self.classifier, self.capacity, self._interface
        self._port.reports, self._port.reverse_capacity = True, report.capacity
        before = classifier.condition
        sample = self.observer.on_report(now, report, self.is_busy or before is Condition.QUEUED)
        self._port.missed += bool(sample.small.lost)
        if not self._large_size:
            classifier.large.forget()  # no test could show that their loss is over
        is_outgrown = before is Condition.POLICED and capacity.basis is not Basis.MEASURED
        may_queue = self.is_carrying and not interface.shaped
        classifier.take(sample, may_queue, interface.is_guess and not is_outgrown)
        if rate := classifier.full_rate:
            if capacity.basis is Basis.PROBED and not agree(rate, capacity.rate):
                self.trains.distrust(now)
            capacity.on_full(now, rate)
        elif (before, classifier.condition) == (Condition.POLICED, Condition.LOSSY):
            capacity.forget()
        elif capacity.basis in LEARNED and classifier.has_room:
            capacity.on_room(now, delivered_rate(classifier.samples))
            capacity.on_room(now, 0.95 * delivered_rate(classifier.latest(PROOF + 1)))
        capacity.age(now)
        self._show()

    def read(self, now: float, reading: Reading, control: float) -> None:
        port, observer = self._port, self.observer
        observer.read(now, reading, port.capacity, control)
        if self.is_carrying:
            self._carried_at = now
        port.utilisation = self._utilisation()
        port.backlog = observer.load.queued_packets
        hidden = 0.0 if self._interface.shaped else observer.one_way.excess
        port.queue_delay = max(observer.local_queue, hidden)
        if port.utilisation < OVERRUN or not (observer.overflows or self.classifier.full_rate):
            self._dropping_since = now
        if now - self._dropping_since > LASTING:
            port.overrun = True
        elif port.utilisation < 0.4:
            port.overrun = False

    @property
    def _may_test(self) -> bool:
        """A backup link may be paid for by the byte, and gets no tests until it is used."""
        return self._port.reports and (self._port.last_resort != BACKUP_ONLY or self.is_carrying)

    def _wants_trains(self, now: float) -> bool:
        """On a LAN they would cost as the square of its routers, so they wait for traffic."""
        if not self._interface.is_guess or self.classifier.loss:
            return False
        is_used = now < self._carried_at + LIFE
        return (is_used or not self.is_on_lan) and self.trains.is_pending(now, is_used)

    @property
    def _large_size(self) -> int:
        """Bytes, or 0 on a link that is too slow for a large test."""
        size = min(self._interface.mtu, wire.LARGEST if self.their_mtu else ETHERNET_MTU)
        return size if 8 * size / self._port.capacity < LONGEST else 0

    def _utilisation(self) -> float:
        offered, classifier = self.observer.load.offered, self.classifier
        basis, full_rate = self.capacity.basis, classifier.full_rate
        if basis is Basis.UNKNOWN:  # nothing says that it is anywhere near full
            return min(offered / self._port.capacity, 0.5)
        if basis in LEARNED and not self.is_alone and classifier.samples:
            # Our counter has traffic for others in it, so the neighbour's bounds it.
            recent = classifier.latest(PROOF)
            lost = sum(each.small.lost for each in recent)
            share = lost / (lost + sum(each.small.arrived for each in recent) + 1)
            if received := received_rate(recent) or received_rate(classifier.samples):
                offered = min(offered, received / (1 - share))
        if basis is Basis.CONFIGURED and full_rate and not self._interface.shaped:
            return offered / min(full_rate, self._port.capacity)  # it is slower than we were told
        return offered / self._port.capacity

    def _show(self) -> None:
        port, capacity = self._port, self.capacity
        source = "learned" if capacity.basis in LEARNED else self._interface.source
        estimate = Estimate(self.classifier.condition, self.classifier.loss, capacity.rate, source)
        if estimate != self.estimate:
            _, port.loss, port.capacity, port.capacity_source = self.estimate = estimate
