"""The first release's `protocol` package, run in today's simulator beside today's.

    python -m tests.released.simulated FIRST_SEED COUNT [ALGORITHM]

plays that many mixed fault schedules.
"""

import functools
import importlib
import sys
from random import Random
from types import SimpleNamespace

from emulation.sim import Simulation
from emulation.sim.trial import TrialFailed, chaos_trial
from tests.released.source import tree

_MODULES = ("router", "settings", "snapshot", "neighbors.interface", "learners.adaptive")


@functools.cache
def released():
    """Its modules. They are imported under their usual names, and then taken out of sight."""

    def take_out():
        names = [name for name in sys.modules if name.partition(".")[0] == "protocol"]
        return {name: sys.modules.pop(name) for name in names}

    todays = take_out()
    sys.path.insert(0, str(tree()))
    try:
        found = {name: importlib.import_module(f"protocol.{name}") for name in _MODULES}
    finally:
        del sys.path[0]
        take_out()
        sys.modules.update(todays)
    return SimpleNamespace(**{name.rpartition(".")[2]: each for name, each in found.items()})


class Mixed(Simulation):
    """The routers in `old`, or else about half of them, run the release and its `adaptive`."""

    def __init__(
        self, topology, algorithm="adaptive", params=None, seed=1, *rest, old=None, **more
    ):
        names = topology.routers
        self.old = old or Random(seed).sample(names, len(names) // 2)
        super().__init__(topology, algorithm, params, seed, *rest, **more)

    def restart_with_notice(self, name, takes):
        """The release neither gives nor passes on notice, so here no restart may take long."""
        self.restart(name)

    def _new_router(self, host, settings, rng):
        if host.name not in self.old:
            return super()._new_router(host, settings, rng)
        code, learner = released(), released().adaptive.Adaptive
        told = code.settings.Settings(host.id, learner, learner.Params(), **settings)
        meter = SimpleNamespace(read=host.read, received_bytes=lambda name: host.received(name)[0])
        router = code.router.Router(told, meter, self.now + host.clock_offset, rng)
        kind, set_interfaces = code.interface.Interface, router.set_interfaces
        router.set_interfaces = lambda interfaces, **more: set_interfaces(
            [kind(*(getattr(each, name) for name in kind._fields)) for each in interfaces], **more
        )
        return router

    def _effects_of_step(self, router):
        return super()._effects_of_step(router) if hasattr(router, "brace") else router.step()

    def _pause(self, host, router):
        if host.name not in self.old:
            return super()._pause(host, router)
        return released().snapshot.pause(router)

    def _take_over(self, host, router, saved):
        if host.name not in self.old:
            super()._take_over(host, router, saved)
        elif saved:
            released().snapshot.resume(router, saved)
        elif host.routes:
            router.recover()

    def _is_recovering(self, host, router):
        return host.name not in self.old and super()._is_recovering(host, router)


def mixed_trial(seed, algorithm="adaptive", **options):
    """With equal timers, which the release's own guard assumes."""
    chaos_trial(seed, algorithm=algorithm, simulation=Mixed, overrides={}, **options)


if __name__ == "__main__":
    first, count, failures = int(sys.argv[1]), int(sys.argv[2]), 0
    for each in range(first, first + count):
        try:
            mixed_trial(each, *sys.argv[3:])
        except TrialFailed as failure:
            failures += 1
            print(failure, flush=True)
    print(f"{count} mixed schedules played, {failures} failed")
    sys.exit(bool(failures))
