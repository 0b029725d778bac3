"""One seeded chaos schedule in the simulator, with the guard's promise checked after each event."""

from collections.abc import Callable, Mapping
from itertools import combinations
from random import Random
from typing import Any

from emulation.chaos import schedule
from emulation.sim.simulation import Simulation
from emulation.topology import Link, Topology
from protocol.learners.runner import failure_report

RECOVERY = 60  # seconds; damping may rest a link for 16, and a restart's promise lasts 30
HELLOS = (0.05, 0.25, 0.25, 0.25, 0.25, 0.5, 0.5, 1.0)  # slow ones are cheap to simulate
IDLE_HELLOS = (0.0, 1.0, 2.8)  # never quiet, the default, and that of a backup link
RESTARTS = (0.3, 0.3, 4.0)  # seconds; the last outlasts the guard's usual wait


class TrialFailed(Exception):
    """The message has the seed that replays it."""


def random_topology(rng: Random) -> tuple[Topology, list[str]]:
    """Connected, with some parallel, long, lossy and hidden links. Also those on a LAN, if any."""
    names = [f"r{index}" for index in range(rng.choice((3, 4, 4, 4, 5, 5, 6, 8)))]
    pairs = [(name, rng.choice(names[:index])) for index, name in enumerate(names) if index]
    pairs += [(a, b) for a, b in (rng.sample(names, 2) for _ in range(rng.randint(1, 4)))]
    lan = rng.sample(names, 3) if rng.random() < 0.25 else []
    pairs = [(a, b) for a, b in pairs if a not in lan or b not in lan] + [*combinations(lan, 2)]
    rng.shuffle(names)
    links = [
        Link(
            a,
            b,
            delay=rng.choice((0.0, 0.001, 0.01, 0.05)),
            loss=rng.choice((0.0, 0.0, 0.0, 0.1)),
            hidden=rng.random() < 0.15,
        )
        for a, b in pairs
    ]
    return Topology("random", tuple(names), tuple(links)), lan


def chaos_trial(
    seed: int,
    topology: Topology | None = None,
    algorithm: str = "adaptive",
    duration: float = 5.0,
    simulation: Callable[..., Simulation] = Simulation,
    params: Mapping[str, Any] | None = None,
    **options: Any,
) -> None:
    """Faults under heavy traffic, with control packets lost, repeated and reordered."""
    rng = Random(seed)
    topology, lan = (topology, []) if topology else random_topology(rng)
    loss, jitter = rng.choice((0, 0.02, 0.1)), rng.choice((0, 0.005, 0.04))
    usual = rng.choice(HELLOS)
    timers = {
        name: {"hello": rng.choice(HELLOS), "multiplier": rng.randint(2, 5)}
        | {"idle_hello": rng.choice(IDLE_HELLOS)}
        for name in topology.routers
        if rng.random() < 0.3
    }
    options = {"hello": usual, "idle_hello": 1.0, "overrides": timers, "lan": lan, **options}
    sim = simulation(topology, algorithm, params, seed, loss, jitter, repeats=0.05, **options)

    sim.write_lag = rng.choice((0.001, 0.02))

    def check_for_cycles(writer: str | None) -> None:
        """A write can only close a cycle that passes through its router."""
        if cycle := sim.find_cycle(sim.changed if writer else None, writer):
            raise TrialFailed(
                f"seed {seed}: a forwarding loop at {sim.now:.3f} s: {' > '.join(cycle)}"
            )

    sim.after_event = lambda name: check_for_cycles(name) if sim.changed else None
    rate = max(link.rate for link in topology.links)
    pairs = (rng.sample(topology.routers, 2) for _ in range(2))
    sim.set_demands({(a, b): rng.uniform(0.8, 1.8) * rate for a, b in pairs})
    source, target = rng.sample(topology.routers, 2)
    transfers = [sim.start_transfer(source, target) for _ in range(rng.choice((0, 3)))]
    try:
        for fault in schedule(topology, seed, duration, interval=0.25):
            sim.run(fault.time - sim.now)
            if fault.action == "restart":
                sim.restart_with_notice(str(fault.arguments[0]), rng.choice(RESTARTS))
            else:
                getattr(sim, fault.action)(*fault.arguments)
            check_for_cycles(None)
        sim.set_demands({})
        for transfer in transfers:
            sim.stop_transfer(transfer)
        sim.loss = 0.0
        for _ in range(2 * RECOVERY):
            sim.run(0.5)
            if len(sim.routers) == len(topology.routers) and not sim.unreachable_pairs():
                return
    except TrialFailed:
        raise
    except Exception as error:
        raise TrialFailed(f"seed {seed}: {error!r} at {sim.now:.3f} s") from error
    raise TrialFailed(f"seed {seed}: still unreachable: {sim.unreachable_pairs()[:5]}")


def verdict(seed: int, algorithm: str, params: Mapping[str, Any] | None = None) -> str | None:
    """What went wrong in this seed's trial, if anything."""
    try:
        chaos_trial(seed, algorithm=algorithm, params=params)
    except TrialFailed as failure:
        report = failure.__cause__ and failure_report(failure.__cause__)
        return f"seed {seed}: {report}" if report else str(failure)
    return None
