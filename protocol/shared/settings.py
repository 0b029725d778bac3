"""The settings that every row may read. `protocol.settings` adds the learner and the circuits."""

from dataclasses import dataclass, field
from typing import Annotated

import msgspec

from protocol.shared.filters import Filter
from protocol.wire.prefixes import Prefix

MAX_ROUTER_NAME = 48  # bytes, so that it fits the smallest datagram beside a full page


class Limits(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    neighbors: Annotated[int, msgspec.Meta(ge=1, le=4096)] = 256
    routers: Annotated[int, msgspec.Meta(ge=2, le=30_000)] = 4096
    prefixes: Annotated[int, msgspec.Meta(ge=1, le=1_000_000)] = 100_000
    message_rate: Annotated[int, msgspec.Meta(ge=100)] = 2000  # datagrams a second, per neighbour


@dataclass(frozen=True, kw_only=True)
class CommonSettings:
    router_id: int = field(kw_only=False)
    hello: float = 0.05
    multiplier: int = 3
    idle_hello: float = 1.0
    loop_guard: bool = True
    keys: tuple[bytes, ...] = field(default=(), repr=False)
    imports: Filter = field(default_factory=Filter)
    limits: Limits = field(default_factory=Limits)
    name: str = ""  # for people; others show it beside our id
    balanced: tuple[Prefix, ...] = ()  # inside these, traffic may be spread over several origins
    max_paths: int | None = None  # next hops for one destination
