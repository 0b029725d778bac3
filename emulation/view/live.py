"""All that the map shows of a lab and does to it, apart from HTTP."""

import functools
import math
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Self

from emulation.errors import InputError, LabError
from emulation.lab import Lab
from emulation.lab.history import Entry
from emulation.lab.plan import all_links
from emulation.paths import trace
from emulation.topology import demands
from emulation.topology.graph import layout
from emulation.topology.model import Demands
from emulation.traffic import UdpLoad
from emulation.view.reports import Reports
from emulation.view.sampler import Sampler

MAX_LOAD = 1.2
MAX_PATHS = 8
MAX_LOAD_CHANGES = 20
TRAFFIC_SECONDS = 24 * 3600.0


class LiveLab:
    """Watches from the start of its `with` block. `failure` says why, if `ended` gets set."""

    def __init__(self, lab: Lab) -> None:
        self.lab = lab
        self.network = _describe(lab)
        self.ended = threading.Event()
        self.failure: Exception | None = None
        self._sampler = Sampler(lab)
        self._reports = Reports(lab)
        self._load_changes: deque[Entry] = deque(maxlen=MAX_LOAD_CHANGES)
        self.last_asked = -math.inf
        self._traffic_lock = threading.Lock()
        self._traffic: UdpLoad | None = None
        self._load = 0.0
        self._threads = [
            threading.Thread(target=self._guarded, args=[work], daemon=True)
            for work in (self._sampler.run, self._reports.run)
        ]

    def __enter__(self) -> Self:
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.ended.set()
        self.set_traffic(0.0)
        for thread in self._threads:
            thread.join()

    def state(self, source: str | None, destination: str | None) -> dict[str, Any]:
        self.last_asked = time.monotonic()
        if self.failure:
            raise self.failure
        return {
            **self._sampler.snapshot(),
            **self._reports.snapshot(),
            "routes": self._routes(source, destination) if destination else None,
            "traffic": self._traffic_report(),
            "load_changes": list(self._load_changes.copy()),
        }

    def set_link(self, index: int, state: str) -> None:
        links = all_links(self.lab.topology)
        if not 0 <= index < len(links):
            raise InputError(f"there is no link {index}; the lab has {len(links)}")
        actions: dict[str, Callable[..., None]] = {
            "up": self.lab.link_up,
            "down": self.lab.link_down,
            "blackhole": self.lab.blackhole,
        }
        actions[state](links[index].a, links[index].b, link=index)
        self._sampler.notice_faults()

    def set_traffic(self, load: float) -> None:
        """Offer the lab's demand matrix, at this part of the most that any routing carries."""
        if not 0 <= load <= MAX_LOAD:
            raise InputError(f"the load must be from 0 to {MAX_LOAD:.0%}, not {load:.0%}")
        with self._traffic_lock:
            if load and self._traffic:
                self._traffic.set_demands(demands.scale(self._full_load, load))
            elif load:
                offered = demands.scale(self._full_load, load)
                self._traffic = UdpLoad(self.lab, offered, duration=TRAFFIC_SECONDS)
            elif self._traffic:
                self._traffic.close()
                self._traffic = None
            if load != self._load:
                text = f"traffic at {load:.0%}" if load else "traffic off"
                self._load_changes.append(Entry(time.time(), None, "traffic", "info", text))
            self._load = load

    @functools.cached_property
    def _full_load(self) -> Demands:
        from emulation.topology.optimum import optimum  # scipy is slow to import

        matrix = demands.matrix(self.lab.topology)
        if not matrix or not (factor := optimum(self.lab.topology, matrix)):
            raise LabError("no routing can carry the demands: some join routers with no path")
        return demands.scale(matrix, factor)

    def _traffic_report(self) -> dict[str, float]:
        report = {"load": self._load}
        if traffic := self._traffic:
            with suppress(LabError):  # it has just been turned off
                totals = traffic.between(traffic.now() - 3, traffic.now() - 1)
                report |= {"offered": totals.offered, "loss": totals.loss, "behind": totals.behind}
        return report

    def _routes(self, source: str | None, destination: str) -> dict[str, Any]:
        next_hops = functools.cache(self.lab.next_hops)  # one reading for arrows and paths
        traced: set[str] = set()

        def following(router: str, destination: str) -> dict[str, float]:
            traced.add(router)
            return next_hops(router, destination)

        found = trace(following, source, destination, MAX_PATHS) if source else None
        return {
            "source": source,
            "destination": destination,
            "next_hops": [
                {
                    "router": router,
                    "neighbour": neighbour,
                    "share": share,
                    "traced": not source or router in traced,
                }
                for router in (*self.lab.routers, *self.lab.hosts)
                for neighbour, share in next_hops(router, destination).items()
            ],
            "paths": found.paths if found else [],
            "unlisted": found.unlisted if found else 0.0,
        }

    def _guarded(self, work: Callable[[threading.Event], None]) -> None:
        try:
            work(self.ended)
        except Exception as failure:
            error = failure
            try:
                self.lab.running()
            except LabError as gone:  # the cause of whatever failed first
                error = gone
            self.failure = self.failure or error
            self.ended.set()


def _describe(lab: Lab) -> dict[str, Any]:
    topology, places = lab.topology, layout(lab.topology)
    return {
        "name": topology.name,
        "daemon": lab.daemon_name,
        "routers": [
            {
                "name": name,
                "label": topology.labels.get(name) or name,
                "address": lab.address(name),
                "x": places[name][0],
                "y": places[name][1],
            }
            for name in lab.routers
        ],
        "hosts": [
            {
                "name": host.name,
                "label": host.name,
                "address": lab.address(host.name),
                "router": host.router,
            }
            for host in topology.hosts
        ],
        "switches": [
            {
                "name": name,
                "label": topology.labels.get(name) or name,
                "x": places[name][0],
                "y": places[name][1],
            }
            for name in lab.switches
        ],
        "links": [{"a": link.a, "b": link.b} for link in all_links(topology)],
    }
