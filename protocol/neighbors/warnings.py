"""What an operator should know of the links."""

from collections.abc import Iterable

from protocol.neighbors.neighbor import Neighbor


def cost_warnings(neighbors: Iterable[Neighbor], algorithm: str, uses_cost: bool) -> list[str]:
    costly = {each.port.interface for each in neighbors if each.port.cost != 1 and not uses_cost}
    if not costly:
        return []
    return [
        f"{algorithm} ignores the cost of {', '.join(sorted(costly))}: use adaptive, or "
        "backup_interfaces, which works with every learner"
    ]


def diagnose_loss(neighbor: Neighbor) -> tuple[str, str]:
    """What the link loses, and the remedy."""
    gauge, ours = neighbor.gauge, neighbor.interface.mtu
    start = f"loses {max(neighbor.port.loss, 0.01):.0%} of its"
    if (limit := gauge.classifier.limit) and not 0 < gauge.their_mtu < ours:
        full = f"it may be full at {limit / 1e6:.3g} Mbit/s: if so, set that in [capacity]"
        return f"{start} packets under load", f"{full}; if not, check the line"
    if neighbor.port.loss == gauge.classifier.small.rate:
        return f"{start} packets", "check the line, and that its capacity is not overstated"
    if 0 < gauge.their_mtu < ours:
        cause = f"because the MTU is {ours} here and {gauge.their_mtu} at the far end"
        return f"{start} large packets, {cause}", "give both ends the same MTU"
    return f"{start} large packets", f"check that every device on the link passes the MTU of {ours}"
