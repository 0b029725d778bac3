"""All that stands between today's simulator and a release's `Router`.

Values cross by the names of their fields, so only a field that is renamed or dropped needs work.
"""

import functools
import importlib
import sys
from types import SimpleNamespace

from protocol.shared.effects import Datagram, Effects, NextHops, Notice
from tests.released import source

MODULES = ("router", "settings", "snapshot", "neighbors.interface", "learners.adaptive")


def recast(value, kind):
    """As another NamedTuple. Fields that it lacks take their defaults."""
    return kind(**{name: getattr(value, name) for name in kind._fields if hasattr(value, name)})


@functools.cache
class Release:
    """Its `MODULES` are attributes: imported under their usual names, then taken out of sight."""

    def __init__(self, commit):
        def take_out():
            names = [name for name in sys.modules if name.partition(".")[0] == "protocol"]
            return {name: sys.modules.pop(name) for name in names}

        self.is_first = commit == source.FIRST
        sys.path.insert(0, str(source.tree(commit)))
        todays = take_out()
        try:
            for name in MODULES:
                setattr(self, name.rpartition(".")[2], importlib.import_module(f"protocol.{name}"))
        finally:
            del sys.path[0]
            take_out()
            sys.modules.update(todays)

    def new_router(self, host, settings, now, rng):
        types, learner = self.interface, self.adaptive.Adaptive
        meter = SimpleNamespace(
            read=lambda: {name: recast(each, types.Reading) for name, each in host.read().items()},
            received=lambda name: recast(host.received(name), types.Count),
            received_bytes=lambda name: host.received(name).bytes,  # the first release's
        )
        settings = {key: value for key, value in settings.items() if key != "idle_hello"}
        told = self.settings.Settings(host.id, learner, learner.Params(), **settings)
        router = self.router.Router(told, meter, now, rng)
        set_interfaces = router.set_interfaces
        router.set_interfaces = lambda interfaces, **more: set_interfaces(
            [recast(each, types.Interface) for each in interfaces], **more
        )
        return router

    def step(self, router):
        hellos = [] if self.is_first else router.brace()
        old = router.step()
        return Effects(
            routes={d: hops and recast(hops, NextHops) for d, hops in old.routes.items()},
            vacating=set(old.routes),
            prefixes=old.prefixes,
            datagrams=[recast(each, Datagram) for each in (*hellos, *old.datagrams)],
            notices=[recast(each, Notice) for each in old.notices],
        )

    def take_over(self, host, router, saved):
        if saved:
            self.snapshot.resume(router, saved)
        elif not self.is_first:
            router.recover((w.shown_as, w.receiver.link_local) for w in host.wires.values())
        elif host.routes:
            router.recover()

    def is_recovering(self, router):
        return not self.is_first and bool(router.routes.barred_for())
