"""Costs, backup-only links and drains, on real kernels."""

import sys

import pytest

from emulation.lab import Lab
from emulation.traffic import UdpLoad
from tests.polling import eventually
from tests.routerd.circuits.real import answers

pytestmark = pytest.mark.lab

PATIENT = {"timers": {"multiplier": 20}}


def routerd(lab, router, *words):
    return lab.exec(router, [sys.executable, "-m", "routerd", *words])


def towards(lab, router, peer):
    return next(each.name for each in lab.interfaces(router) if each.peer == peer)


def test_a_drain_moves_transit_away_without_loss_and_outlasts_a_restart():
    with Lab("ring:5", config=PATIENT) as lab:
        lab.wait_until_routed()
        eventually(lambda: lab.next_hops("r0", "r2") == {"r1": 1})
        with UdpLoad(lab, {("r0", "r2"): 1e6, ("r2", "r0"): 1e6}) as load:
            start = load.now()
            assert routerd(lab, "r1", "drain").returncode == 0
            assert (lab.next_hops("r0", "r2"), lab.next_hops("r2", "r0")) == ({"r4": 1}, {"r3": 1})
            lab.restart("r1")
            eventually(lambda: answers(lab, "r1"))
            assert "this router is drained" in routerd(lab, "r1", "show", "status").stdout
            assert lab.next_hops("r0", "r2") == {"r4": 1}
            assert routerd(lab, "r1", "undrain").returncode == 0
            eventually(lambda: lab.next_hops("r0", "r2") == {"r1": 1})
            assert load.settled(start, load.now()).loss == 0
        refused = routerd(lab, "r1", "drain", "eht0")
        assert (refused.returncode, "did you mean 'eth0'" in refused.stderr) == (2, True)


def test_a_backup_link_waits_for_a_failure_and_a_cost_turns_traffic_away():
    overrides = {"r0": {"backup_interfaces": ["eth0"]}, "r2": {"cost": {"eth1": 5}}}
    with Lab("ring:4", config=PATIENT, overrides=overrides) as lab:
        assert (towards(lab, "r0", "r1"), towards(lab, "r2", "r3")) == ("eth0", "eth1")
        lab.wait_until_routed()
        eventually(lambda: lab.next_hops("r0", "r1") == {"r3": 1})
        eventually(lambda: lab.next_hops("r1", "r0") == {"r2": 1})
        assert "backup" in routerd(lab, "r1", "show", "neighbors").stdout
        assert lab.next_hops("r2", "r3") == {"r3": 1}  # no cost outweighs a backup-only link
        lab.link_down("r0", "r3")
        lab.wait_until_routed()
        assert lab.next_hops("r0", "r1") == {"r1": 1}
    with Lab("ring:4", config=PATIENT, overrides={"r2": overrides["r2"]}) as lab:
        lab.wait_until_routed()
        eventually(lambda: lab.next_hops("r2", "r3") == {"r1": 1})
