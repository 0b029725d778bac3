"""Today's daemons and a release's make one network. r1 and r2 of the ring are released."""

import sys

import pytest

from emulation.lab import Lab
from routerd.circuits.client import CircuitClient
from tests.polling import eventually
from tests.released import source
from tests.released.mixed import Mixed, upgrade
from tests.routerd.circuits.real import links_taken

pytestmark = pytest.mark.lab

PATIENT = {"timers": {"hello": "100ms", "multiplier": 10}}


@pytest.fixture(scope="module", params=source.RELEASES)
def release(request):
    return request.param


@pytest.fixture(scope="module")
def lab(release):
    with Lab("ring:4", daemon=Mixed({"r1", "r2"}, release=release, config=PATIENT)) as lab:
        lab.wait_until_routed()
        yield lab
        assert lab.crashes() == {}
        assert lab.ttl_expiries() == 0


def test_the_released_code_is_what_runs(lab, release):
    assert list(source.tree(release).glob("routerd/__pycache__/daemon.*.pyc"))


@pytest.mark.parametrize("view", ["status", "neighbors", "routes", "learner"])
def test_todays_command_shows_a_released_daemon(lab, view):
    shown = lab.exec("r1", [sys.executable, "-m", "routerd", "show", view])
    assert (shown.returncode, shown.stderr) == (0, "")


@pytest.mark.parametrize(
    ("fault", "a", "b", "detour"),
    [("link_down", "r0", "r1", "r3"), ("blackhole", "r2", "r3", "r1")],
)
def test_traffic_goes_around_a_failure_between_versions(lab, fault, a, b, detour):
    getattr(lab, fault)(a, b)
    lab.wait_until_routed()
    assert lab.next_hops(a, b) == {detour: 1}
    lab.link_up(a, b)
    eventually(lambda: lab.next_hops(a, b) == {b: 1} and lab.next_hops(b, a) == {a: 1})
    lab.wait_until_routed()


@pytest.mark.parametrize(("a", "b"), [("r0", "r2"), ("r1", "r3")])
def test_a_circuit_crosses_versions(lab, a, b):
    client = CircuitClient(lab.sites[a].socket)
    with client.hold(lab.address(a), lab.address(b), "1Mbit", proto="udp", dport=5001) as circuit:
        assert len(links_taken(lab, a, b, 5001)) == len(circuit.path) - 1


def test_a_released_router_is_upgraded_in_place_and_keeps_its_routes_and_circuits(lab):
    client = CircuitClient(lab.sites["r1"].socket)
    circuit = client.reserve(lab.address("r1"), lab.address("r2"), "1Mbit", proto="udp", dport=5002)
    with lab.socket("r0") as sender, lab.socket("r1") as receiver:
        receiver.bind((lab.address("r1"), 0))
        receiver.settimeout(10)
        sender.bind((lab.address("r0"), 0))
        upgrade(lab, "r1")
        sender.sendto(b"there", receiver.getsockname())  # while the new daemon is still starting
        receiver.sendto(b"back", receiver.recvfrom(9)[1])
        sender.settimeout(10)
        assert sender.recv(9) == b"back"
    lab.link_down("r0", "r1")
    lab.wait_until_routed()  # which takes the new daemon
    assert [(each.id, each.state) for each in client.circuits()] == [(circuit.id, "up")]
    assert links_taken(lab, "r1", "r2", 5002) == {("r1", "r2")}
