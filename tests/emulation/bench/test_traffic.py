"""The generators against a network whose answer is known: a > b > c, with 1 Mbit/s from b to c."""

import socket
import time

import pytest

from emulation.errors import InputError
from emulation.lab import Daemon, Lab
from emulation.lab.plan import plan_ends
from emulation.measure.meters import CostMeter
from emulation.topology import Link, Topology
from emulation.traffic import Probe, TcpLoad, UdpLoad
from emulation.traffic.flows import MAX_FLOWS_PER_PAIR, split
from tests.polling import eventually

LINE = Topology("line", ("a", "b", "c"), (Link("a", "b"), Link("b", "c", rate=1e6, queue=10)))


class StaticRoutes(Daemon):
    name = "static"

    def commands(self, site):
        return [["sleep", "infinity"]]

    def setup(self, site):
        ends, commands = plan_ends(LINE), []
        for end in (end for end in ends if end.router == site.name):
            peer = ends[end.opposite]
            number = LINE.routers.index(peer.router) + 1
            for prefix in (f"10.0.0.{number}", f"fd00::{number}"):
                prefix = (
                    prefix if site.name == "b" else f"{prefix[:-1]}0/{24 if '.' in prefix else 64}"
                )
                via = ["via", "inet6", peer.link_local, "dev", end.interface]
                commands.append(["ip", "route", "add", prefix, *via])
        return commands


@pytest.fixture(scope="module")
def lab():
    with Lab(LINE, daemon=StaticRoutes()) as built:
        built.wait_until_routed()
        yield built


def undisturbed(load, seconds):
    """A measurement during which the generator had the CPU it needed."""
    (totals,) = eventually(lambda: [t for t in [load.measure(seconds)] if not t.behind])
    return totals


def test_flows_are_of_about_equal_size():
    demands = {("a", "b"): 900.0, ("a", "c"): 100.0, ("b", "c"): 0.01, ("c", "a"): 0.0}
    assert split(demands, 100) == {("a", "b"): 90, ("a", "c"): 10, ("b", "c"): 1}
    assert split(demands, 10_000)["a", "b"] == MAX_FLOWS_PER_PAIR


@pytest.mark.lab
def test_a_probe_finds_ports_beside_a_load_with_the_same_seed(lab):
    with UdpLoad(lab, {("a", "c"): 1e5}, flows=MAX_FLOWS_PER_PAIR), Probe(lab, "a", "c") as probe:
        eventually(probe.delivering)


@pytest.mark.lab
def test_udp_loses_what_the_bottleneck_drops(lab):
    before = lab.link_counters()[1][0]
    with UdpLoad(lab, {("a", "c"): 4e6}) as load:

        def matches_the_bottleneck():
            totals = undisturbed(load, 1.0)
            assert totals.offered == pytest.approx(4e6, rel=0.03)
            assert totals.throughput == pytest.approx(1e6, rel=0.05)
            assert totals.mean_delay == pytest.approx(10 * 1500 * 8 / 1e6, rel=0.15)
            return totals.mean_hops == 2

        eventually(matches_the_bottleneck)
        load.set_demands({})

        def all_accounted_for():
            sent, delivered = load.pairs()["a", "c"]
            after = lab.link_counters()[1][0]
            # Neighbour discovery adds a few small packets to the shaper's counts.
            assert delivered == (after.bytes - before.bytes) // 1500
            assert sent - delivered == pytest.approx(after.drops - before.drops, abs=5)
            return sum(part.delivered for part in load.series(step=0.1)) == delivered

        eventually(all_accounted_for)


@pytest.mark.lab
@pytest.mark.parametrize("version", [4, 6])
def test_udp_within_capacity_arrives_whole_and_stops_in_time(lab, version):
    demands = {("a", "b"): 1e6, ("b", "a"): 1e6}
    with UdpLoad(lab, demands, version=version, duration=0.5) as load:
        totals = load.settled(0, 0.5)
        assert totals.delivered == totals.sent > 0
        assert totals.mean_hops == 1
        assert load.between(0.5, load.now()).sent == 0


@pytest.mark.lab
def test_a_generator_that_cannot_keep_up_says_so(lab):
    with UdpLoad(lab, {("a", "b"): 1e12}, duration=0.5) as load:
        assert load.settled(0, 0.5).behind


@pytest.mark.lab
@pytest.mark.parametrize("demands", [{("a", "x"): 1.0}, {("a", "a"): 1.0}, {("a", "b"): -1.0}])
def test_bad_demands_are_refused(lab, demands):
    with pytest.raises(InputError, match="traffic"):
        UdpLoad(lab, demands)


@pytest.mark.lab
@pytest.mark.parametrize(("paced", "to", "frames"), [(True, "b", 2e6), (False, "c", 1e6)])
def test_tcp_gets_its_demand_or_the_whole_bottleneck(lab, paced, to, frames):
    with TcpLoad(lab, {("a", to): 2e6}, flows=3, paced=paced) as load:
        expected = pytest.approx(frames * 1448 / 1514, rel=0.1)
        eventually(lambda: load.measure(0.7).goodput == expected)
        if not paced:
            eventually(lambda: load.totals().retransmitted and load.totals().out_of_order)
        eventually(lambda: load.totals().connected == 3)
        totals = load.totals()
        assert totals.segments >= totals.received / 1448


@pytest.mark.lab
def test_the_probe_times_a_blackhole(lab):
    with Probe(lab, "a", "b") as probe:
        eventually(lambda: probe.delivering(probe.now() - 0.1))
        earliest = probe.now()
        lab.blackhole("a", "b")
        surely_from = probe.now()
        time.sleep(0.3)
        surely_until = probe.now()
        lab.link_up("a", "b")
        repaired = probe.now()
        eventually(lambda: probe.delivering(repaired))
        (outage,) = probe.outages(earliest)
        assert outage.ended
        assert earliest <= outage.start <= surely_from + 0.2
        assert surely_until <= outage.start + outage.duration <= probe.now()
        assert 0 < outage.lost <= outage.duration * 1000 + 2
        assert probe.longest_outage(probe.now()) == 0


@pytest.mark.lab
def test_the_probe_shows_how_late_its_slowest_packet_was(lab):
    with Probe(lab, "a", "b", interval=0.01) as probe:
        eventually(probe.delivering)
        before = probe.slowest_trip()
        try:
            lab.degrade("a", "b", delay=before + 0.2)
            eventually(lambda: probe.slowest_trip() > before + 0.19)
        finally:
            lab.link_up("a", "b")


@pytest.mark.lab
def test_the_meter_counts_other_packets_and_route_changes_but_not_the_load(lab):
    with UdpLoad(lab, {("a", "b"): 2e6}), CostMeter(lab) as meter:
        lab.exec("a", ["ip", "route", "add", "blackhole", "192.0.2.0/24"], check=True)
        lab.exec("a", ["ip", "route", "delete", "192.0.2.0/24"], check=True)
        with lab.socket("c", socket.AF_INET) as sender, lab.socket("b") as receiver:
            receiver.bind((lab.address("b"), 0))
            for _ in range(5):
                sender.sendto(bytes(1000 - 42), receiver.getsockname())
            for _ in range(5):
                receiver.recv(1000)
        time.sleep(0.2)
        meter.poll()
        assert meter.writes == 2
        assert 5000 <= meter.control_bytes.total() < 6500  # neighbour discovery adds a little
