"""`routerlab run` on real daemons."""

import json

import pytest

from emulation.capture import read_pcap
from emulation.cli import main

pytestmark = pytest.mark.lab

# Slow hellos, so that a busy machine does not pass for a failed link.
HEAD = 'config.timers = { hello = "200ms", multiplier = 10 }\n'


def run(tmp_path, text, *flags):
    (tmp_path / "test.toml").write_text(HEAD + text)
    out = tmp_path / "out"
    code = main(["run", str(tmp_path / "test.toml"), "--out", str(out), *flags])
    return code, json.loads((out / "results.json").read_text()), out


def test_a_scenario_that_holds_exits_0_and_leaves_its_folder(tmp_path):
    code, results, out = run(
        tmp_path,
        """
        topology = "ring:3"
        duration = "6s"
        traffic.video = { from = "r0", to = "r1", rate = "0Mbit" }
        traffic.greedy = { from = "r1", to = "r2", rate = "0Mbit" }
        event = [
            { at = "0s", do = "reserve", traffic = "video", bandwidth = "2Mbit" },
            { at = "0s", do = "reserve", traffic = "greedy", bandwidth = "9Mbit" },
            { at = "1s", do = "send", traffic = "video", rate = "1Mbit" },
            { at = "1s", do = "down", link = ["r0", "r1"] },
            { at = "5.5s", do = "release", traffic = "video" },
        ]
        expect = [
            { that = "circuit", traffic = "video", is = "up", at = "5s" },
            { that = "circuit", traffic = "greedy", is = "refused" },
            { that = "loss", traffic = "video", after = "4s", at_most = "20%" },
            { that = "outage", from = "r0", to = "r1", at_most = "4s" },
            { that = "reachable" },
            { that = "no-loops" },
        ]
        """,
        "--pcap",
    )
    (played,) = results["runs"]
    assert (code, results["version"], results["passed"]) == (0, 1, True), played
    assert played["checks"][0]["found"] == "up: r0 > r2 > r1"
    assert played["traffic"]["video"]["offered"][0] == 0
    assert max(played["traffic"]["video"]["throughput"]) > 5e5
    assert "data:image/svg+xml" in (out / "report.html").read_text()
    assert (out / played["folder"] / "logs" / "r0.log").read_text()
    assert next(read_pcap(out / played["folder"] / "pcap" / "r0.pcap", ["pathresv"]))


def test_every_expectation_can_fail_and_a_crash_does_not_stop_the_next_daemon(tmp_path):
    (tmp_path / "dying_learner.py").write_text(
        "import os\n"
        "from protocol.learners import Learner\n"
        "class Dying(Learner):\n"
        "    name = 'dying'\n"
        "    def weights(self, destination):\n"
        "        os._exit(7)\n"
    )
    code, results, _ = run(
        tmp_path,
        """
        topology = "line:3"
        duration = "3s"
        daemons = ["dying_learner:Dying", "shortest-path"]
        traffic.main = { from = "r0", to = "r2", rate = "1Mbit" }
        event = [
            { at = "0s", do = "degrade", link = ["r0", "r1"], delay = "20ms" },
            { at = "1.5s", do = "blackhole", link = ["r1", "r2"], one_way = true },
        ]
        expect = [
            { that = "loss", traffic = "main", at_most = "1%" },
            { that = "outage", from = "r0", to = "r2", at_most = "100ms" },
            { that = "delay", traffic = "main", at_most = "5ms" },
            { that = "reachable", from = "r0", to = "r2" },
            { that = "unreachable", from = "r0", to = "r1", daemons = ["dying_learner:Dying"] },
        ]
        """,
    )
    dying, played = results["runs"]
    assert (code, results["passed"], played["passed"], dying["passed"]) == (1, False, False, False)
    assert "exited with code 7" in dying["error"]
    loss, outage, delay, reachable, unreachable, crashes = played["checks"]
    assert not any(check["holds"] for check in (loss, outage, delay, reachable, unreachable))
    assert crashes["holds"] and not unreachable["required"]
    # The link was dead from its event to the end, give or take the time that the event took.
    dead = 3 - played["events"][1]["began"]
    assert dead / 2 < outage["value"] < dead + 0.5
    assert 0.2 < loss["value"] < 0.7
    assert delay["value"] > 0.015


def test_a_drained_link_can_fail_unnoticed_and_is_used_again_afterwards(tmp_path):
    code, results, _ = run(
        tmp_path,
        """
        topology = "ring:3"
        duration = "7s"
        traffic.main = { from = "r0", to = "r1", rate = "1Mbit" }
        event = [
            { at = "0s", do = "drain", router = "r0", towards = "r1" },
            { at = "2s", do = "blackhole", link = ["r0", "r1"] },
            { at = "3s", do = "up", link = ["r0", "r1"] },
            { at = "3s", do = "undrain", router = "r0" },
        ]
        expect = [{ that = "loss", traffic = "main", before = "4s", at_most = "2%" }]
        """,
    )
    (played,) = results["runs"]
    assert code == 0, played
    direct = played["links"]["mean"][0][0]
    assert direct > 0.03  # 1 of 5 Mbit/s, for some of the last 4 s


def test_tcp_transfers_on_a_lan_start_stop_and_finish(tmp_path):
    code, results, out = run(
        tmp_path,
        """
        topology = "lan:3"
        duration = "4s"
        network = { rate = "20Mbit", offloads = true }
        traffic.long = { protocol = "tcp", from = "r0", to = "r1", start = "1s", stop = "3s" }
        traffic.small = { protocol = "tcp", size = "20kB" }
        traffic.huge = { protocol = "tcp", from = "r2", to = "r0", size = "1GB", start = "2s" }
        event = [{ at = "3.5s", do = "down", link = ["r2", "s0"] }]
        expect = [
            { that = "throughput", traffic = "long", after = "1s", at_least = "1Mbit" },
            { that = "throughput", traffic = "long", before = "0.5s", at_least = "1kbit" },
            { that = "throughput", traffic = "long", after = "3.7s", at_least = "1kbit" },
            { that = "throughput", traffic = "long", at_least = "11Mbit" },
            { that = "finished", traffic = "small" },
            { that = "finished", traffic = "huge" },
        ]
        """,
    )
    (played,) = results["runs"]
    holds = [check["holds"] for check in played["checks"]]
    assert (code, holds) == (1, [True, False, False, False, True, False, True]), played["checks"]
    assert max(played["traffic"]["long"]["throughput"]) > 1e6
    assert "Traffic: long" in (out / "report.html").read_text()
