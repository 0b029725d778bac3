"""The Prometheus metrics. They are read off the router at each scrape, so no series lingers."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from itertools import accumulate, islice
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector

from protocol.ids import dotted
from protocol.router import Router
from protocol.wire.codec import KIND_OF
from routerd import __version__
from routerd.control.show_data import large_flows
from routerd.history.absences import Absence
from routerd.history.health import KINDS, Problem
from routerd.host.forwarding import LATENCY_BOUNDS, Forwarding
from routerd.host.gateway.health import State

MAX_SERIES = 1000  # of each metric that is labelled by destination

_LINK_GAUGES = {
    "delay_seconds": ("delay", "One-way delay of the link, with empty queues."),
    "queue_delay_seconds": ("queue_delay", "Time that a data packet waits to enter the link."),
    "queue_packets": ("backlog", "Packets waiting to enter the link."),
    "loss_ratio": ("loss", "Share of packets that the link loses when it is not full."),
    "overload_ratio": ("overload", "Utilization while the link is overloaded, and otherwise 0."),
    "reluctance": ("last_resort", "0 normally, 1 if the link is backup-only, 16 if drained."),
    "utilization_ratio": ("utilisation", "Load offered to the link, over its capacity."),
}
# Present from the start, so that rate() sees the first event.
_LOSSES = dict.fromkeys(("link_down", "timeout", "one_way", "stopped", "restarted"), 0)
_DROPS = dict.fromkeys(("malformed", "nonsense", "unauthenticated", "bad_key", "replay"), 0)

Series = Iterable[tuple[tuple[str, ...], float]]


def collect(router: Router, forwarding: Forwarding) -> Iterator[Metric]:
    counters = router.context.counters
    identity = dotted(router.id), router.learner.name, __version__
    yield _gauge("info", "Identity.", "router_id algorithm version", [(identity, 1)])
    for name, text, value in (
        ("neighbors", "Live neighbours.", len(router.ports)),
        ("destinations", "Reachable routers and shared prefixes.", len(router.destinations)),
        ("prefixes", "Prefixes with a route.", len(router.prefixes.chosen)),
        ("held_flows", "Flows that a policy rule holds to a next hop.", len(router.pins.installed)),
    ):
        yield GaugeMetricFamily(f"routerd_{name}", text, value)
    for name, (field, text) in _LINK_GAUGES.items():
        links = [((p.interface, dotted(p.router)), getattr(p, field)) for p in router.ports]
        yield _gauge(f"link_{name}", text, "interface neighbor", links)
    links = [((p.interface, dotted(p.router)), p.capacity / 8) for p in router.ports]
    yield _gauge("link_capacity_bytes_per_second", "Capacity.", "interface neighbor", links)
    sources = [((p.interface, dotted(p.router), p.capacity_source), 1) for p in router.ports]
    yield _gauge(
        "link_capacity_info", "The capacity's source.", "interface neighbor source", sources
    )
    for name, text, value in (
        ("control_sent_bytes", "UDP payload sent.", counters.sent_bytes),
        ("control_received_bytes", "UDP payload received.", counters.received_bytes),
        ("kernel_writes", "Route and nexthop changes sent to the kernel.", forwarding.fib.writes),
        ("kernel_write_errors", "Changes that the kernel refused.", forwarding.fib.errors),
        ("reroutes", "Changes of a destination's set of next hops.", counters.reroutes),
        ("flow_moves", "Changes of a large flow's next hop.", router.learner.flow_moves),
        ("late_timers", "Timers that ran over 10 ms late.", counters.late_timers),
    ):
        yield CounterMetricFamily(f"routerd_{name}", text, value)
    for way, counts in (("sent", counters.sent), ("received", counters.received)):
        by_name = {KIND_OF[kind].name: count for kind, count in counts.items()}
        yield _counter(f"messages_{way}", f"Protocol messages {way}.", "type", by_name)
    yield _counter(
        "neighbor_losses", "Neighbours lost.", "reason", _LOSSES | counters.neighbor_losses
    )
    yield _counter(
        "dropped", "Datagrams and messages dropped.", "reason", _DROPS | counters.dropped
    )
    bounds = [*map(str, LATENCY_BOUNDS), "+Inf"]
    yield HistogramMetricFamily(
        "routerd_kernel_write_duration_seconds",
        "Time for the kernel to take one write or batch.",
        list(zip(bounds, accumulate(forwarding.latency_counts), strict=True)),
        forwarding.latency_sum,
    )
    labels = "destination neighbor interface"
    yield _gauge("next_hop_weight_ratio", "Share of a next hop.", labels, _weights(router))
    flows = Counter(
        (dotted(destination), dotted(port.router), port.interface)
        for destination, port, _, _ in large_flows(router)
    )
    yield _gauge("next_hop_large_flows", "Large flows on a next hop.", labels, flows.items())
    yield _gauge("learner_value", "The learner's table.", f"{labels} name", _values(router))
    overruled = [((dotted(d),), router.routes.overruled(d)) for d in sorted(router.destinations)]
    text = "Share of traffic that the loop guard keeps off the learner's choice of next hops."
    yield _gauge("learner_overruled_ratio", text, "destination", overruled)


def checks(shown: Iterable[Mapping[str, Any]]) -> Iterator[Metric]:
    """From `routerd show checks`. A check's number tells apart those of one prefix."""
    names = "check prefix interface"
    rows = [((str(n), row["prefix"], row["interface"] or ""), row) for n, row in enumerate(shown)]
    states = [((*key, each), row["state"] == each) for key, row in rows for each in State]
    yield _gauge("check_state", "1 for the state that a check is in.", f"{names} state", states)
    announced = [(key, row["announced"]) for key, row in rows]
    yield _gauge("check_announced", "1 while the checked prefix is announced.", names, announced)
    text = "Times that a check began to fail."
    failures = CounterMetricFamily("routerd_check_failures", text, labels=names.split())
    for key, row in rows:
        failures.add_metric(key, row["failures"])
    yield failures


def health(router: Router, absent: list[Absence], problems: list[Problem]) -> Iterator[Metric]:
    """The first three carry the names, for joins, so that other series keep their labels."""

    def who(other: int, name: str | None) -> tuple[str, str]:
        return dotted(other), name or dotted(other)

    name_of = router.prefixes.pages.name
    own = [(who(router.id, router.settings.name), 1)]
    yield _gauge("name_info", "This router's name.", "router_id name", own)
    lost = [each for each in absent if each.is_fault]
    links = {(it.interface, *who(it.router, it.name)): 0 for it in lost if it.interface}
    links |= {(p.interface, *who(p.router, name_of(p.router))): 1 for p in router.ports}
    text = "1 for a live neighbour, and 0 for a lost one."
    yield _gauge("link_up", text, "interface neighbor neighbor_name", links.items())
    routers = {who(it.router, it.name): 0 for it in lost if not it.interface}
    routers |= {who(each, name_of(each)): 1 for each in sorted(router.destinations)}
    text = "1 for a reachable destination, and 0 for a lost router."
    yield _gauge("destination_up", text, "destination destination_name", routers.items())
    counts = [((kind,), sum(each.kind == kind for each in problems)) for kind in KINDS]
    yield _gauge("problems", "What `routerd health` finds wrong.", "kind", counts)


def to_text(families: list[Metric]) -> bytes:
    class Collected(Collector):
        def collect(self) -> list[Metric]:
            return families

    registry = CollectorRegistry()
    registry.register(Collected())
    ProcessCollector(registry=registry)
    return generate_latest(registry)


def _weights(router: Router) -> Series:
    for destination in sorted(router.destinations):
        for port, share in router.installed(destination).items():
            yield (dotted(destination), dotted(port.router), port.interface), share


def _values(router: Router) -> Series:
    learning = router.learning
    for destination in sorted(router.destinations):
        for port, values in (learning.call(learning.table, destination) or {}).items():
            labels = dotted(destination), dotted(port.router), port.interface
            yield from (((*labels, name), value) for name, value in values.items())


def _gauge(name: str, text: str, labels: str, series: Series) -> Metric:
    family = GaugeMetricFamily(f"routerd_{name}", text, labels=labels.split())
    for values, number in islice(series, None if name.startswith("link_") else MAX_SERIES):
        family.add_metric(values, number)
    return family


def _counter(name: str, text: str, label: str, counts: Mapping[str, Any]) -> Metric:
    family = CounterMetricFamily(f"routerd_{name}", text, labels=[label])
    for value, count in counts.items():
        family.add_metric([value], count)
    return family
