"""The parts of the mobility experiment: the movement, the range, the pings and the meter."""

import random
from statistics import fmean

import pytest

from emulation.bench.experiments.shared_medium import set_range
from emulation.bench.movement import STEP, Field
from emulation.lab import Lab
from emulation.measure.meters import SentMeter
from emulation.traffic.pings import Pings
from tests.emulation.lab.static_routes import Idle
from tests.polling import eventually


def test_a_move_of_25_nodes_cuts_about_twelve_of_their_75_links():
    field, cuts = Field([f"r{n}" for n in range(25)], random.Random(1)), []
    for _ in range(30):
        places, links = dict(field.places), set(field.links())
        field.move()
        steps = [abs(field.places[node] - place) for node, place in places.items()]
        assert (steps, len(links)) == (pytest.approx([STEP] * 25), 75)
        cuts.append(len(links.difference(field.links())))
    assert fmean(cuts) == pytest.approx(12, abs=3)


@pytest.mark.lab
def test_pings_are_answered_only_in_range_and_are_no_control_traffic():
    with Lab("lan:3", daemon=Idle()) as lab, Pings(lab) as pings:

        def is_answered(source, destination):
            number = pings.send(source, destination)
            for _ in range(200):
                pings.collect()
            return number in pings.answered

        for name in lab.routers:
            lab.sysctl(name, {"net.ipv6.conf.eth0.disable_ipv6": 1})  # which would speak unasked
            lab.exec(name, ["ip", "route", "add", "default", "dev", "eth0"], check=True)
        for near, far in (("r1", "r2"), ("r2", "r1")):
            set_range(lab, [("r0", near)])
            eventually(lambda near=near: is_answered("r0", near))
            assert not is_answered("r0", far) and not is_answered(far, "r0")
        with SentMeter(lab) as meter:
            for _ in range(10):
                eventually(lambda: is_answered("r0", "r2"))
            with lab.socket("r0") as sender, lab.socket("r2") as receiver:
                receiver.bind((lab.address("r2"), 0))
                sender.sendto(bytes(1000 - 42), receiver.getsockname())
                receiver.recv(1)
            assert 1000 <= meter.sent_bytes() < 1000 + 10 * 98  # ARP adds a little
