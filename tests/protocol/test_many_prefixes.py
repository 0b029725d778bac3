"""However many prefixes change, no step does more than a slice of the work. Work is counted."""

import sys
from dataclasses import replace

import pytest

from emulation.sim import Simulation
from emulation.topology import load
from protocol.prefixes import pages, table
from protocol.prefixes.backlog import SLICE
from protocol.shared.filters import Filter

MANY = [bytes([4, 24, 20, n // 256, n % 256]) for n in range(1500)]
AGGREGATE, DEFAULT = bytes([4, 8, 20]), bytes([4, 0])


class Counting(Simulation):
    """Counts the calls, of Python functions and of built-in ones, between two steps' ends."""

    def __init__(self):
        self.calls = self.all_calls = self.most_calls = self.most_changes = 0
        super().__init__(load("line:3"), "shortest-path", hello=0.5)
        self.run(1)

    def announce(self, name, prefixes, borrowed=()):
        with self.acting(name) as router:
            router.announce(prefixes, borrowed)

    def measure(self, action, seconds):
        sys.setprofile(self._count)
        try:
            action(self)
            self.run(seconds)
        finally:
            sys.setprofile(None)

    def learned(self, name):
        return len(self.hosts[name].prefixes.keys() & set(MANY))

    def _count(self, _frame, event, _argument):
        self.calls += event.endswith("call")

    def _effects_of_step(self, router):
        effects = super()._effects_of_step(router)
        self.most_changes = max(self.most_changes, len(effects.prefixes))
        self.most_calls = max(self.most_calls, self.calls)
        self.all_calls, self.calls = self.all_calls + self.calls, 0
        return effects


def deny(sim):
    with sim.acting("r2") as router:
        router.configure(replace(router.settings, imports=Filter(((False, AGGREGATE),))))


def crash(sim):
    sim.kill("r0")
    sim.restart("r0")


EVENTS = {  # with the number of prefixes that r2 is left with
    "replaced": (lambda sim: sim.announce("r0", [bytes([4, 24, 21]) + p[3:] for p in MANY]), 0),
    "withdrawn": (lambda sim: sim.announce("r0", []), 0),
    "withdrawn under a default route": (lambda sim: sim.announce("r0", [DEFAULT]), 0),
    "borrowed": (lambda sim: sim.announce("r0", MANY, set(MANY)), len(MANY)),
    "filtered": (deny, 0),
    "origin lost and forgotten": (lambda sim: sim.link_down("r0", "r1"), 0),
    "origin crashed": (crash, 0),
}


@pytest.mark.parametrize("event", EVENTS)
def test_no_step_does_more_than_a_slice(event, monkeypatch):
    monkeypatch.setattr(pages, "KEEP", 1.0)
    sim, (action, left) = Counting(), EVENTS[event]
    sim.announce("r0", MANY)
    sim.run(1)
    assert sim.learned("r2") == len(MANY)
    sim.measure(action, 4.5)
    assert sim.learned("r2") == left
    assert sim.most_changes < 3 * SLICE
    assert sim.most_calls < 100 * SLICE
    assert not any(router.prefixes.is_busy for router in sim.routers.values())


def test_two_borders_with_the_same_prefixes_cost_in_proportion_to_their_number(monkeypatch):
    monkeypatch.setattr(table, "MAX_SHARED", 4)  # each is a destination, and costs much more

    def calls(count):
        sim = Counting()
        sim.announce("r0", MANY[:count])
        sim.measure(lambda _: sim.announce("r2", MANY[:count]), 1)
        assert sim.learned("r1") == count
        return sim.all_calls

    few, some, many = map(calls, (100, 800, 1500))
    assert many - some < 1.15 * (some - few)


def test_a_neighbour_hears_of_a_prefix_only_after_we_have_its_route():
    sim = Counting()

    def check(_):
        stored = sim.routers["r2"].prefixes.pages.stored[sim.ids["r0"]]
        last = pages.unpack_page(stored[max(stored)].prefixes)
        assert {p for p in last if p[2] == 20} <= sim.hosts["r1"].prefixes.keys()

    sim.after_event = check
    sim.announce("r0", MANY)
    sim.run(1)
    assert sim.learned("r2") == len(MANY)


def test_an_aggregate_arrives_before_most_of_what_it_replaces_has_gone():
    sim, left = Counting(), []
    sim.announce("r0", MANY)
    sim.run(1)
    far = sim.hosts["r2"].prefixes
    sim.after_event = lambda _: AGGREGATE in far or left.append(len(far))
    sim.announce("r0", [AGGREGATE])
    sim.run(1)
    assert AGGREGATE in far and min(left) > len(MANY) - 3 * SLICE


def test_the_first_step_after_a_planned_restart_takes_over_every_prefix():
    sim, taken_over = Counting(), []
    sim.announce("r0", MANY)
    sim.run(1)
    sim.restart("r1")
    host = sim.hosts["r1"]
    sim.after_event = lambda _: host.router and taken_over.append(len(host.router.prefixes.chosen))
    sim.run(1)
    assert min(taken_over) >= len(MANY)
