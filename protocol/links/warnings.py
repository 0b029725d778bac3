"""What an operator should know of the links."""

from collections.abc import Iterable

from protocol.ids import dotted
from protocol.node import Port

NOTABLE_LOSS = 0.01


def link_warnings(ports: Iterable[Port], algorithm: str, uses_cost: bool) -> list[str]:
    warnings, costly = [], set()
    for port in ports:
        if port.cost != 1 and not uses_cost:
            costly.add(port.interface)
        if port.loss >= NOTABLE_LOSS:
            warnings.append(
                f"the link to {dotted(port.router)} on {port.interface} loses {port.loss:.0%} of "
                "its packets: check the line, the MTU at both ends, and that its capacity is not "
                "overstated"
            )
    if costly:
        warnings.append(
            f"{algorithm} ignores the cost of {', '.join(sorted(costly))}: use adaptive, or "
            "backup_interfaces, which works with every learner"
        )
    return warnings
