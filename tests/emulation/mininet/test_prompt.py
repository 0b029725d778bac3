"""A Topo file brought up from the command line, and Mininet's prompt on it."""

import os
import pty
import re
import select
import subprocess
import sys

import pytest

from emulation.cli import main
from emulation.lab import Lab
from emulation.mininet.prompt import LabNetwork
from tests.polling import eventually

pytestmark = pytest.mark.lab

NAME = f"prompt-{os.getpid()}"
CLI = [sys.executable, "-m", "emulation", "cli", "--lab", NAME]
TOPO = """
from mininet.topo import Topo

class Line(Topo):
    def build(self, bw):
        self.addLink(self.addHost("h1"), self.addSwitch("s1"))
        self.addLink(self.addHost("h2"), self.addSwitch("s-2"))
        self.addLink(self.addHost("h3", ip="192.168.3.7/24"), "s-2")
        self.addLink("s1", "s-2", bw=bw)

topos = {"line": Line}
"""


@pytest.fixture(scope="module")
def topo(tmp_path_factory):
    path = tmp_path_factory.mktemp("topo") / "topo.py"
    path.write_text(TOPO)
    return str(path)


@pytest.fixture(scope="module")
def lab(topo):
    assert main(["up", topo, "--topo", "line,8", "--lab", NAME]) == 0
    with Lab.attach(NAME) as lab:
        yield lab
        lab.down()


def typed(*lines):
    text = "".join(f"{line}\n" for line in lines)
    return subprocess.run(CLI, input=text, capture_output=True, text=True, timeout=120)


def test_mininets_commands_act_on_the_lab(lab):
    done = typed(
        "pingall", "s-2 ping -c1 h1", "net", "py net.iperf([h1, h3], seconds=1, fmt='m')",
        "link s1 s-2 down", "links", "pingall 1",
    )  # fmt: skip
    assert done.returncode == 0, done.stdout + done.stderr
    assert "0% dropped (6/6 received)" in done.stdout
    assert "bytes from 10.0.0.1" in done.stdout
    assert "h1 h1-eth0:s1-lan0" in done.stdout
    assert 0 < float(re.search(r"Results: \['([\d.]+) Mbits", done.stdout)[1]) <= 8
    assert "s1-eth0<->s-2-eth0 (DOWN DOWN)" in done.stdout
    assert "66% dropped (2/6 received)" in done.stdout
    assert typed("link up s1 s-2").returncode == 0
    lab.wait_until_routed()
    assert lab.unreachable_pairs() == []


def test_mistakes_are_named_and_the_prompt_goes_on(lab):
    done = typed("link h1 h2 down", "h9 ls", "h1 echo still $((40 + 2))")
    assert done.returncode == 1
    for text in ("no link joins h1 and h2", "'h9' is not a command", "still 42"):
        assert text in done.stdout


def test_ctrl_c_at_a_terminal_ends_only_the_command(lab, tmp_path):
    ours, theirs = pty.openpty()
    seen = bytearray()

    def expect(text):
        def arrived():
            while select.select([ours], [], [], 0)[0]:
                seen.extend(os.read(ours, 4096))
            return text in seen

        eventually(arrived)
        del seen[: seen.index(text) + len(text)]

    terminal = dict.fromkeys(("stdin", "stdout", "stderr"), theirs)
    environment = os.environ | {"HOME": str(tmp_path)}
    with subprocess.Popen(["setsid", "--ctty", *CLI], env=environment, **terminal) as process:
        try:
            for keys, answer in (
                (b"", b"mininet> "),
                (b"h1 ping -w 60 h2\n", b"bytes from 10.0.0.2"),
                (b"\x03", b"mininet> "),
                (b"h1 echo $((40 + 2))\n", b"42"),
                (b"", b"mininet> "),
            ):
                os.write(ours, keys)
                expect(answer)
            os.write(ours, b"exit\n")
            assert process.wait(30) == 0
        finally:
            process.kill()
            os.close(ours)
            os.close(theirs)


def test_the_prompt_needs_no_root_and_leaves_the_hosts_limits_alone(lab, monkeypatch):
    monkeypatch.setattr("mininet.net.Mininet.inited", False)
    for step in ("ensureRoot", "fixLimits"):
        monkeypatch.setattr(f"mininet.net.{step}", lambda step=step: pytest.fail(step))
    for node in LabNetwork(lab).values():
        assert lab.address(node.name) in node.cmd("ip address")
        node.terminate()


def test_link_takes_its_action_first_or_last(lab):
    assert main(["link", "s1", "s-2", "degrade", "--drop-over", "900", "--lab", NAME]) == 0
    assert lab.link_states()[0].drop_over == 900
    assert main(["link", "--lab", NAME, "h1", "s1", "down"]) == 0
    assert not lab.link_states(access=True)[1].up
    for ends in (["s1", "s-2"], ["h1", "s1"]):
        assert main(["link", "up", *ends, "--lab", NAME]) == 0
    assert all(state.up and not state.drop_over for state in lab.link_states(access=True))


@pytest.mark.parametrize("daemon", ["frr", "bird", "babeld"])
def test_a_peer_announces_the_hosts_too(topo, daemon):
    name = f"{NAME}-{daemon}"
    assert main(["up", f"{topo}:line,8", "--daemon", daemon, "--lab", name]) == 0
    with Lab.attach(name) as lab:
        try:
            assert lab.daemon_name == daemon
            for host in ("h2", "h3"):
                lab.exec("h1", ["ping", "-c1", "-w20", host], check=True)
        finally:
            lab.down()


def test_a_peer_refuses_routerds_options(capsys):
    assert main(["up", "ring:3", "--daemon", "frr", "--algorithm", "td"]) == 2
    assert "--algorithm is for routerd" in capsys.readouterr().err
