"""Single runs under the model of the TD-Routing paper.

Packets start by a random first hop. Links have fixed costs, and queues do not count. The paper
gives no initial Q; ours is the cost of the link. CDRQ's learning rate reaches 1, so its estimates
of equal paths tie at once, while TD closes only a fixed part of the gap each time.
"""

import math
from array import array
from dataclasses import dataclass
from typing import Any

from emulation.reproduce.ideal import IdealNetwork
from emulation.reproduce.papers.td_routing.networks import network
from emulation.reproduce.queueing import Queues

LOAD = 3
AGREEMENT = 0.95
MAX_STEPS = 20000
CHECK_GROWTH = 0.05  # policies are compared each time the step count has grown by this much

CDRQ = "CDRQ"
VARIANTS: dict[str, tuple[str, dict[str, Any]]] = {CDRQ: ("cdrq", {"time_step": "1s"})} | {
    f"{name.upper()}{generations}": (name, {"generations": generations, "batch": False})
    for name in ("td", "drtd")
    for generations in (2, 3, 4)
}

# When a next hop agrees with Dijkstra. The paper breaks ties by the lowest number, so it matters
# at what precision two estimates count as a tie, and the paper does not give its own.
FLOAT32, FLOAT64, ANY = "32-bit floats", "64-bit floats", "any shortest path"
TESTS = (FLOAT32, FLOAT64, ANY)


@dataclass
class Convergence:
    steps: dict[str, float]  # until 95% of next hops agree, for each of `TESTS`
    updates_a_hop: float  # messages for each hop of a data packet, without our requests
    errors: list[tuple[float, float]]  # step, and the mean squared error of the estimates

    def error_at(self, step: float) -> float:
        """At the last check up to that step."""
        return next(error for at, error in reversed(self.errors) if at <= step)


def converge(name: str, variant: str, seed: int) -> Convergence:
    """A run that reaches `MAX_STEPS` counts as that many."""
    graph = network(name)
    algorithm, params = VARIANTS[variant]
    model = IdealNetwork(graph, algorithm, {"switch_margin": 0, **params}, seed)
    queues = Queues(model, LOAD, poisson=False, waiting_counts=False, random_first_hop=True)
    costs = graph.costs()
    optimal = {
        (node, goal): [
            port
            for port in model.nodes[node].ports
            if math.isclose(port.delay + costs[port.router][goal], costs[node][goal])
        ]
        for node, goal in graph.pairs()
    }
    errors, steps = [], dict.fromkeys(TESTS, float(MAX_STEPS))
    while True:
        agreeing = dict.fromkeys(TESTS, 0)
        error = 0.0
        for (node, goal), ports in optimal.items():
            table = model.nodes[node].learner.table(goal)
            best = model.best_port(node, goal)
            rounded = array("f", [entry["q"] for entry in table.values()])
            agreeing[FLOAT32] += list(table)[rounded.index(min(rounded))] is ports[0]
            agreeing[FLOAT64] += best is ports[0]
            agreeing[ANY] += best in ports
            error += (table[best]["q"] - costs[node][goal]) ** 2
        errors.append((model.now, error / len(optimal)))
        for test, count in agreeing.items():
            if count >= AGREEMENT * len(optimal):
                steps[test] = min(steps[test], model.now)
        if max(steps.values()) <= model.now:
            return Convergence(steps, model.messages / max(1, queues.hops) - 1, errors)
        queues.run(1 + int(model.now * CHECK_GROWTH))
