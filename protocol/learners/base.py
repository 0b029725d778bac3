"""The interface between a router and the algorithm that ranks its next hops."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, NamedTuple

import msgspec

from protocol.node import Flow, Node, Port
from protocol.wire.codec import Message, message


@message(16, "estimate", "If")
class Estimate(NamedTuple):
    """The sender's cost to a destination, in the learner's own unit. Any learner may use it."""

    destination: int
    value: float


class Parameters(msgspec.Struct, frozen=True, forbid_unknown_fields=True, kw_only=True):
    """A learner's settings: the `[learner]` table of the config. Every field has a default."""


class Learner(ABC):
    """Says how it would split traffic. Liveness, reachability and loops are not its concern.

    Only `weights` is required. The first line of the docstring appears in `routerd algorithms`.
    """

    name: ClassVar[str]
    Params: ClassVar[type[Parameters]] = Parameters
    samples_packets: ClassVar[bool] = False  # whether `on_packet` is wanted
    uses_cost: ClassVar[bool] = False  # whether it goes by `Port.cost`, the operator's cost

    interval: float = 0.2  # seconds between calls of `on_tick`; ports are measured before each
    flow_moves: int = 0  # how often one of `large_flows` has changed its next hop

    def __init__(self, node: Node, params: Any) -> None:
        self.node = node
        self.params = params

    @abstractmethod
    def weights(self, destination: int) -> Mapping[Port, float]:
        """The wished split over ports of `node.distances(destination)`, on any scale.

        Asked when a neighbour's route changes and after `node.reconsider`. The loop guard
        installs the part that is safe now, and works towards the rest.
        """

    def on_tick(self) -> None:
        """Periodic work."""

    def has_work(self) -> bool:
        """If not, and no link carries traffic, `on_tick` is called only about once a second."""
        return True

    def on_message(self, port: Port, message: Message) -> None:
        """A neighbour's learner sent this. It may be of any type, and name any destination."""

    def on_packet(self, source: int | None, destination: int, port: Port) -> None:
        """A sampled data packet left by `port`. `source` is None if no router announces it."""

    def on_port_down(self, port: Port) -> None:
        """Drop what was kept for it."""

    def on_destination_lost(self, destination: int) -> None:
        """Drop what was kept for it."""

    def table(self, destination: int) -> Mapping[Port, Mapping[str, float]]:
        """Named numbers for `routerd show learner` and metrics, such as {port: {"q": 0.02}}."""
        return {}

    def explain(self, destination: int) -> Mapping[Port, Mapping[str, float]]:
        """The named parts that add up to each next hop's cost, for `routerd show route`."""
        return {}

    def large_flows(self) -> Iterable[tuple[int, Port, Flow, float]]:
        """Those that it tells apart, each with its destination, its next hop and its bit/s."""
        return ()

    def restore(self, destination: int, table: Mapping[Port, Mapping[str, float]]) -> None:
        """Take back what `table` gave before a restart. Ports and names may be missing."""
