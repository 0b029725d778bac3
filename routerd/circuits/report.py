"""Circuits as data for `routerd show circuits` and for Prometheus."""

import math
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator
from itertools import accumulate
from typing import Any

from protocol.circuits.choosers.base import Path
from protocol.circuits.manager import Circuits
from protocol.circuits.model import (
    PROTOCOL_NAMES,
    Circuit,
    Failure,
    Flow,
    Hop,
    Reason,
    State,
    ingress_of,
)
from protocol.ids import dotted
from protocol.node import Port
from routerd.names import Names

SETUP_BUCKETS = (0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 2.0, 5.0, math.inf)

_LIVE = (State.SIGNALLING, State.UP, State.REROUTING, State.DOWN)
_USUAL_REFUSALS = (Reason.BANDWIDTH, Reason.DELAY, Reason.NO_ROUTE, Reason.LIMIT)


class Statistics:
    """What only the daemon can count."""

    def __init__(self) -> None:
        self.kernel_errors = 0
        self.setups = [0] * len(SETUP_BUCKETS)
        self.setup_seconds = 0.0

    def observe_setup(self, seconds: float) -> None:
        self.setups[bisect_left(SETUP_BUCKETS, seconds)] += 1
        self.setup_seconds += seconds


def show(circuits: Circuits, names: Names) -> dict[str, Any]:
    settings, hops = circuits.settings, circuits.ledger.hops.values()
    return {
        "method": settings.method,
        "share": settings.share,
        "limit": settings.limit,
        "circuits": [
            *(
                own_circuit(circuits, circuit, names)
                for circuit in circuits.ingress.circuits.values()
            ),
            *(_passing_circuit(hop, names) for hop in hops if hop.upstream is not None),
        ],
        "links": _links(circuits),
        "learned": [
            {
                "destination": dotted(row.destination),
                **_option(row.option),
                "values": {**row.values},
            }
            for row in circuits.chooser.table()
        ],
    }


def own_circuit(circuits: Circuits, circuit: Circuit, names: Names) -> dict[str, Any]:
    hop = circuits.ledger.hops.get(circuit.key or 0)
    failure, up = circuit.failure, circuit.state is State.UP
    return {
        "id": circuit.id,
        "role": "ingress",
        "ingress": dotted(circuits.node.id),
        "state": str(circuit.state),
        **_flow(circuit.flow),
        "bandwidth": circuit.bandwidth,
        "max_delay": _finite(circuit.max_delay),
        "delay": circuit.delay if up else None,
        "path": [dotted(router) for router in circuit.path],
        "path_names": [names.short(router) for router in circuit.path],
        "interface": hop.downstream.interface if up and hop and hop.downstream else None,
        "reason": failure.reason.label if failure else None,
        "cause": failure_text(failure, names) if failure else None,
        "setup_time": circuit.setup_time,
        "reroutes": circuit.reroutes,
        "lease": _finite(max(0.0, circuit.expires - circuits.node.now)),
    }


def refusal(failure: Failure, names: Names) -> dict[str, Any]:
    return {
        "state": str(State.REFUSED),
        "reason": failure.reason.label,
        "router": dotted(failure.router),
        "cause": failure_text(failure, names),
    }


def failure_text(failure: Failure | None, names: Names) -> str:
    name = failure and names.of(failure.router)
    return f"{failure} ({name})" if name else str(failure)


def metrics(circuits: Circuits, statistics: Statistics) -> Iterator[Any]:
    from prometheus_client.core import (
        CounterMetricFamily,
        GaugeMetricFamily,
        HistogramMetricFamily,
    )

    def family(kind: Any, name: str, text: str, labels: str, values: dict[Any, Any]) -> Any:
        made = kind(f"routerd_{name}", text, labels=labels.split())
        for key, value in values.items():
            made.add_metric(key.split() if " " in labels or not labels else [key], value)
        return made

    ingress, links = circuits.ingress, _links(circuits)
    counts = Counter({f"ingress {state}": 0 for state in _LIVE} | {"transit up": 0, "egress up": 0})
    counts.update(f"ingress {circuit.state}" for circuit in ingress.circuits.values())
    hops = circuits.ledger.hops.values()
    counts.update(f"{_role(hop)} up" for hop in hops if hop.upstream and hop.established)
    yield family(GaugeMetricFamily, "circuits", "Circuits in this router.", "role state", counts)
    for name, text in (("reserved", "Booked by circuits."), ("reservable", "Open to circuits.")):
        rates = {link["interface"]: link[name] / 8 for link in links}
        yield family(
            GaugeMetricFamily, f"circuit_{name}_bytes_per_second", text, "interface", rates
        )
    results = {"accepted": ingress.accepted, "refused": ingress.refused.total()}
    refusals, rejections = _by_reason(ingress.refused), _by_reason(circuits.signalling.rejections)
    for name, text, label, values in (
        ("requests", "Requests made at this router.", "result", results),
        ("refusals", "Requests made at this router and refused.", "reason", refusals),
        ("rejections", "Set-up attempts that this router rejected.", "reason", rejections),
        ("reroutes", "Circuits from here that got a new path.", "", {"": ingress.rerouted}),
        ("kernel_errors", "Circuits that the kernel refused.", "", {"": statistics.kernel_errors}),
        ("nonsense", "Invalid requests from neighbours.", "", {"": circuits.nonsense}),
    ):
        yield family(CounterMetricFamily, f"circuit_{name}", text, label, values)
    bounds = [str(bound) if bound < math.inf else "+Inf" for bound in SETUP_BUCKETS]
    yield HistogramMetricFamily(
        "routerd_circuit_setup_seconds",
        "From a request to its acceptance.",
        buckets=list(zip(bounds, accumulate(statistics.setups), strict=True)),
        sum_value=statistics.setup_seconds,
    )


def _passing_circuit(hop: Hop, names: Names) -> dict[str, Any]:
    return {
        "id": hop.circuit,
        "role": _role(hop),
        "ingress": dotted(ingress_of(hop.key)),
        "state": str(State.UP if hop.established else State.SIGNALLING),
        **_flow(hop.flow),
        "bandwidth": hop.bandwidth,
        "path": [dotted(router) for router in hop.path],
        "path_names": [names.short(router) for router in hop.path],
        "interface": hop.downstream.interface if hop.downstream else None,
        **dict.fromkeys(["max_delay", "delay", "reason", "cause"]),
        **dict.fromkeys(["setup_time", "reroutes", "lease"]),
    }


def _links(circuits: Circuits) -> list[dict[str, Any]]:
    ledger = circuits.ledger
    ports = {port.interface: ledger.widest(port) for port in circuits.node.ports}
    return [
        {
            "interface": name,
            "reservable": ledger.reservable(ports[name]),
            "reserved": ledger.reserved[name],
            "circuits": ledger.counts[name],
            "capacity_source": ports[name].capacity_source,
            "price": ledger.price(ports[name], ledger.reservable(ports[name]) / 10),
        }
        for name in sorted(ports)
    ]


def _by_reason(counts: Counter[Reason]) -> dict[str, int]:
    return {reason.label: counts[reason] for reason in sorted({*_USUAL_REFUSALS, *counts})}


def _option(option: Port | Path) -> dict[str, Any]:
    if isinstance(option, Port):
        return {"interface": option.interface, "path": [dotted(option.router)]}
    return {"interface": None, "path": [dotted(router & 0xFFFFFFFF) for router in option[1:]]}


def _flow(flow: Flow) -> dict[str, Any]:
    return {
        "src": str(flow.source),
        "dst": str(flow.target),
        "proto": PROTOCOL_NAMES.get(flow.protocol),
        "dport": flow.port or None,
    }


def _role(hop: Hop) -> str:
    return "transit" if hop.downstream else "egress"


def _finite(seconds: float) -> float | None:
    return seconds if seconds < math.inf else None
