"""The same faults on Mininet, on containers, and on containers that are split over machines."""

import json
import re
import socket
import subprocess
from contextlib import suppress

import pytest

from emulation.errors import LabError
from emulation.lab import Lab
from emulation.lab.health import troubles
from emulation.lab.history import History, ask
from tests.emulation.lab.attached import PATIENT, TRIANGLE, connections, deployed
from tests.polling import eventually

BACKENDS = [
    pytest.param("mininet", marks=pytest.mark.lab),
    pytest.param("containers", marks=pytest.mark.containers),
    pytest.param("machines", marks=pytest.mark.containers),
]


@pytest.fixture(scope="module", params=BACKENDS)
def triangle(request, tmp_path_factory):
    if request.param == "mininet":
        with Lab(TRIANGLE, config=PATIENT) as lab:
            yield lab
        return
    with (
        deployed(tmp_path_factory.mktemp("lab"), request.param == "machines") as (folder, machines),
        Lab.attach_export(folder, engine="podman", connections=connections(machines)) as lab,
    ):
        yield lab


@pytest.fixture
def lab(triangle):
    eventually(lambda: all(ask(triangle, name, "health") for name in triangle.routers))
    triangle.wait_until_routed()
    yield triangle
    for a, b in (("a", "B"), ("B", "c"), ("pc", "c")):
        triangle.link_up(a, b)


def device(lab, node, link):
    return next(end.interface for end in lab.ends if (end.router, end.link) == (node, link))


def has_carrier(lab, node, link):
    shown = lab.exec(node, ["ip", "-json", "link", "show", device(lab, node, link)]).stdout
    return "LOWER_UP" in json.loads(shown)[0]["flags"]


def classes(lab, node, link):
    return lab.exec(node, ["tc", "class", "show", "dev", device(lab, node, link)]).stdout


def arrivals(lab, source, destination, sizes):
    """The sizes of the datagrams that arrive."""
    with lab.probe_socket(source) as sender, lab.probe_socket(destination) as receiver:
        sender.bind((lab.address(source), 0))
        receiver.bind((lab.address(destination), 0))
        receiver.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
        for size in sizes:
            with suppress(OSError):  # no route
                sender.sendto(bytes(size), receiver.getsockname())
        found = []
        receiver.settimeout(0.3)
        with suppress(TimeoutError):
            while len(found) < len(sizes):
                found.append(len(receiver.recv(2048)))
        return found


def test_a_cut_is_routed_around_and_on_record_until_it_is_repaired(lab):
    def told_of_it():
        entries.extend(history.read())
        return {it.router for it in entries if "is down" in it.text}

    eventually(lambda: "B" in lab.next_hops("a", "B") and "a" in lab.next_hops("B", "a"))
    history, entries = History(lab), []
    history.read()
    lab.link_down("a", "B")
    assert not has_carrier(lab, "a", 0) and not has_carrier(lab, "B", 0)
    lab.wait_until_routed()
    assert lab.next_hops("a", "B") == lab.next_hops("a", "B", version=6) == {"c": 1.0}
    eventually(lambda: 0 in [trouble.link for trouble in troubles(lab)])
    eventually(lambda: told_of_it() >= {"a", "B"})
    assert [it.text for it in entries if it.kind == "fault"] == ["a – B cut"]
    sent = lab.link_counters()[0][0].packets
    lab.link_up("a", "B")
    eventually(lambda: "B" in lab.next_hops("a", "B"))
    assert lab.link_counters()[0][0].packets > sent


def test_a_host_has_its_addresses_and_routes_again_after_a_cut(lab):
    lab.link_down("pc", "c")
    lab.link_down("pc", "c")
    assert lab.unreachable_pairs(pairs=[("a", "pc")]) == [("a", "pc")]
    lab.link_up("pc", "c")
    for version in (4, 6):
        eventually(lambda v=version: not lab.unreachable_pairs(v, [("a", "pc"), ("pc", "a")]))


@pytest.mark.parametrize(
    ("fault", "values", "passing"),
    [
        ("blackhole", {}, []),
        ("degrade", {"loss": 1.0}, []),
        ("degrade", {"drop_over": 500}, [500 - 42]),  # less the headers
    ],
)
def test_frames_are_lost_one_way_while_carrier_stays(lab, fault, values, passing):
    sizes = [500 - 42, 501 - 42]
    getattr(lab, fault)("c", "pc", both=False, **values)
    assert has_carrier(lab, "c", 3) and has_carrier(lab, "pc", 3)
    eventually(lambda: arrivals(lab, "c", "pc", sizes) == passing)
    eventually(lambda: arrivals(lab, "pc", "c", sizes) == sizes)
    lab.link_up("c", "pc")
    eventually(lambda: arrivals(lab, "c", "pc", sizes) == sizes)


def test_a_blackhole_between_routers_is_routed_around(lab):
    lab.blackhole("a", "B")
    assert has_carrier(lab, "a", 0) and has_carrier(lab, "B", 0)
    eventually(lambda: lab.next_hops("a", "B") == lab.next_hops("B", "a") == {"c": 1.0})


def test_loss_takes_its_share(lab):
    lab.degrade("pc", "c", loss=0.5, both=False)
    eventually(lambda: 70 < len(arrivals(lab, "pc", "c", [1] * 200)) < 130)


def test_delay_is_added_or_refused_for_lack_of_netem(lab):
    if lab.delay_obstacle("pc"):
        with pytest.raises(LabError, match="needs netem"):
            lab.degrade("pc", "c", delay=0.05, loss=1.0)
        assert lab.link_states(access=True)[3].carries
        return
    lab.degrade("pc", "c", delay=0.05)
    ping = ["ping", "-c1", "-W1", lab.address("c")]
    times = eventually(lambda: re.findall(r"time=(\d+)", lab.exec("pc", ping).stdout))
    assert int(times[0]) >= 100


@pytest.mark.parametrize(("a", "b", "link", "built"), [("a", "B", 0, "5Mbit"), ("pc", "c", 3, "")])
def test_a_rate_is_set_at_both_ends_and_taken_back(lab, a, b, link, built):
    lab.degrade(a, b, rate=2e6)
    assert all("rate 2Mbit" in classes(lab, end, link) for end in (a, b))
    lab.link_up(a, b)
    for shown in (classes(lab, end, link) for end in (a, b)):
        assert f"rate {built}" in shown if built else not shown


@pytest.mark.parametrize(("action", "keeps_routes"), [("kill", True), ("stop", False)])
def test_a_daemon_ends_and_starts_again(lab, action, keeps_routes):
    getattr(lab, action)("a")
    assert (lab.running(), lab.crashes()) == ({"B", "c"}, {})
    assert bool(lab.next_hops("a", "c")) == keeps_routes
    lab.start("a")
    with pytest.raises(LabError, match="already running"):
        lab.start("a")
    lab.wait_until_routed()
    assert lab.faults()[-1].text == "daemon of a started again"


def test_a_daemon_that_ends_unasked_has_crashed(lab):
    lab.client("a").stop()
    assert "stopping" in eventually(lab.crashes)["a"] + lab.log("a")
    lab.restart("a")
    assert lab.crashes() == {}


def test_a_command_that_takes_too_long_is_ended(lab):
    with pytest.raises(subprocess.TimeoutExpired):
        lab.exec("a", ["sleep", "987"], timeout=0.2)
    eventually(lambda: "987" not in lab.exec("a", ["sh", "-c", "cat /proc/[0-9]*/cmdline"]).stdout)


def test_a_fault_that_fails_at_one_end_leaves_the_other_as_it_was(lab):
    states, faults = lab.link_states(), lab.faults()
    lab.exec("c", ["tc", "qdisc", "delete", "dev", device(lab, "c", 2), "root"], check=True)
    with pytest.raises(LabError):
        lab.degrade("a", "c", rate=1e6, loss=1.0)
    assert "rate 5Mbit" in classes(lab, "a", 2)
    assert not lab.exec("a", ["tc", "filter", "show", "dev", device(lab, "a", 2), "ingress"]).stdout
    assert (lab.link_states(), lab.faults()) == (states, faults)
