"""Telling a way round a break from a way into it, before news of the break has spread.

A router's dominators are the routers that all its permitted paths pass. It announces them with its
route, and a router under repair announces where the break is. A neighbour that the router at the
break dominates is no way out, however sound its route still looks. Following such leads would
start the repair over again and again.

They only guide the choice. If they are missing or stale, a repair is slower but no less safe.
"""

from protocol.node import Port
from protocol.routes.guard import Guard
from protocol.wire.messages import MAX_DOMINATORS


def find(guard: Guard) -> tuple[int, ...]:
    """Those nearest the destination come first, since most routers depend on them."""
    common: tuple[int, ...] | None = None
    for port in guard.distances:
        if port in guard.hops or guard.is_below(port):
            passed = (*_of(guard, port), port.router) if guard.heard[port].rank else ()
            common = passed if common is None else tuple(r for r in common if r in passed)
    return (common or ())[:MAX_DOMINATORS]


def broken_at(guard: Guard) -> int:
    """The router that has lost its next hops, for a guard under repair; 0 if unknown."""
    if not guard.has_hops:
        return guard.router
    notes = (guard.notes.get(port) for port in guard.hops if guard.is_stranded(port))
    return next((note.origin for note in notes if note and note.origin), 0)


def depends_on(guard: Guard, port: Port, router: int) -> bool:
    return router in _of(guard, port)


def _of(guard: Guard, port: Port) -> tuple[int, ...]:
    note = guard.notes.get(port)
    return note.dominators[:MAX_DOMINATORS] if note else ()
