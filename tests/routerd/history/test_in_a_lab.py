"""Events, health and names, on a ring of real daemons with real faults."""

import json
import subprocess

import pytest

from emulation import cli as routerlab
from emulation.lab import Lab
from emulation.traffic import UdpLoad
from routerd import cli as routerd
from routerd.errors import DaemonError
from tests.polling import eventually

pytestmark = pytest.mark.lab


@pytest.fixture(scope="module")
def ring():
    with Lab("ring:4", config={"timers": {"hello": "100ms", "multiplier": 20}}) as lab:
        yield lab


@pytest.fixture
def lab(ring):
    ring.wait_until_routed()
    eventually(lambda: not any(problems(ring, router) for router in ring.routers), timeout=90)
    return ring


@pytest.fixture
def run(lab, capsys):
    """A command of a router, or with None of the lab. Gives its exit status and all output."""

    def run(router, *words):
        capsys.readouterr()
        if router:
            status = routerd.main([*words, "--socket", str(lab.sites[router].socket)])
        else:
            status = routerlab.main([*words, "--lab", lab.name])
        return status, "".join(capsys.readouterr())

    return run


def problems(lab, router):
    try:
        found = lab.client(router).request("health")["problems"]
    except DaemonError:
        return ["not started"]
    return sorted((each["kind"], each["details"].get("name")) for each in found)


def told(lab, router, kind, *parts):
    events = lab.client(router).show("events")
    return [e for e in events if e["kind"] == kind and all(part in e["text"] for part in parts)]


def test_a_lossy_link_is_named_and_so_is_the_move_that_it_causes(lab, run):
    assert run(None, "health") == (0, "healthy\n")
    with UdpLoad(lab, {("r0", "r1"): 1e6}, duration=90):
        lab.degrade("r0", "r1", loss=0.2, both=False)
        (move, *_) = eventually(lambda: told(lab, "r0", "move", "eth0 to r1 loses", "to eth1"), 60)
        status, text = run(None, "health")
    assert status == 1 and text.startswith("link 0, r0 – r1\n  r0: eth0 to r1 loses ")
    assert move["details"]["to"]["name"] == "r3" and move["text"] in lab.log("r0")
    lab.link_up("r0", "r1")
    merged = json.loads(run(None, "events", "--json", "--since", "5min")[1])
    texts = [entry["text"] for entry in merged]
    assert texts.index("r0 – r1 degraded: loss 20% from r0") < texts.index(move["text"])
    assert run("r0", "show", "events", "--since", "2999-01-01") == (0, "")
    eventually(lambda: told(lab, "r0", "link", "eth0 to r1 has stopped losing"), timeout=90)


def test_a_dead_router_is_a_fault_until_it_is_dismissed(lab, run):
    circuit = run("r0", "reserve", "--src", "r0", "--dst", "R2", "--bandwidth", "100kbit")[1]
    assert "along r0 > r" in circuit and " > r2, " in circuit
    lab.kill("r2")
    eventually(lambda: problems(lab, "r1") == [("destination", "r2"), ("neighbor", "r2")])
    eventually(lambda: problems(lab, "r0") == [("circuit", None), ("destination", "r2")])
    assert "(r2) is unreachable" in run("r0", "show", "status")[1]
    assert "(r2)  eth1" in run("r1", "show", "neighbors")[1].partition("LOST ROUTER")[2]
    assert [each["name"] for each in lab.client("r1").show("neighbors")] == ["r0"]
    _, lost = json.loads(run("r1", "show", "neighbors", "--all", "--json")[1])
    assert (lost["state"], lost["reason"]) == ("down", "timeout")

    lab.restart("r1")
    eventually(lambda: ("neighbor", "r2") in problems(lab, "r1"))
    assert run("r1", "health")[0] == 1
    assert run("r1", "health", "--dismiss", "r9")[0] == 2
    assert run("r1", "health", "--dismiss", "r2") == (0, "")
    eventually(lambda: run("r1", "health") == (0, "healthy\n"))
    run("r0", "release", circuit.split()[1].rstrip(":"))
    lab.start("r2")
    eventually(lambda: told(lab, "r0", "destination", "(r2) again"))


def test_a_router_that_leaves_cleanly_is_no_fault_even_far_away(lab, run):
    lab.stop("r2")
    eventually(lambda: told(lab, "r0", "destination", "r2 left the network"))
    assert run(None, "health") == (0, "healthy\nnote: no daemon runs on r2\n")
    assert [each["reason"] for each in lab.client("r1").show("lost")] == ["stopped"]
    lab.start("r2")


def test_a_follower_sees_a_drain_by_name_and_a_reload(lab, run):
    assert "10.0.0.3/32" in run("r0", "show", "route", "r2")[1]
    assert run("r0", "show", "route", "paris")[0] == 2
    command = ["routerd", "show", "events", "--follow", "--json"]
    with lab.popen("r0", command, stdout=subprocess.PIPE, text=True) as follower:
        try:
            events = map(json.loads, follower.stdout)
            assert next(events)["kind"] == "start"
            run("r0", "drain", "r3")
            eventually(lambda: told(lab, "r0", "move", "eth1 to r3 is drained", "moved to eth0"))
            eventually(lambda: told(lab, "r3", "drain", "eth1 to r0 is drained"))
            run("r0", "undrain", "r3")
            lab.degrade("r0", "r1", rate=1e6)
            eventually(lambda: told(lab, "r0", "capacity", "1Mbit (shaper), after 5Mbit"))
            run("r0", "reload")
            assert next(e for e in events if e["kind"] == "drain")["text"] == "drained: eth1"
            assert "no setting" in next(e for e in events if e["kind"] == "reload")["text"]
        finally:
            follower.kill()


def test_a_link_that_is_offered_too_much_is_overloaded(lab):
    for ends in (("r0", "r1"), ("r0", "r3")):
        lab.degrade(*ends, rate=500e3)
    with UdpLoad(lab, {("r0", "r2"): 3e6}, duration=60):
        eventually(lambda: "overload" in dict(problems(lab, "r0")))
        eventually(lambda: told(lab, "r0", "link", "is overloaded"))
    eventually(lambda: told(lab, "r0", "link", "is no longer overloaded"))
    eventually(lambda: "overload" not in dict(problems(lab, "r0")))
