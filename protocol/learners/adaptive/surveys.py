"""The messages by which the first router of a large flow surveys paths, and sends it along one.

A route is a list of steps, one for each router before the destination.
"""

from typing import NamedTuple

from protocol.wire.codec import message

MAX_STEPS = 32


class Step(NamedTuple):
    """The ports are numbers that only this router knows."""

    router: int
    arrival: int
    departure: int

    @property
    def packed(self) -> int:
        return self.router << 32 | self.arrival << 16 | self.departure

    @classmethod
    def of(cls, packed: int) -> "Step":
        return cls(packed >> 32, packed >> 16 & 0xFFFF, packed & 0xFFFF)


@message(58, "survey", "IIBf", tail="Q")
class Survey(NamedTuple):
    destination: int
    tag: int  # of the flow
    branches: int  # paths that it may still split into; 0 follows the flow's own path
    budget: float  # the most that the rest of the path may cost when idle
    route: tuple[int, ...]


@message(59, "survey-reply", "IBBBfff", tail="Q")
class SurveyReply(NamedTuple):
    """Goes back along the route, and gathers what the flow would meet. Costs are as in a quote."""

    tag: int
    is_present: int  # 1 if this is the flow's own path
    place: int  # of the receiver's step in the route
    is_full: int  # 1 if a link is, so that the network is what limits the flow
    idle: float
    crowd: float  # the sum of the links' units, each times the other large flows on it
    pace: float  # 1 Gbit/s divided by the flow's share of the tightest link
    route: tuple[int, ...]


@message(57, "place", "B16s16sBHH", tail="Q")
class Place(NamedTuple):
    """Has each router of the route hold a flow to its step. The receiver's is the first."""

    address_size: int  # 4 or 16 bytes
    source: bytes
    target: bytes
    protocol: int
    source_port: int
    target_port: int
    route: tuple[int, ...]
