"""The store's bounds, the summing of small changes, and the times that --since takes."""

import argparse
import time
from datetime import datetime

import pytest

from emulation.sim import Simulation
from emulation.topology import load
from protocol.shared.effects import LinkChange, NextHops
from routerd.history.absences import Absences
from routerd.history.commands import moment
from routerd.history.events import MAX_EVENTS, Events, Level
from routerd.history.links import Links
from routerd.history.routes import Routes
from routerd.names import Names


def test_routine_events_are_bounded_and_push_no_others_out():
    events = Events()
    events.add("link", Level.WARNING, "first")
    for number in range(2 * MAX_EVENTS):
        events.add("shares", Level.INFO, str(number))
    kept = events.after(0)
    assert [each.text for each in kept[:2]] == ["first", str(MAX_EVENTS)]
    assert len(kept) == MAX_EVENTS + 1 and events.after(kept[-2].id) == kept[-1:]


def test_small_changes_are_summed_up_until_they_make_a_move():
    sim = Simulation(load("ring:4"))
    sim.run(3)
    router, far = sim.routers["r0"], sim.routers["r2"].id
    events = Events()
    parts = router, Names(router), events, Absences()
    links = Links(*parts)
    routes = Routes(*parts, links)
    for port in router.ports:
        links.take(LinkChange(port))

    def kinds_after(*shares):
        last_id = max((each.id for each in events.after(0)), default=0)
        for share in shares:
            split = dict(zip(router.ports, (share, 1 - share), strict=True))
            router.routes.guards[far].installed = NextHops(split)
            routes.settle([far], time.time())
        routes.sum_up(30)
        return [each.kind for each in events.after(last_id)]

    assert kinds_after(0.5) == ["destination"]
    assert kinds_after(*[0.55, 0.45] * 50) == ["shares"]
    assert kinds_after(0.45) == []
    assert kinds_after(0.4, 0.35, 0.3, 0.2) == ["move"]
    assert "from 45% to 20%" in events.after(0)[-1].text
    routes.on_pins([port, port], time.time())
    assert f"holds 2 large flows to {port.interface}" in events.after(0)[-1].text


@pytest.mark.parametrize(("text", "ago"), [("90s", 90), ("10m", 600), ("2 h", 7200), ("1d", 86400)])
def test_since_takes_a_duration(text, ago):
    assert time.time() - moment(text) == pytest.approx(ago, abs=30)


def test_since_takes_a_time():
    assert moment("2025-03-01 14:30") == datetime(2025, 3, 1, 14, 30).timestamp()
    assert 0 <= time.time() - moment("9:05") < 86400
    for text in ("10", "25:00", "1:", "soon", ""):
        with pytest.raises(argparse.ArgumentTypeError):
            moment(text)
