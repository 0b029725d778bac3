"""Seeded schedules of faults, which the lab and the simulator can both play."""

from random import Random
from typing import NamedTuple

from emulation.topology import Topology

MAX_BROKEN = 0.25  # share of the links, and of the routers, that are out at one time


class Fault(NamedTuple):
    time: float
    action: str  # a method of both Lab and Simulation
    arguments: tuple[str | bool, ...]

    def __str__(self) -> str:
        names = [each for each in self.arguments if isinstance(each, str)]
        return " ".join([self.action, *names, *["(one way)"] * (False in self.arguments)])


def schedule(topology: Topology, seed: int, duration: float, interval: float = 1.0) -> list[Fault]:
    """Faults and repairs, `interval` apart on average. At the end all is repaired."""
    rng = Random(seed)
    pairs = sorted({(min(link.a, link.b), max(link.a, link.b)) for link in topology.links})
    broken: list[tuple[str, str]] = []
    dead: list[str] = []
    faults = []
    time = rng.expovariate(1 / interval)
    while time < duration:
        if pairs and rng.random() < 0.7:
            if broken and (len(broken) >= MAX_BROKEN * len(pairs) or rng.random() < 0.4):
                faults.append(Fault(time, "link_up", broken.pop(rng.randrange(len(broken)))))
            else:
                pair = rng.choice([pair for pair in pairs if pair not in broken])
                broken.append(pair)
                a, b = rng.sample(pair, 2)
                choices = ("link_down", (a, b)), ("blackhole", (a, b)), ("blackhole", (a, b, False))
                faults.append(Fault(time, *rng.choices(choices, (2, 1, 1))[0]))
        elif dead and (len(dead) >= MAX_BROKEN * len(topology.routers) or rng.random() < 0.6):
            faults.append(Fault(time, "restart", (dead.pop(rng.randrange(len(dead))),)))
        else:
            name = rng.choice([name for name in topology.routers if name not in dead])
            action = rng.choice(("kill", "restart"))
            dead += [name] * (action == "kill")
            faults.append(Fault(time, action, (name,)))
        time += rng.expovariate(1 / interval)
    faults += [Fault(duration, "link_up", pair) for pair in broken]
    return faults + [Fault(duration, "restart", (name,)) for name in dead]
