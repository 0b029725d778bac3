"""The circuits that a scenario reserves, one for each of its streams at most."""

from emulation.lab import Lab
from emulation.scenario import schema
from emulation.scenario.model import Scenario
from emulation.scenario.streams import router_of
from routerd.circuits.client import CircuitClient, Refused
from routerd.errors import DaemonError


class Reservations:
    def __init__(self, scenario: Scenario, lab: Lab) -> None:
        self._streams = scenario.streams
        self._lab = lab
        self._names = {lab.router_id(name): name for name in lab.routers}
        self._ids: dict[str, int] = {}
        self._refusals: dict[str, str] = {}

    def reserve(self, event: schema.Reserve) -> str:
        """Returns the outcome in words. A refusal is an outcome like any other."""
        stream = self._streams[event.traffic]
        assert stream.pair is not None
        source, target = map(self._lab.address, stream.pair)
        self._refusals.pop(event.traffic, None)
        try:
            circuit = self._client(event.traffic).reserve(
                source,
                target,
                float(event.bandwidth),
                proto="udp",
                dport=stream.port,
                max_delay=None if event.max_delay is None else float(event.max_delay),
            )
        except Refused as refusal:
            router = self._names.get(refusal.router, refusal.router)
            self._refusals[event.traffic] = f"{refusal.reason} at {router}"
            return f"refused: {self._refusals[event.traffic]}"
        self._ids[event.traffic] = circuit.id
        return f"up: {self._route(circuit.path)}"

    def release(self, traffic: str) -> str:
        state, _ = self.state(traffic)
        self._refusals.pop(traffic, None)
        circuit_id = self._ids.pop(traffic, None)
        if circuit_id is None or state == "lost":
            return "there was none"
        self._client(traffic).release(circuit_id)
        return ""

    def state(self, traffic: str) -> tuple[str, str]:
        """The ingress's word for it, or "refused", "released" or "lost"; and the details."""
        if traffic in self._refusals:
            return "refused", self._refusals[traffic]
        if traffic not in self._ids:
            return "released", "by the scenario"
        try:
            circuits = self._client(traffic).circuits()
        except DaemonError:
            return "lost", "its ingress does not answer"
        for circuit in circuits:
            if circuit.id == self._ids[traffic]:
                return circuit.state, circuit.cause or self._route(circuit.path)
        return "lost", "its ingress no longer lists it"

    def _client(self, traffic: str) -> CircuitClient:
        pair = self._streams[traffic].pair
        assert pair is not None
        return CircuitClient(self._lab.control_socket(router_of(self._lab.topology, pair[0])))

    def _route(self, path: list[str]) -> str:
        return " > ".join(self._names.get(router, router) for router in path)
