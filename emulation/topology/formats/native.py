"""Our own TOML format, read and written. Its rates are taken as they stand, never scaled."""

from typing import Annotated, Any

import tomli_w
from msgspec import Meta, Struct

from emulation.errors import InputError
from emulation.topology.draft import Draft, Edge, Node
from emulation.topology.formats.values import number
from emulation.topology.model import (
    DEFAULT_RATE,
    MAX_QUEUE,
    MIN_RATE,
    Host,
    Link,
    Topology,
    usual_queue,
)
from emulation.topology.names import NAME_RULE, quote, safe_name
from emulation.topology.percent import LossRate
from protocol.units import Duration, Rate
from routerd.config.toml_files import MAX_TOML_BYTES, check_version, convert, parse_toml, suggest

VERSION = 1

_Queue = Annotated[int, Meta(ge=1, le=MAX_QUEUE)]
_KIND = ("hidden", "unshaped", "offloads")


class _Router(Struct, forbid_unknown_fields=True):
    name: str
    label: str = ""
    position: tuple[float, float] | None = None


class _Link(Struct, forbid_unknown_fields=True):
    a: str
    b: str
    rate: Rate | None = None
    delay: Duration | None = None
    queue: _Queue | None = None
    km: Annotated[float, Meta(ge=0, le=1e9)] | None = None
    loss: LossRate | None = None
    hidden: bool | None = None
    unshaped: bool | None = None
    offloads: bool | None = None


class _Host(Struct, forbid_unknown_fields=True):
    name: str
    router: str
    rate: Rate | None = None
    delay: Duration = Duration(0)
    loss: LossRate = LossRate(0)
    queue: _Queue | None = None
    address: str | None = None
    offloads: bool | None = None


class _Demand(Struct, forbid_unknown_fields=True):
    source: str
    target: str
    size: float


class _File(Struct, forbid_unknown_fields=True):
    version: int = VERSION
    name: str = ""
    rate: Rate = Rate(DEFAULT_RATE)
    delay: Duration = Duration(0)
    queue: _Queue | None = None
    loss: LossRate = LossRate(0)
    hidden: bool = False
    unshaped: bool = False
    offloads: bool = False
    routers: tuple[str | _Router, ...] = ()
    switches: tuple[str | _Router, ...] = ()
    links: tuple[tuple[str, str] | _Link, ...] = ()
    hosts: tuple[_Host, ...] = ()
    demands: tuple[_Demand, ...] = ()


def read(text: str, draft: Draft) -> None:
    if len(text) > MAX_TOML_BYTES:
        raise InputError(f"larger than the limit of {MAX_TOML_BYTES // 1024} KiB for TOML")
    document = parse_toml(text)
    check_version(document, VERSION)
    file = convert(document, _File, "")
    draft.name = file.name or draft.name
    draft.scales_speeds = False
    links = [link if isinstance(link, _Link) else _Link(*link) for link in file.links]
    linked = dict.fromkeys(end for link in links for end in (link.a, link.b))
    switches = [_as_table(entry) for entry in file.switches]
    for switch in switches:
        linked.pop(switch.name, None)
    for entry in file.routers or linked:
        _add_node(_as_table(entry), draft, "router")
    for switch in switches:
        _add_node(switch, draft, "switch")
    for place, link in enumerate(links):
        for end in (link.a, link.b):
            if end not in draft.nodes:
                hint = suggest(end, list(draft.nodes)[:50])
                raise InputError(f"links[{place}]: unknown router {quote(end)}{hint}")
        rate = file.rate if link.rate is None else link.rate
        if rate < MIN_RATE:
            raise InputError(f"links[{place}]: expected a rate of at least {Rate(MIN_RATE)}")
        delay = file.delay if link.delay is None else link.delay
        loss = file.loss if link.loss is None else link.loss
        kind = {key: _own_or_default(link, file, key) for key in _KIND}
        queue = link.queue or file.queue
        draft.add_edge(Edge(link.a, link.b, rate, delay, queue, link.km, loss=loss, **kind))
    for place, host in enumerate(file.hosts):
        if host.rate is not None and host.rate < MIN_RATE:
            raise InputError(f"hosts[{place}]: expected a rate of at least {Rate(MIN_RATE)}")
        access = host.rate and float(host.rate), float(host.delay), float(host.loss)
        queue = host.queue or usual_queue(host.rate or 0)
        offloads = _own_or_default(host, file, "offloads")
        draft.add_host(Host(host.name, host.router, *access, queue, host.address, offloads))
    for demand in file.demands:
        draft.add_demand(demand.source, demand.target, demand.size)


def _own_or_default(entry: _Link | _Host, file: _File, key: str) -> bool:
    return bool(getattr(file if getattr(entry, key) is None else entry, key))


def _as_table(entry: str | _Router) -> _Router:
    return entry if isinstance(entry, _Router) else _Router(entry)


def _add_node(router: _Router, draft: Draft, kind: str) -> None:
    if not router.name or safe_name(router.name) != router.name:
        raise InputError(
            f"the {kind} name {quote(router.name)} must be {NAME_RULE}; free text goes in its label"
        )
    position = router.position and (number(router.position[0]), number(router.position[1]))
    draft.add_node(
        router.name, Node(router.label, position, name=router.name, is_switch=kind == "switch")
    )


def write(topology: Topology) -> str:
    document = {
        "version": VERSION,
        "name": topology.name,
        "routers": [_router_table(topology, name) for name in topology.routers],
        "links": [_link_table(link) for link in topology.links],
    }
    if topology.switches:
        document["switches"] = [_router_table(topology, name) for name in topology.switches]
    if topology.hosts:
        document["hosts"] = [_host_table(host) for host in topology.hosts]
    if topology.demands:
        document["demands"] = [
            {"source": a, "target": b, "size": size} for (a, b), size in topology.demands.items()
        ]
    return tomli_w.dumps(document)


def _router_table(topology: Topology, name: str) -> dict[str, Any]:
    return _given(name=name, label=topology.labels.get(name), position=topology.positions.get(name))


def _link_table(link: Link) -> dict[str, Any]:
    rate = str(Rate(link.rate)) if link.rate != DEFAULT_RATE else None
    ends = {"a": link.a, "b": link.b}
    kind = {key: getattr(link, key) or None for key in _KIND}
    return _given(**ends, rate=rate, **_quality(link), km=link.length, **kind)


def _host_table(host: Host) -> dict[str, Any]:
    rate = host.rate and str(Rate(host.rate))
    table = _given(name=host.name, router=host.router, rate=rate, **_quality(host))
    return table | _given(address=host.address, offloads=host.offloads or None)


def _quality(link: Link | Host) -> dict[str, Any]:
    return {
        "delay": str(Duration(link.delay)) if link.delay >= 1e-9 else None,
        "queue": link.queue if link.queue != usual_queue(link.rate or 0) else None,
        "loss": str(LossRate(link.loss)) if link.loss else None,
    }


def _given(**table: object) -> dict[str, Any]:
    return {key: value for key, value in table.items() if value is not None}
