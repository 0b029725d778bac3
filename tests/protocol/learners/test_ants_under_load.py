"""Ants find the way round a congested link, and the loop guard lets them take it."""

import re

import pytest

from emulation.lab import Lab
from emulation.sim import Simulation
from emulation.sim.experiment import observe
from emulation.traffic import UdpLoad
from routerd.control.show_text import VIEWS
from tests.polling import eventually
from tests.protocol.simulated import network

DEMAND = {("r0", "r1"): 8.5e6}  # 1.7 times what their link carries
ONE_PATH_LOSS = 1 - 1 / 1.7
PATIENT = {"timers": {"multiplier": 20}}


@pytest.mark.parametrize("delay", [0, 0.01])
@pytest.mark.parametrize("algorithm", ["ants-uniform", "ants-model"])
def test_the_long_way_round_a_ring_halves_the_loss(algorithm, delay):
    sim = Simulation(network("ring:6", delay=delay), algorithm, hello=0.25)
    sim.run(3)
    sim.set_demands(DEMAND)
    sim.run(10)
    assert observe(sim, 12).loss < ONE_PATH_LOSS / 2


@pytest.mark.lab
def test_real_packets_take_the_detour_and_what_is_overruled_is_shown():
    with Lab("ring:6", algorithm="ants-model", config=PATIENT) as lab:
        lab.wait_until_routed()

        def overruled():  # r3 and r4 each wish to send some of r0's traffic through the other
            shown = (lab.client(name).show("learner") for name in lab.routers)
            return max(each["overruled"] for one in shown for each in one["destinations"])

        def refusals():
            texts = (VIEWS["learner"](lab.client(name).show("learner")) for name in lab.routers)
            return any(
                re.search(r"PROPOSED VIA.*\n.*\(r\d\).*\(r\d\).*\d%", text) for text in texts
            )

        eventually(lambda: 0.1 < overruled() < 1)
        eventually(refusals)
        with UdpLoad(lab, DEMAND, flows=200, duration=90) as traffic:

            def detoured():
                totals = traffic.measure(0.5)
                return totals.sent and totals.loss < ONE_PATH_LOSS / 2 and totals.mean_hops > 2

            eventually(detoured, timeout=60)
        assert lab.ttl_expiries() == 0
