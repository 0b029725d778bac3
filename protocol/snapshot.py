"""What a router keeps across a restart.

What was learned is always worth keeping. For a planned restart the sessions are kept too: the
router asks its neighbours for patience, and its successor goes on with the same tokens, counters
and ranks. To the neighbours it was merely slow, so no route has to change.
"""

from typing import Annotated, Any

import msgspec

from protocol.neighbors.liveness import MAX_GRACE
from protocol.neighbors.neighbor import Neighbor
from protocol.neighbors.overtaking import Overtaking
from protocol.neighbors.window import Window
from protocol.node import Port
from protocol.router import Router
from protocol.routes import order
from protocol.routes.guard import Guard
from protocol.steering.steering import Saved
from protocol.wire.messages import Hello, Page, Route

PAUSE = 30.0  # seconds for which neighbours wait for the successor
NOTICE = 2.5  # seconds, at most, for which a router waits for its neighbours to hear of that
PAUSE_HELLOS = 3  # in case of loss

U16 = Annotated[int, msgspec.Meta(ge=0, lt=2**16)]
U32 = Annotated[int, msgspec.Meta(ge=0, lt=2**32)]
U64 = Annotated[int, msgspec.Meta(ge=0)]


class Learned(msgspec.Struct, array_like=True):
    destination: int
    router: int
    interface: str
    values: dict[str, float]


class SavedNeighbor(msgspec.Struct):
    router: U32
    interface: str
    address: str
    token: U64
    their_token: U64
    counter: U64
    highest: U64
    interval: float
    hold: float
    algorithm: str
    their_capacity: float
    unknown: dict[U32, U32]
    carrier_losses: int | None = None
    learned_capacity: float = 0.0
    their_reluctance: int = 0


class SavedGuard(msgspec.Struct):
    """Its tables are keyed by a neighbour's position in `Session.neighbors`."""

    destination: U32
    rank: U16
    floor: U16
    serial: U32
    heard: dict[int, Route]
    granted: dict[int, U32]
    hops: dict[int, float]
    waiting: list[int]
    frozen_for: float


class Session(msgspec.Struct):
    serial: U32
    neighbors: list[SavedNeighbor]
    guards: list[SavedGuard]
    pages: list[Page]
    barred_for: float = 0.0
    steering: Saved = msgspec.field(default_factory=Saved)


class Snapshot(msgspec.Struct):
    router_id: int
    algorithm: str
    learned: list[Learned]
    circuits: Any = None
    session: Session | None = None  # usable once only, or datagrams could be replayed
    drained: list[str] = []


def learned(router: Router) -> Snapshot:
    learning = router.learning
    rows = [
        Learned(destination, port.router, port.interface, values)
        for destination in router.destinations
        for port, values in (learning.call(learning.table, destination) or {}).items()
    ]
    drained = sorted(router.steering.last_resort.drained)
    circuits = router.circuits.snapshot()
    return Snapshot(router.id, router.learner.name, rows, circuits, drained=drained)


def announce_pause(router: Router) -> None:
    """Run on until `pause_is_known`, or for NOTICE seconds, and then `pause`.

    A neighbour that has died by then is missed. One that dies later has passed the news on to the
    routers behind it, which must outwait our old routes before they rise past it.
    """
    router.routes.announce_silence(PAUSE)


def pause_is_known(router: Router) -> bool:
    neighbors = router.neighbors.by_port.values()
    return not any(
        each.channel.owes(router.id) and each.liveness.hold < PAUSE for each in neighbors
    )


def pause(router: Router) -> Snapshot:
    """Feed the router nothing after this; one more `step` sends its last datagrams."""
    while router.routes.settle():
        pass
    neighbors = list(router.neighbors.by_port.values())
    milliseconds = round(PAUSE * 1000)
    for neighbor in neighbors * PAUSE_HELLOS:
        router.sender.send_now(neighbor, Hello(0, milliseconds, milliseconds))
    position = {neighbor.port: index for index, neighbor in enumerate(neighbors)}
    snapshot = learned(router)
    snapshot.session = Session(
        router.routes.serial,
        [_save_neighbor(neighbor) for neighbor in neighbors],
        [_save_guard(guard, position, router) for guard in router.routes.guards.values()],
        [page for pages in router.prefixes.pages.stored.values() for page in pages.values()],
        router.routes.barred_for(),
        router.steering.save(position),
    )
    router.paused = True
    return snapshot


def resume(router: Router, snapshot: Snapshot) -> None:
    """Continue a paused router's sessions. Call after `set_interfaces` and before `announce`."""
    session = snapshot.session
    if session is None or snapshot.router_id != router.id:
        return
    router.drain(snapshot.drained)
    ports = {}
    for index, saved in enumerate(session.neighbors):
        if neighbor := _resume_neighbor(router, saved):
            ports[index] = neighbor.port
    router.routes.serial = session.serial
    if session.barred_for:
        router.routes.bar(session.barred_for)
    for guard in session.guards:
        router.routes.guards[guard.destination] = _resume_guard(router, guard, ports)
        for neighbor in router.neighbors.by_port.values():
            neighbor.channel.mark_route(guard.destination, True)
    router.prefixes.pages.resume(session.pages)
    router.steering.resume(session.steering, ports)
    for neighbor in router.neighbors.by_port.values():
        neighbor.channel.mark_pages(router.prefixes.pages.all_keys())
    router.steering.last_resort.review_links()
    router.compare_learners()
    relearn(router, snapshot)
    router.routes.reconsider_all()
    router.circuits.resume(snapshot.circuits)


def relearn(router: Router, snapshot: Snapshot) -> None:
    """Hand the learner what it knew of the destinations and neighbours that are here now."""
    if snapshot.algorithm != router.learner.name:
        return
    ports = {(port.router, port.interface): port for port in router.ports}
    tables: dict[int, dict[Port, dict[str, float]]] = {}
    for row in snapshot.learned:
        port = ports.get((row.router, row.interface))
        if port and port in router.view.distances(row.destination):
            tables.setdefault(row.destination, {})[port] = row.values
    for destination, table in tables.items():
        router.learning.call(router.learner.restore, destination, table)
        router.view.reconsider(destination)


def _save_neighbor(neighbor: Neighbor) -> SavedNeighbor:
    port = neighbor.port
    return SavedNeighbor(
        port.router,
        port.interface,
        port.address,
        neighbor.token,
        neighbor.their_token,
        neighbor.counter,
        neighbor.window.highest,
        neighbor.liveness.interval,
        neighbor.liveness.hold,
        neighbor.algorithm,
        port.reverse_capacity,
        neighbor.channel.unknown,
        neighbor.interface.carrier_losses,
        port.capacity if port.capacity_source == "learned" else 0.0,
        neighbor.their_reluctance,
    )


def _resume_neighbor(router: Router, saved: SavedNeighbor) -> Neighbor | None:
    interface = router.neighbors.interfaces.get(saved.interface)
    if interface is None or not interface.source_for(saved.address):
        return None
    if saved.carrier_losses not in (None, interface.carrier_losses):
        return None  # the link went down meanwhile, so the neighbour has ended the session
    tokens = saved.token, saved.their_token
    neighbor = router.neighbors.add(interface, saved.address, saved.router, tokens)
    neighbor.counter = saved.counter
    neighbor.window, neighbor.overtaking = Window(saved.highest), Overtaking(saved.highest)
    neighbor.window.excuse()
    neighbor.algorithm, neighbor.port.reverse_capacity = saved.algorithm, saved.their_capacity
    neighbor.their_reluctance = saved.their_reluctance
    if saved.learned_capacity:
        neighbor.gauge.resume(router.now, saved.learned_capacity)
    neighbor.liveness.interval = saved.interval
    neighbor.liveness.hold = saved.hold + MAX_GRACE / 2  # it may have begun to restart too
    router.routes.on_hold(neighbor)
    neighbor.paused_until = router.now + PAUSE
    for destination, serial in saved.unknown.items():
        neighbor.channel.grant_unknown(destination, serial)
    return neighbor


def _save_guard(guard: Guard, position: dict[Port, int], router: Router) -> SavedGuard:
    return SavedGuard(
        guard.destination,
        guard.rank,
        guard.floor,
        guard.serial,
        {position[port]: route for port, route in guard.heard.items()},
        {position[port]: serial for port, serial in guard.granted.items()},
        {position[port]: share for port, share in guard.hops.items()},
        [position[port] for port in guard.waiting],
        router.routes.frozen_for(guard),
    )


def _resume_guard(router: Router, saved: SavedGuard, ports: dict[int, Port]) -> Guard:
    def by_port(table: dict[int, Any]) -> dict[Port, Any]:
        return {port: table[index] for index, port in ports.items() if index in table}

    guard = Guard(saved.destination, router.id)
    guard.local = saved.destination == router.id
    tables = by_port(saved.heard), by_port(saved.granted), by_port(saved.hops)
    waiting = {ports[index] for index in saved.waiting if index in ports}
    guard.resume(
        order.Saved(saved.rank, saved.floor, saved.serial, *tables, waiting, saved.frozen_for),
        router.now,
    )
    return guard
