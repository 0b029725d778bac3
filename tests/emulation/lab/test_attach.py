"""`routerlab attach`, and the other commands on containers that are split over machines."""

import json
import os
import signal
import subprocess
import sys
from contextlib import contextmanager

import pytest

from emulation.cli import main
from emulation.errors import LabError
from emulation.lab import Lab
from emulation.lab.containers import engine
from emulation.lab.containers.session import Session
from emulation.lab.inventory import Inventory
from tests.emulation.lab.attached import connections, deployed
from tests.emulation.view.test_map import ask
from tests.polling import eventually

pytestmark = pytest.mark.containers

NAME = f"attach-{os.getpid()}"
SCENARIO = """
topology = "triangle.toml"
duration = "12s"
event = [
    { at = "1s", do = "blackhole", link = ["a", "B"] },
    { at = "7s", do = "drain", router = "B" },
    { at = "11s", do = "kill", router = "B" },
]
expect = [
    { that = "outage", from = "a", to = "B", before = "7s", at_most = "5s" },
    { that = "reachable", at = "8s" },
    { that = "no-loops" },
]
"""


class Split:
    def __init__(self, folder, machines):
        self.folder, self.machines = folder, machines
        self.routers = Inventory.read(folder).routers
        flags = [f"--connect={machine}={url}" for machine, url in connections(machines).items()]
        self.attach = " ".join(["attach", str(folder), "--engine=podman", *flags])

    def run(self, router, line):
        """Without podman, and so also on a machine that does not answer."""
        node = self.routers[router]
        return self.machines[node.machine].run(node.container, *line.split(), check=False)

    def hops(self, router, address):
        reply = self.run(router, f"ping -c1 -W1 {address}")
        return 65 - int(reply.split("ttl=")[1].split()[0]) if "ttl=" in reply else None

    def is_up(self, router):
        return "UP" in json.loads(self.run(router, "ip -json link show eth1"))[0]["flags"]

    def signal(self, router, number):
        self.machines[self.routers[router].machine].service.send_signal(number)


@pytest.fixture(scope="module")
def deployment(tmp_path_factory):
    with (
        deployed(tmp_path_factory.mktemp("lab"), split=True) as (folder, machines),
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setenv("ROUTERLAB_LAB", NAME)
        split = Split(folder, machines)
        assert main(split.attach.split()) == 0
        yield split
        main(["down"])


@pytest.fixture
def split(deployment):
    yield deployment
    deployment.signal("B", signal.SIGCONT)


@pytest.fixture
def routerlab(split, capfd):
    def run(line, code=0):
        capfd.readouterr()
        found = main(line.split())
        output = "".join(capfd.readouterr())
        assert code in (found, None), output
        return output

    return run


@contextmanager
def started(*words):
    with subprocess.Popen(
        [sys.executable, "-m", "emulation", *words], stdout=subprocess.PIPE, text=True
    ) as process:
        try:
            yield process
        finally:
            process.terminate()


def test_a_link_between_machines_is_cut_and_repaired(split, routerlab):
    def paths_have(hops):
        return split.hops("a", "10.0.0.2") == split.hops("B", "fd00::1") == hops

    assert "vxlan" in split.run("a", "ip -details link show eth1")
    eventually(lambda: paths_have(1))
    assert routerlab("link down a B") == "a - B: down, 5Mbit\n"
    eventually(lambda: paths_have(2))
    assert "a > c > B" in routerlab("trace a B")
    assert "link 0, a – B" in routerlab("health", code=1)
    assert "a – B cut" in routerlab("events")
    status = json.loads(routerlab("status --json"))
    assert [link["up"] for link in status["links"]] == [False, True, True]
    assert {router["machine"] for router in status["routers"]} == set(split.machines)
    routerlab("link up a B")
    eventually(lambda: paths_have(1))
    eventually(lambda: routerlab("health", code=None) == "healthy\n")


def test_leaving_keeps_the_containers_and_attaching_again_finds_their_faults(split, routerlab):
    routerlab("link blackhole a B --one-way")
    assert "a – B keeps its fault" in routerlab("down")
    routerlab("status", code=1)
    assert "a – B still has a fault" in routerlab(split.attach)
    assert "blackholed from a" in routerlab("status")
    routerlab("link up a B")
    eventually(lambda: split.hops("a", "10.0.0.2") == 1)


def test_exec_passes_on_a_signal_and_the_exit_code(split):
    script = "trap 'exit 7' INT; hostname; while :; do sleep 0.1; done"
    with started("exec", "B", "--", "sh", "-c", script) as process:
        assert process.stdout.readline() == "b\n"
        process.send_signal(signal.SIGINT)
        assert process.wait(30) == 7


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("capture a", "root on the containers' own machine"),
        ("prometheus", "its export includes"),
        ("cli", "use exec and link"),
    ],
)
def test_what_cannot_be_done_is_refused_with_the_reason(routerlab, line, reason):
    assert reason in routerlab(line, code=1)


def test_the_map_shows_the_lab_and_cuts_its_links(split):
    def state():
        return json.loads(ask(url, "/api/state?source=a&destination=B")[1])

    with started("view") as view:
        url = view.stdout.readline().split()[-1]
        eventually(lambda: any(sample["loss"] == 0 for sample in state()["history"]))
        assert {sample["median"] for sample in state()["history"]} == {None}
        eventually(lambda: state()["measured"].get("a", {}).keys() == {"0", "2"})
        assert b"need root" in ask(url, "/api/traffic", '{"load": 0.5}')[1]
        for change, path in (("down", ["a", "c", "B"]), ("up", ["a", "B"])):
            assert ask(url, "/api/link", json.dumps({"index": 0, "state": change}))[0] == 200
            eventually(lambda path=path: state()["routes"]["paths"][0]["routers"] == path)


def test_a_scenario_is_played_and_the_lab_is_left_as_it_was(split, routerlab, tmp_path):
    file = split.folder.parent / "scenario.toml"
    file.write_text(SCENARIO + 'traffic.main = { from = "a", to = "B", rate = "1Mbit" }')
    assert "is elsewhere" in routerlab(f"run {file} --on attached", code=2)
    file.write_text(SCENARIO.replace("triangle.toml", "ring:3").split("event")[0])
    assert "other routers, hosts or links" in routerlab(f"run {file} --on attached", code=2)
    file.write_text(SCENARIO)
    assert "cannot replace" in routerlab(f"run {file} --on attached --daemon shortest-path", code=2)

    routerlab(f"run {file} --on attached --out {tmp_path}")
    (run,) = json.loads((tmp_path / "results.json").read_text())["runs"]
    assert run["checks"][0]["value"] > 1  # the routers wait 2 s for a hello
    with Lab.attach() as lab:
        assert lab.running() == {*lab.routers} and all(it.carries for it in lab.link_states())
    eventually(lambda: routerlab("health", code=None) == "healthy\n")


def test_a_machine_that_does_not_answer_is_named_and_nothing_changes(split, routerlab):
    split.signal("B", signal.SIGSTOP)
    error = routerlab("link down a B", code=1)
    assert f"machine {split.routers['B'].machine} does not answer" in error
    assert split.is_up("a")
    split.signal("B", signal.SIGCONT)
    assert "down" not in routerlab("status") and split.is_up("B")


@pytest.mark.parametrize("step", ["begin", "commit"])
def test_a_machine_that_falls_silent_during_a_fault_leaves_no_half(split, monkeypatch, step):
    real = Session.call

    def call(session, request, *arguments, **options):
        if (request, session.machine.address) == (step, split.routers["B"].machine):
            assert split.is_up("B") == (step == "begin")
            split.signal("B", signal.SIGSTOP)
        return real(session, request, *arguments, **options)

    with Lab.attach() as lab:
        lab.running()
        with monkeypatch.context() as patch, pytest.raises(LabError, match="does not answer"):
            patch.setattr(Session, "call", call)
            patch.setattr(engine, "PATIENCE", 3.0)
            lab.link_down("a", "B")
        assert split.is_up("a") and lab.link_states()[0].up
        eventually(lambda: split.is_up("B"))  # while it is still cut off from us
        split.signal("B", signal.SIGCONT)
        lab.wait_until_routed()
        assert split.is_up("B")


def test_a_stopped_container_is_named_and_its_log_can_be_kept(split, routerlab, tmp_path):
    """Last, since the container's links end with it."""
    node = split.routers["c"]
    split.machines[node.machine].podman("stop", "--time=0", node.container)
    assert node.container in routerlab("status", code=1)
    routerlab(f"down --keep-logs {tmp_path}")
    assert "is router 10.0.0.3" in (tmp_path / "c.log").read_text()
