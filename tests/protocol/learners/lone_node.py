"""A learner on a router whose surroundings the test sets by hand."""

from math import inf
from random import Random

from protocol import learners
from protocol.learners import Port
from routerd.config.toml_files import convert

US, FAR, OTHER = 1, 50, 60
Q_FAMILY = ["q-routing", "full-echo", "cq", "drq", "cdrq", "td", "drtd"]
PAPER_LEARNERS = [*Q_FAMILY, "ants-regular", "ants-uniform", "ants-model"]


class LoneNode:
    """Neighbours 2, 3, ... are a second away. FAR and OTHER are two hops by any of them."""

    is_starved = False

    def __init__(self, algorithm, neighbours=2, **params):
        self.id, self.now, self.rng = US, 0.0, Random(1)
        self.ports = [Port(2 + n, f"eth{n}", capacity=inf, delay=1.0) for n in range(neighbours)]
        self.hops = {far: dict.fromkeys(self.ports, 2) for far in (FAR, OTHER)}
        self.admitted = {}
        self.sent, self.reconsidered = [], []
        kind = learners.find(algorithm)
        self.learner = kind(self, convert(params, kind.Params, algorithm))
        for destination in self.hops:
            self.learner.weights(destination)

    @property
    def destinations(self):
        return self.hops.keys()

    def is_local(self, destination):
        return destination == US

    def distances(self, destination):
        return self.hops.get(destination, {})

    def installed(self, destination):
        return self.admitted.get(destination) or self.learner.weights(destination)

    def users(self, destination):
        return ()

    def send(self, port, message, *, urgent=False, probe=False):
        self.sent.append((port, message))

    def sample(self, ports):
        return {port: {} for port in ports}

    def reconsider(self, destination):
        self.reconsidered.append(destination)

    def column(self, name, destination=FAR):
        return [values[name] for values in self.learner.table(destination).values()]

    def set_column(self, destination=FAR, **columns):
        rows = zip(*columns.values(), strict=True)
        table = [dict(zip(columns, row, strict=True)) for row in rows]
        self.learner.restore(destination, dict(zip(self.ports, table, strict=True)))

    def take(self):
        """What was sent, with each message's type, which equality of tuples would overlook."""
        sent, self.sent = self.sent, []
        return [(port, type(message), *message) for port, message in sent]

    def tick(self, seconds=0.2):
        self.now += seconds
        self.learner.on_tick()

    def lose(self, port):
        self.ports.remove(port)
        for distances in self.hops.values():
            distances.pop(port, None)
        self.learner.on_port_down(port)
