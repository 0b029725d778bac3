"""The rank that a router asks for when it has no next hop with a way on.

It rises just above a neighbour with a way of its own. If it has none, it pushes up the routers
behind it, which do the same: first only the nearest ones, and then all, by withdrawing the route.
Meanwhile those keep their hops, so their packets gather at the break, where the kernel holds them.
"""

from protocol.node import Port
from protocol.routes import dominators
from protocol.routes.guard import GAP, Guard, Repair
from protocol.wire.messages import INFINITY, SPLITS, USES_YOU

REACH = 2 * GAP + GAP // 2  # past two layers of routers, with room for their own repairs
MAX_TRIES = 3  # a neighbour whose way leads back through us rises too, and this must end


def repair_rank(guard: Guard) -> int:
    repair = guard.repair = guard.repair or Repair(min(guard.floor + REACH, INFINITY))
    if searching := {port: share for port, share in guard.hops.items() if port in guard.distances}:
        guard.admit(searching)
        limit = min(guard.rank_over(searching), INFINITY)
    elif guard.has_hops or not guard.distances or guard.floor >= repair.reach:
        # Keeping the old hops withholds our grants until all who depend on us have heard.
        # So nobody picks a route that leads back to the break, and nothing counts upward.
        limit = INFINITY
    else:
        limit = repair.reach
    broken_at = dominators.broken_at(guard)
    exits = [port for port in guard.distances if _avoids(guard, port, broken_at)]
    target = min((guard.heard[port].rank + 1 for port in exits), default=INFINITY)
    if target >= limit:
        return limit
    repair.tries += target > repair.target
    repair.target = target
    return target if repair.tries <= MAX_TRIES else limit


def likely_exits(guard: Guard) -> list[Port]:
    """The neighbours on other links than our hops, in the order in which a repair may take them."""

    def rating(port: Port) -> tuple[bool, int]:
        return not _avoids(guard, port, guard.router), guard.heard[port].rank

    interfaces = {port.interface for port in guard.hops}
    return sorted(
        (port for port in guard.distances if port.interface not in interfaces), key=rating
    )


def _avoids(guard: Guard, port: Port, broken_at: int) -> bool:
    """Whether that neighbour has a way of its own, as far as we know."""
    if guard.is_stranded(port) or dominators.depends_on(guard, port, broken_at):
        return False
    flags = guard.heard[port].flags
    return not flags & USES_YOU or bool(flags & SPLITS)
