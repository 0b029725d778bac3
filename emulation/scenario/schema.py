"""The keys of a scenario file. `reading` checks what their types cannot express."""

from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta, field

from emulation.topology.percent import Percent as Percent
from emulation.traffic.transfers import Size
from protocol import learners
from protocol.units import Duration, Rate

VERSION = 1
MAX_DAEMONS = 10
MAX_TRANSFERS = 1000  # in one traffic table
DEFAULT_DAEMONS = (learners.DEFAULT,)


class Table(msgspec.Struct, frozen=True, forbid_unknown_fields=True, kw_only=True):
    pass


class Network(Table, frozen=True):
    """The flags that go with a TOPOLOGY argument."""

    rate: str | None = None
    fastest: str | None = None
    delay: str | None = None
    queue: int | None = None
    demands: str | None = None
    loss: str | None = None
    hidden: bool = False
    hosts: bool = False
    unshaped: bool = False
    offloads: bool = False


class Traffic(Table, frozen=True):
    """UDP at a `rate` between two ends, or along the demand matrix at a `rate` or a `load`."""

    source: str | None = field(name="from", default=None)
    target: str | None = field(name="to", default=None)
    rate: Rate | None = None
    load: Percent | None = None  # of what the best routing could carry
    flows: Annotated[int, Meta(ge=1, le=10_000)] = 2000
    step: Duration | None = None  # for each matrix of a time series
    protocol: Literal["udp", "tcp"] = "udp"  # with "tcp", the table is a `TcpTraffic`


class TcpTraffic(Table, frozen=True):
    """Transfers that take all they can get: between two ends, or for each demand of the matrix."""

    protocol: Literal["tcp"]
    source: str | None = field(name="from", default=None)
    target: str | None = field(name="to", default=None)
    flows: Annotated[int, Meta(ge=1, le=MAX_TRANSFERS)] = 1  # for each pair
    size: Size | None = None  # of each; by default they are endless
    start: Duration = Duration(0)
    stop: Duration | None = None


class Event(Table, frozen=True, tag_field="do"):
    at: Duration


class LinkEvent(Event, frozen=True):
    link: tuple[str, str]
    index: int | None = None  # which of parallel links


class Down(LinkEvent, frozen=True, tag="down"): ...


class Up(LinkEvent, frozen=True, tag="up"): ...


class Blackhole(LinkEvent, frozen=True, tag="blackhole"):
    one_way: bool = False


class Degrade(LinkEvent, frozen=True, tag="degrade"):
    rate: Rate | None = None
    loss: Percent | None = None
    delay: Duration | None = None
    drop_over: int | None = None  # the bytes of the longest frame that passes
    one_way: bool = False


class RouterEvent(Event, frozen=True):
    router: str


class Kill(RouterEvent, frozen=True, tag="kill"): ...


class Stop(RouterEvent, frozen=True, tag="stop"): ...


class Start(RouterEvent, frozen=True, tag="start"): ...


class Restart(RouterEvent, frozen=True, tag="restart"): ...


class DrainEvent(RouterEvent, frozen=True): ...


class Drain(DrainEvent, frozen=True, tag="drain"):
    towards: str | None = None  # only the links to this neighbour


class Undrain(DrainEvent, frozen=True, tag="undrain"): ...


class Send(Event, frozen=True, tag="send"):
    traffic: str
    rate: Rate | None = None
    load: Percent | None = None


class Reserve(Event, frozen=True, tag="reserve"):
    traffic: str
    bandwidth: Rate
    max_delay: Duration | None = None


class Release(Event, frozen=True, tag="release"):
    traffic: str


class Expectation(Table, frozen=True, tag_field="that", kw_only=True):
    daemons: Annotated[list[str], Meta(min_length=1)] | None = None  # others are only measured


class Instant(Expectation, frozen=True, kw_only=True):
    at: Duration | None = None  # by default, the end


class Reachable(Instant, frozen=True, tag="reachable"):
    source: str | None = field(name="from", default=None)
    target: str | None = field(name="to", default=None)


class Unreachable(Instant, frozen=True, tag="unreachable"):
    source: str = field(name="from")
    target: str = field(name="to")


class CircuitIs(Instant, frozen=True, tag="circuit"):
    traffic: str
    state: Literal["up", "down", "refused"] = field(name="is")


class Finished(Instant, frozen=True, tag="finished"):
    traffic: str


class Window(Expectation, frozen=True, kw_only=True):
    after: Duration = Duration(0)
    before: Duration | None = None  # by default, the end


class Outage(Window, frozen=True, tag="outage"):
    source: str = field(name="from")
    target: str = field(name="to")
    at_most: Duration


class Loss(Window, frozen=True, tag="loss"):
    traffic: str
    at_most: Percent


class Delay(Window, frozen=True, tag="delay"):
    traffic: str
    at_most: Duration


class Throughput(Window, frozen=True, tag="throughput"):
    traffic: str
    at_least: Rate


class NoLoops(Expectation, frozen=True, tag="no-loops"): ...


_Fault = Down | Up | Blackhole | Degrade | Kill | Stop | Start | Restart
AnyEvent = _Fault | Drain | Undrain | Send | Reserve | Release
AnyExpectation = (
    Reachable | Unreachable | CircuitIs | Finished | Outage | Loss | Delay | Throughput | NoLoops
)


class Document(Table, frozen=True):
    """Events and expectations are converted one by one, so that errors can name their kind."""

    topology: str
    duration: Duration
    version: int = VERSION
    title: Annotated[str, Meta(max_length=200)] = ""
    daemons: Annotated[tuple[str, ...], Meta(min_length=1)] = DEFAULT_DAEMONS
    seed: Annotated[int, Meta(ge=0, le=2**32 - 1)] = 0
    pcap: bool = False
    network: Network = Network()
    config: dict[str, Any] = {}
    variants: dict[str, dict[str, Any]] = {}
    traffic: Annotated[dict[str, dict[str, Any]], Meta(max_length=8)] = {}
    event: Annotated[list[dict[str, Any]], Meta(max_length=1000)] = []
    expect: Annotated[list[dict[str, Any]], Meta(max_length=100)] = []


def kind(item: Event | Expectation | type[Table]) -> str:
    """The value of its `do` or `that`."""
    return str(item.__struct_config__.tag)
