"""`carries` travels with an `about` and `holds` with a `route`; their acks cover both."""

from typing import NamedTuple

from protocol.wire.codec import message

FAMILY_BITS = {4: 1, 6: 2}
KEEPS_LEVELS = 128  # beside them: the sender takes `level`, and needs no `reluctance`


@message(15, "carries", "B")
class Carries(NamedTuple):
    families: int  # those that the sender's end of the link can forward


@message(104, "holds", "IIIHQ")
class Holds(NamedTuple):
    """The origin to which the sender's packets for a shared prefix go."""

    destination: int
    origin: int
    through: int  # the neighbour from which it has this, or 0
    hops: int
    cost: int


@message(97, "reluctance", "IB")
class Reluctance(NamedTuple):
    """The sender's paths cross drained or backup-only links. It lapses unless it is repeated."""

    destination: int
    level: int


@message(105, "level", "IBI")
class Level(NamedTuple):
    """A reluctance that holds until the next one. It is repeated only until it is acknowledged."""

    destination: int
    level: int
    serial: int


@message(106, "level-ack", "II")
class LevelAck(NamedTuple):
    destination: int
    serial: int
