"""A release's `protocol` package, run in today's simulator beside today's.

    python -m tests.released.simulated FIRST_SEED COUNT [ALGORITHM] [--release COMMIT]

plays that many mixed fault schedules, with each release unless one is named.
"""

import argparse
import functools
import sys
from random import Random

import msgspec

from emulation.sim import Simulation
from emulation.sim.network import STEP
from emulation.sim.trial import TrialFailed, chaos_trial
from protocol.snapshot import Snapshot
from tests.released.adapter import Release
from tests.released.source import FIRST, RELEASES


class Mixed(Simulation):
    """The routers in `old`, or else about half of them, run the release and its `adaptive`."""

    def __init__(
        self,
        topology,
        algorithm="adaptive",
        params=None,
        seed=1,
        *rest,
        old=None,
        release=FIRST,
        **more,
    ):
        names = topology.routers
        self.old = set(old or Random(seed).sample(names, len(names) // 2))
        self.release = Release(release)
        super().__init__(topology, algorithm, params, seed, *rest, **more)

    def upgrade(self, name):
        """A planned restart into today's code."""
        self.restart(name)
        self.old.remove(name)

    def restart_with_notice(self, name, takes):
        host = self.hosts[name]
        if self.release.is_first:  # it neither gives nor passes on notice, so none may take long
            self.restart(name)
        elif name in self.old and host.router:
            with self.acting(name) as router:
                self.release.snapshot.announce_pause(router)
            self._restart_old(host, router, takes, self.now + self.release.snapshot.NOTICE)
        else:
            super().restart_with_notice(name, takes)

    def _restart_old(self, host, router, takes, limit):
        if host.router is not router:
            return
        if self.now >= limit or self.release.snapshot.pause_is_known(router):
            self.restart(host.name, takes)
        else:
            self._at(self.now + STEP, self._restart_old, host, router, takes, limit)

    def _is_old(self, router):
        return isinstance(router, self.release.router.Router)

    def _new_router(self, host, settings, rng):
        if host.name in self.old:
            return self.release.new_router(host, settings, self.now + host.clock_offset, rng)
        return super()._new_router(host, settings, rng)

    def _effects_of_step(self, router):
        if self._is_old(router):
            return self.release.step(router)
        return super()._effects_of_step(router)

    def _pause(self, host, router):
        if self._is_old(router):
            return self.release.snapshot.pause(router)
        return super()._pause(host, router)

    def _take_over(self, host, router, saved):
        if self._is_old(router):
            return self.release.take_over(host, router, saved)
        if isinstance(saved, self.release.snapshot.Snapshot):  # as through a state file
            saved = msgspec.json.decode(msgspec.json.encode(saved), type=Snapshot)
        return super()._take_over(host, router, saved)

    def _is_recovering(self, host, router):
        if self._is_old(router):
            return self.release.is_recovering(router)
        return super()._is_recovering(host, router)


def mixed_trial(seed, algorithm="adaptive", release=FIRST, **options):
    if release == FIRST:
        options["overrides"] = {}  # its guard assumes equal timers
    simulation = functools.partial(Mixed, release=release)
    chaos_trial(seed, algorithm=algorithm, simulation=simulation, **options)


def main():
    parser = argparse.ArgumentParser(description="Play mixed fault schedules.")
    parser.add_argument("first_seed", type=int)
    parser.add_argument("count", type=int)
    parser.add_argument("algorithm", nargs="?", default="adaptive")
    parser.add_argument("--release", choices=RELEASES)
    args, failures = parser.parse_args(), 0
    releases = [args.release] if args.release else RELEASES
    for release in releases:
        for seed in range(args.first_seed, args.first_seed + args.count):
            try:
                mixed_trial(seed, args.algorithm, release)
            except TrialFailed as failure:
                failures += 1
                print(f"{release}: {failure}", flush=True)
    print(f"{args.count * len(releases)} mixed schedules played, {failures} failed")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
