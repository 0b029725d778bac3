"""What a router knows of one next hop for one destination, as one row of numbers.

A policy maps each row to an action by itself, so it suits any number of neighbours and any network.
A row holds no id and no absolute speed. Changing a row's meaning spoils every trained file.
"""

from collections.abc import Mapping
from typing import NamedTuple

from protocol.node import Port
from protocol.wire.codec import message

FEATURES = (
    "usable",
    *("share", "installed", "returned"),
    *("detour", "capacity", "utilisation", "queue"),
    *("busiest", "delay", "loss", "stretch"),
    *("busiest_excess", "delay_excess", "loss_excess", "stretch_excess"),
)
LIMIT = 4.0  # no feature is further from 0
DELAY_UNIT = 0.25  # seconds: about two of the lab's full queues
MOST_HOPS = 255.0

Row = tuple[float, ...]


@message(25, "outlook", "Ifffff")
class Outlook(NamedTuple):
    """The sender's paths to a destination. Each figure is a mean by its installed shares."""

    destination: int
    busiest: float  # the highest utilisation on the way
    delay: float  # seconds, with queues
    loss: float
    hops: float
    returned: float = 0.0  # the share that it sends to the receiver


class Path(NamedTuple):
    """The way through one next hop, in the terms of an outlook."""

    busiest: float
    delay: float
    loss: float
    hops: float


def through(port: Port, utilisation: float, distance: int, outlook: Outlook | None) -> Path:
    """Until the neighbour has spoken, its paths count as idle and shortest."""
    _, busiest, delay, loss, hops, _ = outlook or (0, 0.0, 0.0, 0.0, distance - 1, 0.0)
    passes = (1 - port.loss) / max(utilisation, 1.0) * (1 - min(loss, 1.0))
    return Path(
        min(max(utilisation, busiest), LIMIT),
        min(port.queue_delay + port.delay + delay, LIMIT * DELAY_UNIT),
        1 - passes,
        min(hops + 1, MOST_HOPS),
    )


def mean(paths: Mapping[Port, Path], shares: Mapping[Port, float]) -> Path:
    """Over the next hops in use, or over all if none of them is."""
    used = {port: share for port, share in shares.items() if port in paths and share}
    used = used or dict.fromkeys(paths, 1.0)
    total = sum(used.values())
    busiest = delay = loss = hops = 0.0
    for port, share in used.items():
        path, weight = paths[port], share / total
        busiest += weight * path.busiest
        delay += weight * path.delay
        loss += weight * path.loss
        hops += weight * path.hops
    return Path(busiest, delay, loss, hops)


def rows(
    distances: Mapping[Port, int],
    shares: Mapping[Port, float],
    installed: Mapping[Port, float],
    utilisation: Mapping[Port, float],
    outlooks: Mapping[Port, Outlook],
    paths: Mapping[Port, Path],
) -> dict[Port, Row]:
    """In the order of `FEATURES`."""
    ours, fewest = mean(paths, installed), min(distances.values())
    fastest = max(max(port.capacity for port in paths), 1.0)
    found: dict[Port, Row] = {}
    for port, path in paths.items():
        row = (
            1.0,
            shares.get(port, 0.0),
            installed.get(port, 0.0),
            outlooks[port].returned if port in outlooks else 0.0,
            distances[port] - fewest,
            port.capacity / fastest,
            utilisation.get(port, 0.0),
            port.queue_delay / DELAY_UNIT,
            path.busiest,
            path.delay / DELAY_UNIT,
            path.loss,
            path.hops - fewest,
            path.busiest - ours.busiest,
            (path.delay - ours.delay) / DELAY_UNIT,
            path.loss - ours.loss,
            path.hops - ours.hops,
        )
        if max(row) > LIMIT or min(row) < -LIMIT:
            row = tuple(min(max(value, -LIMIT), LIMIT) for value in row)  # type: ignore[assignment]
        found[port] = row
    return found
