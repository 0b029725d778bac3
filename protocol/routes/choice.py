"""Which of the next hops that the order permits are taken."""

from protocol.node import Port
from protocol.routes import dominators
from protocol.routes.guard import Guard
from protocol.wire.messages import INFINITY, INSISTS

# Per cent by which a share must be the larger to displace another. A claim is renewed when it is
# that far out, so two routers can never both believe that theirs is the smaller.
MARGIN = 5


def next_hops(guard: Guard) -> dict[Port, float]:
    """The safe part of the wish, or else the present hops, or else the best neighbour below."""
    hops = {port: weight for port, weight in guard.wish.items() if _is_usable(guard, port)}
    if hops:
        if guard.notes:
            for port in sorted(hops, key=hops.__getitem__):
                if len(hops) > 1 and gives_way(guard, port):
                    del hops[port]
        return hops
    hops = {port: weight for port, weight in guard.hops.items() if _is_usable(guard, port)}
    if hops and not any(port.last_resort for port in hops):
        return hops
    best = _best(guard, [port for port in guard.distances if _is_usable(guard, port)])
    return {best: 1.0} if best else {}


def backup(guard: Guard) -> Port | None:
    """A safe hop on another interface, if all of ours share one."""
    interfaces = {port.interface for port in guard.hops}
    if len(interfaces) != 1:
        return None
    spare = [p for p in guard.distances if p.interface not in interfaces and guard.is_below(p)]
    return _best(guard, spare)


def _is_usable(guard: Guard, port: Port) -> bool:
    """A present hop stays safe while it asks to rise, for as long as we withhold the grant."""
    if port not in guard.distances:
        return False
    if guard.floor == INFINITY and guard.has_hops and port not in guard.hops:
        # While our old hops lead to the break, a new one must lead round it.
        broken_at = dominators.broken_at(guard)
        return guard.is_below(port) and not dominators.depends_on(guard, port, broken_at)
    return guard.is_below(port) or (port in guard.hops and not guard.is_stranded(port))


def gives_way(guard: Guard, port: Port) -> bool:
    """Whether our share there is in a cycle of wishes with a larger one."""
    note = guard.notes.get(port)
    if note is None:
        return False
    is_pushed = bool(note.flags & INSISTS) and not guard.is_below(port)
    return is_outclaimed(guard, port) or (is_pushed and note.push > guard.percent(port) + MARGIN)


def is_outclaimed(guard: Guard, port: Port) -> bool:
    """Whether that neighbour wishes to send us a larger share than we wish to send it."""
    note = guard.notes.get(port)
    return note is not None and note.claim > guard.percent(port) + MARGIN


def _best(guard: Guard, ports: list[Port]) -> Port | None:
    def rating(port: Port) -> tuple[int, float, float]:
        return port.last_resort, -guard.wish.get(port, 0.0), guard.distances[port] + port.cost

    return min(ports, key=rating, default=None)
