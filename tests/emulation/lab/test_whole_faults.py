"""A fault is applied whole or not at all, whatever else is on the link's interfaces."""

import pytest

from emulation.errors import LabError
from emulation.lab import Lab
from emulation.topology import Link, Topology
from routerd.circuits.client import CircuitClient
from tests.emulation.view.conftest import PATIENT
from tests.polling import eventually

pytestmark = pytest.mark.lab

LINE = Topology("line", ("a", "b", "c"), (Link("a", "b", rate=5e6), Link("b", "c", unshaped=True)))


@pytest.fixture(scope="module")
def lab():
    with Lab(LINE, config=PATIENT) as lab:
        lab.wait_until_routed()
        yield lab


def classes(lab, router, device):
    return lab.exec(router, ["tc", "class", "show", "dev", device]).stdout


def test_the_rate_changes_under_a_circuit_and_the_circuit_stays(lab):
    circuits = CircuitClient(lab.sites["a"].socket)
    circuits.reserve("a", "c", "400kbit")
    for a, b, device, built in (("a", "b", "eth0", True), ("b", "c", "eth1", False)):

        def has(text, a=a, device=device):
            return text in classes(lab, a, device)

        lab.degrade(a, b, rate=2e6)
        assert has("rate 2Mbit")
        eventually(lambda: has("rate 400Kbit"))
        lab.link_up(a, b)
        assert not has("rate 2Mbit") and has("rate 5Mbit") == built
        eventually(lambda: has("rate 400Kbit"))
    eventually(lambda: [each.state for each in circuits.circuits()] == ["up"])


def test_a_fault_that_fails_at_its_second_end_leaves_the_first_as_it_was(lab):
    states, faults = lab.link_states(), lab.faults()
    lab.exec("b", ["tc", "qdisc", "delete", "dev", "eth0", "root"], check=True)
    with pytest.raises(LabError):
        lab.degrade("a", "b", rate=1e6, loss=0.5)
    assert "rate 5Mbit" in classes(lab, "a", "eth0")
    assert (lab.link_states(), lab.faults()) == (states, faults)
