"""A network to emulate: named routers, the links between them, and optionally their traffic."""

from collections.abc import Mapping
from dataclasses import dataclass, field

DEFAULT_RATE = 5e6
DEFAULT_QUEUE = 50
MAX_QUEUE = 100_000
MIN_RATE = 1e3
MAX_ROUTERS = 20_000
MAX_LINKS = 100_000

Demands = Mapping[tuple[str, str], float]
"""Traffic from one router to another: relative sizes in a topology, bit/s once scaled."""


def usual_queue(rate: float) -> int:
    """For a link that is given none. It lasts 6 ms or more, to outlast a shaper's late timer."""
    return min(max(DEFAULT_QUEUE, round(rate * 0.006 / (8 * 1500))), MAX_QUEUE)


@dataclass(frozen=True)
class Link:
    """A full-duplex link. Each direction has this rate, delay, queue and loss."""

    a: str
    b: str
    rate: float = DEFAULT_RATE  # bit/s
    delay: float = 0.0  # seconds, one way
    queue: int = DEFAULT_QUEUE  # packets
    length: float | None = None  # km, where the source gives it or has coordinates
    loss: float = 0.0  # the share of packets dropped at random, from 0 to 1
    hidden: bool = False  # the bottleneck is between the routers, where neither sees its shaper
    unshaped: bool = False  # it has no qdisc; `rate` only sizes loads and other daemons' costs
    offloads: bool = False  # its interfaces keep checksum and segmentation offload


@dataclass(frozen=True)
class Host:
    """An end host, and its access link to a router. Without a rate, that link is not shaped."""

    name: str
    router: str
    rate: float | None = None  # bit/s
    delay: float = 0.0  # seconds, one way
    loss: float = 0.0
    queue: int = DEFAULT_QUEUE  # packets
    address: str | None = None  # IPv4, with the length of its network; else the lab picks one
    offloads: bool = False


@dataclass(frozen=True)
class Topology:
    """Router names are unique and safe in commands and file names; `labels` hold the free text.

    Links may be parallel, and never join a router to itself. Hosts share the routers' rules for
    names, and no host has the name of a router. Demands are between routers only.

    A switch makes a shared LAN of the routers that are linked to it, each by one link. It is named
    like a router, and is never linked to another switch.
    """

    name: str
    routers: tuple[str, ...]
    links: tuple[Link, ...]
    demands: Demands = field(default_factory=dict)
    labels: Mapping[str, str] = field(default_factory=dict)
    positions: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    repairs: tuple[str, ...] = ()  # one line for each oddity that was mended while loading
    hosts: tuple[Host, ...] = ()
    series: str = ""  # the folder or pattern of a time series, of which `demands` is the first
    switches: tuple[str, ...] = ()

    @property
    def nodes(self) -> tuple[str, ...]:
        """All that a link can end at."""
        return self.routers + self.switches

    def is_switched(self, link: Link) -> bool:
        return link.a in self.switches or link.b in self.switches
