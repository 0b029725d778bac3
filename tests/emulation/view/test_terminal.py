"""`routerlab trace` and `routerlab capture` on a real lab."""

import json
import subprocess

import pytest

from emulation.capture import Capture, capture, read_pcap
from emulation.cli import main
from emulation.lab import Lab
from emulation.layers import Datagram, core
from protocol.wire import codec
from tests.polling import eventually

pytestmark = pytest.mark.lab


@pytest.fixture
def run(lab, capsys, monkeypatch):
    monkeypatch.setenv("ROUTERLAB_LAB", lab.name)
    monkeypatch.setattr("signal.signal", lambda *_: None)  # pytest keeps its own handlers

    def run(*arguments):
        code = main([str(argument) for argument in arguments])
        output, errors = capsys.readouterr()
        return code, output.splitlines(), errors

    return run


def shares(lines):
    return {path: float(share) for share, path in (line.split("%  ") for line in lines)}


def halves(*paths):
    return pytest.approx(dict.fromkeys(paths, 50), abs=2)  # the kernel has whole buckets


def test_trace_follows_the_kernels(run):
    eventually(lambda: shares(run("trace", "a", "d")[1]) == halves("a > b > d", "a > c > d"))
    code, lines, _ = run("trace", "--ipv6", "a", "d")
    assert (code, shares(lines)) == (0, halves("a > b > d", "a > c > d"))
    assert run("trace", "a", "d", "--limit", 1)[1][1].endswith("%  on further paths")
    found = json.loads("".join(run("trace", "a", "b", "--json")[1]))
    assert found["paths"] == [{"routers": ["a", "b"], "share": 1.0, "outcome": "delivered"}]


def test_trace_shows_a_loop_and_a_dead_end_that_no_daemon_knows_of(run, lab):
    eventually(lambda: shares(run("trace", "a", "d")[1]) == halves("a > b > d", "a > c > d"))
    back = next(interface.name for interface in lab.interfaces("b") if interface.peer == "a")
    routes = {"b": [lab.address("d"), "dev", back], "c": ["blackhole", lab.address("d")]}
    for name, route in routes.items():
        lab.exec(name, ["ip", "route", "add", *route], check=True)
    code, lines, _ = run("trace", "a", "d")
    for name, route in routes.items():
        lab.exec(name, ["ip", "route", "del", *route], check=True)
    assert (code, shares(lines)) == (1, halves("a > b > a  (loop)", "a > c  (no route)"))


def test_captured_packets_are_the_daemons_own(lab):
    key = (lab.sites["a"].directory / "key").read_bytes().strip()
    frames = capture(lab, "a", "b", types=["hello"], count=10, duration=30)
    assert {(frame.sender, frame.receiver) for frame in frames} == {("a", "b"), ("b", "a")}
    for frame in frames:
        datagram = frame.packet[Datagram]
        assert datagram.router == lab.router_id(frame.sender)
        assert datagram.is_signed(key, frame.packet["IPv6"].src)
        assert {(type(hello), hello.interval) for hello in frame.messages} == {(core.Hello, 200)}


def test_a_capture_of_the_lab_has_each_packet_once_and_no_data(lab):
    with Capture(lab) as listening:
        assert lab.unreachable_pairs(4) == lab.unreachable_pairs(6) == []
        frames = list(listening.frames(duration=1))
    assert {frame.sender for frame in frames} == set(lab.routers)
    assert all(frame.packet["UDP"].dport == codec.PORT for frame in frames)
    # Discovery repeats the same bytes every second, but a session counts its datagrams.
    counted = [bytes(frame.packet) for frame in frames if frame.packet["UDP"].payload.counter]
    assert len(set(counted)) == len(counted) > 0


def test_a_capture_outlives_a_cut_and_sees_the_prefixes_come_back(lab):
    with Capture(lab, "a") as listening:
        lab.link_down("a", "b")
        lab.stop("b")
        lab.link_up("a", "b")
        lab.start("b")
        lines = (line for frame in listening.frames(["page"], 30) for line in frame.lines())
        assert any("b > a  page" in line and f"{lab.address('b')}/32" in line for line in lines)


def test_ipv4_is_captured_too():
    with Lab("line:2", start=False) as lab, Capture(lab, "r1") as listening:
        with lab.socket("r0") as sender:
            lab.exec("r0", ["ip", "route", "add", "224.0.0.0/4", "dev", "eth0"], check=True)
            for port in (codec.PORT + 1, codec.PORT):
                sender.sendto(
                    bytes(Datagram.carrying(core.Ack(counter=port))), (codec.GROUP_V4, port)
                )
        assert next(listening.frames(duration=30)).lines()[0].endswith("r0 > r1  ack counter=6779")


def test_a_written_pcap_reads_back_here_and_in_tcpdump(run, require, tmp_path):
    path = tmp_path / "hellos.pcap"
    code, live, _ = run("capture", "a", "b", "--type", "hello", "--count", 3, "--write", path)
    assert (code, len(live)) == (0, 3)
    _, stored, _ = run("capture", "--read", path)
    messages = [[line.partition("  ")[2] for line in lines] for lines in (live, stored)]
    assert messages[0] == [text for text in messages[1] if text.startswith("hello")]
    assert list(read_pcap(path, ["ant"])) == []
    assert run("capture", "--read", path, "--write", path)[0] == 2
    assert "mac" in "".join(run("capture", "--read", path, "--verbose")[1])
    require("tcpdump")
    with path.open("rb") as file:
        listing = subprocess.check_output(["tcpdump", "-nr", "-", "udp port 6779"], stdin=file)
    assert len(listing.splitlines()) == 3


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["trace", "a", "e"], "no router or host named 'e'"),
        (["trace", "e", "e"], "no router or host named 'e'"),
        (["capture", "a", "d"], "no link joins a and d"),
        (["capture", "--type", "helo"], "did you mean 'hello'"),
        (["capture", "--read", __file__], "not a pcap file"),
        (["capture", "--read", "missing.pcap"], "No such file"),
        (["capture", "a", "--read", __file__], "takes no router"),
    ],
)
def test_mistakes_get_one_line(run, arguments, cause):
    code, output, errors = run(*arguments)
    assert (code, output, errors.count("\n")) == (2, [], 1)
    assert cause in errors
