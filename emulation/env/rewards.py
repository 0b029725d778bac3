"""What became of each router's packets in one step, and what that is worth."""

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

from emulation.sim import Flow
from emulation.sim.network import Host, Wire

LOST = 1.0  # seconds of delay that a lost packet counts as: TCP's first retransmission timeout


class Outcome(NamedTuple):
    """The expected fate of a packet from one router to one destination, whether or not any went."""

    router: str
    destination: str
    delay: float  # seconds, if it arrives
    loss: float  # the chance that it does not
    hops: float  # if it arrives
    network: Flow  # what became of all demands, for a reward that the agents share


Reward = Callable[[Outcome], float]


def delay_and_loss(outcome: Outcome) -> float:
    """Minus the seconds that a packet takes, as in Q-routing. A lost one costs a second more."""
    return -(outcome.delay + LOST * outcome.loss)


class Crossing(NamedTuple):
    """A wire's means over a step."""

    latency: float
    passes: float


class Fate(NamedTuple):
    """The share that arrives, and its delay and hops, each multiplied by that share."""

    arrives: float = 0.0
    delay: float = 0.0
    hops: float = 0.0

    def outcome(self, router: str, destination: str, network: Flow) -> Outcome:
        arrives = self.arrives or 1.0
        loss = max(1 - self.arrives, 0.0)
        return Outcome(
            router, destination, self.delay / arrives, loss, self.hops / arrives, network
        )


def fates(
    hosts: Iterable[Host], destination: Host, crossings: Mapping[Wire, Crossing]
) -> dict[Host, Fate]:
    """By the routes in the kernels now. A packet that comes round a loop counts as lost."""
    found = {destination: Fate(arrives=1.0)}

    def follow(host: Host) -> Fate:
        if host not in found:
            found[host] = Fate()
            arrives = delay = hops = 0.0
            for wire, share in host.forwarding(destination.id).items():
                latency, passes = crossings[wire]
                rest, weight = follow(wire.receiver), share * passes
                arrives += weight * rest.arrives
                delay += weight * (rest.delay + rest.arrives * latency)
                hops += weight * (rest.hops + rest.arrives)
            found[host] = Fate(arrives, delay, hops)
        return found[host]

    for host in hosts:
        follow(host)
    return found
