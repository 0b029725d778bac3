"""The messages that every router speaks, whatever its learner."""

from typing import NamedTuple

from protocol.wire.codec import message

INFINITY = 0xFFFF  # as a rank or a distance
MAX_DOMINATORS = 4  # in a route note
LARGEST = 9216  # bytes of a test, with its IP header
UNSHAPED = 2.0**39  # in place of a rate, for a train that came through as fast as it was sent

LEARNER_CODES = frozenset([*range(16, 64), *range(128, 256)])
CIRCUIT_CODES = frozenset(range(64, 96))

# Hello flags
POLL = 1  # answer at once
DOUBT = 2  # a challenge from a router that still has a session with the receiver
CALM = 4  # nothing in this datagram is urgent: the receiver may leave it until its next round
UNHEARD = 8  # the sender has not heard the receiver for its hold time
IDLE = 16  # the sender needs no quick hellos, and will say so when it does
QUIET = 32  # both ends are idle, so `interval` and `hold` are the sender's slow ones

# Route flags
ASKS = 1  # the rank is being raised, and the sender waits for the receiver's grant
USES_YOU = 2  # the sender forwards to the receiver
URGENT = 4  # packets are being lost until the grant comes
SPLITS = 8  # the sender has another next hop, or a backup

# Route note flags
INSISTS = 1  # a smaller share than the push should let go of the sender, and not rise with it
HASTE = 2  # answer without batching

# Report flags
HAS_TRIP = 1  # a probe has arrived since the last report
HAS_COUNT = 2
WANTS_COUNT = 4  # the sender has data on the link
BUSY = 8  # the sender's data may be queueing out of its sight
IS_BACKUP = 16  # the link is backup-only at the sender's end
IS_DRAINED = 32

# Goodbye reasons
STOPPING = 0
TIMED_OUT = 1


@message(1, "hello", "BHH")
class Hello(NamedTuple):
    flags: int
    interval: int  # ms between the sender's hellos
    hold: int  # ms of silence after which the sender counts as gone


@message(2, "goodbye", "B")
class Goodbye(NamedTuple):
    reason: int


@message(3, "ack", "Q")
class Ack(NamedTuple):
    counter: int  # of a datagram whose route, page and about messages were taken


@message(4, "about", "f", tail="bytes")
class About(NamedTuple):
    capacity: float  # bit/s, of the sender's direction of the link
    algorithm: bytes


@message(5, "route", "IHHIIB")
class Route(NamedTuple):
    destination: int
    distance: int  # fewest hops
    rank: int
    serial: int  # names this announcement of the rank
    grant: int  # the receiver's latest serial that the sender has accepted
    flags: int


@message(6, "page", "IHQ", tail="bytes")
class Page(NamedTuple):
    """Some of the prefixes of one router. A higher version replaces the whole page."""

    origin: int
    number: int
    version: int
    prefixes: bytes


PageKey = tuple[int, int]  # origin, number


@message(7, "probe", "I")
class Probe(NamedTuple):
    stamp: int  # the sender's clock in µs, modulo 2**32


@message(8, "probe-reply", "If")
class ProbeReply(NamedTuple):
    stamp: int  # the probe's, plus the µs for which the reply was held
    queue_delay: float  # seconds, in the direction of the reply


@message(9, "report", "BfIIQQQ")
class Report(NamedTuple):
    """What the sender has received over this link. Its clock is in µs, modulo 2**32."""

    flags: int
    capacity: float  # bit/s, of the sender's direction
    trip: int  # the clock at a probe's arrival, less its stamp; the least since the last report
    counted_at: int
    received: int  # bytes on the sender's interface, from any start
    highest: int  # counter
    seen: int  # bit n: the datagram with counter `highest - n` has arrived, or our socket lost it


@message(10, "test", "BBB", tail="bytes")
class Test(NamedTuple):
    """Pads a datagram that tests the link for loss, or as part of a train for capacity."""

    train: int  # 0 if it is part of none
    place: int
    length: int
    padding: bytes


@message(11, "route-note", "IBIBBB", tail="I")
class RouteNote(NamedTuple):
    """Follows a route in its datagram, and holds until the next route. Shares are in per cent."""

    destination: int
    claim: int  # the share that the sender would send the receiver, if that did not forward to it
    origin: int  # the router for whose wish or lost route the sender is rising, or 0
    push: int  # the smallest share on the way from the sender to the neighbour that origin wants
    flags: int
    hold: int  # seconds for which the destination may be silent, or 0 if no longer than usual
    dominators: tuple[int, ...] = ()  # routers that all the sender's permitted paths pass


@message(12, "mtu", "H")
class Mtu(NamedTuple):
    bytes: int  # of the sender's interface


@message(96, "train-result", "Bf")
class TrainResult(NamedTuple):
    train: int
    rate: float  # bit/s; UNSHAPED if the train met no bottleneck, and 0 if it is unclear
