"""What outlives a planned restart: established hops, the ingress's circuits, and learning."""

import math
from ipaddress import ip_address
from typing import Annotated, Any, Literal

import msgspec

from protocol.circuits.choosers.base import Chooser
from protocol.circuits.ingress import Ingress
from protocol.circuits.model import (
    MAX_HOPS,
    Circuit,
    Flow,
    Hop,
    State,
    check_bandwidth,
)
from protocol.circuits.settings import MAX_CIRCUITS
from protocol.circuits.signalling import LIFETIME
from protocol.node import Port

VERSION = 1

_U32 = Annotated[int, msgspec.Meta(ge=0, le=0xFFFFFFFF)]
_Seconds = Annotated[float, msgspec.Meta(ge=0, le=1e12)]
_Flow = tuple[str, str, int, int]
_Link = tuple[int, str] | None  # the neighbour and our interface


class SavedHop(msgspec.Struct):
    ingress: _U32
    serial: _U32
    circuit: _U32
    destination: _U32
    flow: _Flow
    bandwidth: int
    upstream: _Link
    downstream: _Link
    path: Annotated[tuple[_U32, ...], msgspec.Meta(max_length=MAX_HOPS + 1)]
    delay: _Seconds
    slot: Annotated[int, msgspec.Meta(ge=0, le=MAX_CIRCUITS)]


class SavedCircuit(msgspec.Struct):
    id: _U32
    flow: _Flow
    bandwidth: int
    max_delay: _Seconds | None
    lease_left: _Seconds | None
    age: _Seconds
    setup_time: _Seconds
    reroutes: int


class Saved(msgspec.Struct):
    version: Literal[1]
    method: str
    learned: Any
    last_id: _U32
    last_serial: _U32
    hops: Annotated[list[SavedHop], msgspec.Meta(max_length=MAX_CIRCUITS)]
    circuits: Annotated[list[SavedCircuit], msgspec.Meta(max_length=MAX_CIRCUITS)]


def save(ingress: Ingress, chooser: Chooser) -> Any:
    """Requests still under way are left out: their clients lose the connection."""
    now = ingress.node.now
    hops = [
        SavedHop(
            *divmod(hop.key, 1 << 32),
            hop.circuit,
            hop.destination,
            _save_flow(hop.flow),
            hop.bandwidth,
            _save_port(hop.upstream),
            _save_port(hop.downstream),
            hop.path,
            hop.delay,
            hop.slot,
        )
        for hop in ingress.signalling.ledger.hops.values()
        if hop.established
    ]
    circuits = [
        SavedCircuit(
            circuit.id,
            _save_flow(circuit.flow),
            circuit.bandwidth,
            _save_seconds(circuit.max_delay),
            _save_seconds(circuit.expires - now),
            now - circuit.requested,
            circuit.setup_time,
            circuit.reroutes,
        )
        for circuit in ingress.circuits.values()
        if circuit.state is not State.SIGNALLING
    ]
    ids = (ingress.last_id, ingress.last_serial)
    return msgspec.to_builtins(Saved(1, chooser.name, chooser.save(), *ids, hops, circuits))


def parse(data: Any) -> Saved:
    """Raises ValueError if the data is damaged or of a later version."""
    if isinstance(data, dict) and data.get("version", VERSION) != VERSION:
        raise ValueError(f"circuit state has version {data['version']!r}; we read {VERSION}")
    try:
        saved = msgspec.convert(data, Saved)
        hop_flows = [_load_flow(hop) for hop in saved.hops]
        circuit_flows = [_load_flow(circuit) for circuit in saved.circuits]
    except ValueError as error:
        raise ValueError(f"damaged circuit state: {error}") from None
    unique: list[list[Any]] = [
        hop_flows,
        circuit_flows,
        [(hop.ingress, hop.serial) for hop in saved.hops],
        [hop.slot for hop in saved.hops if hop.slot],
        [circuit.id for circuit in saved.circuits],
    ]
    if any(len(set(items)) < len(items) for items in unique) or any(
        bool(hop.slot) != bool(hop.downstream) for hop in saved.hops
    ):
        raise ValueError("damaged circuit state: its entries contradict each other")
    return saved


def resume(ingress: Ingress, saved: Saved) -> None:
    """Hops whose neighbours are gone are dropped, and circuits without a hop signalled anew."""
    node, signalling = ingress.node, ingress.signalling
    ports: dict[_Link, Port | None] = {(port.router, port.interface): port for port in node.ports}
    ports[None] = None
    own = {(circuit.id, circuit.flow) for circuit in saved.circuits}
    first_hops: dict[int, Hop] = {}
    for old in saved.hops:
        if old.upstream not in ports or old.downstream not in ports:
            continue
        if old.upstream is None and (old.ingress != node.id or (old.circuit, old.flow) not in own):
            continue
        hop = Hop(
            old.ingress << 32 | old.serial,
            old.circuit,
            old.destination,
            _load_flow(old),
            old.bandwidth,
            ports[old.upstream],
            ports[old.downstream],
            expires=node.now + LIFETIME,
            path=old.path,
            delay=old.delay,
            established=True,
        )
        signalling.keep(hop)
        if old.slot:
            signalling.ledger.book(hop, old.slot)
        if hop.upstream is None:
            first_hops[hop.circuit] = hop
    ingress.last_id, ingress.last_serial = saved.last_id, saved.last_serial
    for circuit in saved.circuits:
        ingress.adopt(_load_circuit(circuit, first_hops.get(circuit.id), node.now))
    if signalling.ledger.hops:
        signalling.refresh_at = node.now


def _load_circuit(old: SavedCircuit, hop: Hop | None, now: float) -> Circuit:
    circuit = Circuit(
        old.id,
        _load_flow(old),
        old.bandwidth,
        math.inf if old.max_delay is None else old.max_delay,
        requested=now - old.age,
        expires=math.inf if old.lease_left is None else now + old.lease_left,
        setup_time=old.setup_time,
        reroutes=old.reroutes,
    )
    if hop is None:
        circuit.state, circuit.due = State.REROUTING, now
    else:
        circuit.state, circuit.key = State.UP, hop.key
        circuit.path, circuit.delay = hop.path, hop.delay
    return circuit


def _save_flow(flow: Flow) -> _Flow:
    return str(flow.source), str(flow.target), flow.protocol, flow.port


def _load_flow(entry: SavedHop | SavedCircuit) -> Flow:
    source, target, protocol, port = entry.flow
    flow = Flow(ip_address(source), ip_address(target), protocol, port)
    flow.check()
    check_bandwidth(entry.bandwidth)
    return flow


def _save_port(port: Port | None) -> _Link:
    return None if port is None else (port.router, port.interface)


def _save_seconds(seconds: float) -> float | None:
    return max(0.0, seconds) if seconds < 1e12 else None
