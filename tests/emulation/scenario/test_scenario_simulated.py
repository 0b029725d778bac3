"""Scenarios on the simulator, against figures that can be worked out by hand."""

from pathlib import Path

import pytest
from pytest import approx

from emulation.scenario.reading import parse
from emulation.scenario.simulated.player import play

CASES = {
    "each stream has its own loss and delay": (
        """
        network.delay = "10ms"
        traffic.over = { from = "r0", to = "r1", rate = "10Mbit" }
        traffic.calm = { from = "r2", to = "r0", rate = "1Mbit" }
        event = [{ at = "2s", do = "send", traffic = "calm", rate = "2Mbit" }]
        expect = [
          { that = "loss", traffic = "over", after = "1s", at_most = "1%" },
          { that = "delay", traffic = "over", after = "1s", at_most = "1s" },
          { that = "loss", traffic = "calm", at_most = "1%" },
          { that = "delay", traffic = "calm", at_most = "1s" },
          { that = "throughput", traffic = "calm", after = "2s", at_least = "3Mbit" },
        ]
        """,
        [
            (False, approx(0.5, abs=0.05)),
            (True, approx(0.010 + 50 * 12_000 / 5e6, abs=0.01)),
            (True, 0),
            (True, approx(0.020, abs=0.001)),
            (False, approx(2e6)),
        ],
    ),
    "an outage lasts as long as its fault, or never ends": (
        """
        network.hosts = true
        event = [
          { at = "0.5s", do = "blackhole", link = ["r0", "r1"], one_way = true },
          { at = "0.55s", do = "up", link = ["r0", "r1"] },
          { at = "2s", do = "stop", router = "r2" },
        ]
        expect = [
          { that = "outage", from = "h0", to = "h1", at_most = "100ms" },
          { that = "outage", from = "r0", to = "r2", at_most = "2s" },
          { that = "reachable", from = "r0", to = "r2" },
          { that = "unreachable", from = "r0", to = "r1" },
          { that = "reachable" },
          { that = "no-loops" },
        ]
        """,
        [(True, approx(0.05)), (False, approx(2, abs=0.1)), *[(False, None)] * 2, *[(True, 0)] * 2],
    ),
    "transfers start, stop and finish": (
        """
        traffic.a = { protocol = "tcp", from = "r0", to = "r1", start = "1s", size = "600kB" }
        traffic.b = { protocol = "tcp", from = "r2", to = "r1", flows = 2, stop = "1.5s" }
        expect = [
          { that = "finished", traffic = "a" },
          { that = "throughput", traffic = "b", at_least = "1Mbit" },
        ]
        """,
        [(True, approx(2, abs=0.1)), (True, approx(2.4e6, rel=0.02))],
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_a_scenario_gives_the_figures_of_its_network(case):
    text, expected = CASES[case]
    scenario = parse(f'topology = "line:3"\nduration = "3s"\n{text}', Path("s"), ["ospf"], True)
    run = play(scenario, "ospf", print)
    assert [(check.holds, check.value) for check in run.checks] == expected, run.checks
