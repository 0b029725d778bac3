"""What an operator should know of the links."""

from collections.abc import Iterable

from protocol.ids import dotted
from protocol.neighbors.neighbor import Neighbor


def link_warnings(neighbors: Iterable[Neighbor], algorithm: str, uses_cost: bool) -> list[str]:
    warnings, costly = [], set()
    for neighbor in neighbors:
        if neighbor.port.cost != 1 and not uses_cost:
            costly.add(neighbor.port.interface)
        if neighbor.port.loss >= 0.01:
            warnings.append(loss_text(neighbor))
    if costly:
        warnings.append(
            f"{algorithm} ignores the cost of {', '.join(sorted(costly))}: use adaptive, or "
            "backup_interfaces, which works with every learner"
        )
    return warnings


def link_name(neighbor: Neighbor) -> str:
    return f"the link to {dotted(neighbor.port.router)} on {neighbor.port.interface}"


def loss_text(neighbor: Neighbor) -> str:
    gauge, ours = neighbor.gauge, neighbor.interface.mtu
    start = f"{link_name(neighbor)} loses {neighbor.port.loss:.0%} of its"
    if (limit := gauge.classifier.limit) and not 0 < gauge.their_mtu < ours:
        return (
            f"{start} packets under load: it may be full at {limit / 1e6:.3g} Mbit/s, which"
            " [capacity] can state, or else check the line"
        )
    if neighbor.port.loss == gauge.classifier.small.rate:
        return f"{start} packets: check the line, and that its capacity is not overstated"
    if 0 < gauge.their_mtu < ours:
        return (
            f"{start} large packets, because the MTU is {ours} here and {gauge.their_mtu} at the"
            " far end: give both ends the same"
        )
    return f"{start} large packets: check the line, and that all of it carries our MTU of {ours}"
