"""The experiments on unequal, hidden and damaged links, where OSPF's figures can be foretold."""

import argparse
import math
import random
import statistics
import time
from types import SimpleNamespace

import pytest

from emulation.bench import networks, plan, results, runner
from emulation.bench.catalogue import EXPERIMENTS
from emulation.bench.experiments import connections, outages
from emulation.cli import main
from emulation.commands import bench
from emulation.lab import Counters, Lab
from emulation.lab.peers import daemon_named
from emulation.lab.plan import plan_sites
from emulation.measure import machine
from emulation.topology import adjust, load
from emulation.traffic import Probe
from emulation.traffic.tcp import PAYLOAD_SHARE
from emulation.traffic.transfers import Transfer, Transfers
from emulation.traffic.web import web_transfers
from tests.emulation.lab.static_routes import add_route, routed_line
from tests.polling import eventually

QUICK = "--settle 0.5s --window 1s"


@pytest.fixture
def measure(monkeypatch, installed):
    """Timing is noisy, so the median of three runs must be as expected.

    Two run side by side, and if both are right the third cannot change that. A run that withholds
    its figures, because the machine stalled, is made again. One with wrong figures always counts.
    """
    monkeypatch.setattr(machine, "MAX_BUSY", 1.0)

    def run(command, **expected):
        (job,) = jobs(f"{QUICK} {command}")
        installed(job.daemon)
        runs = []

        def have(count):
            made, missing = [], count - len(runs)
            runner.run([job] * missing, missing, lambda result, _: made.append(result))
            runs.extend(result.figures for result in made if not result.withheld)
            assert len(runs) == count, [result.withheld for result in made]
            return True

        eventually(lambda: have(2), timeout=90)
        if any(each.get(name) != value for each in runs for name, value in expected.items()):
            eventually(lambda: have(3), timeout=90)
        names = {name for each in runs for name in each}
        medians = {n: statistics.median(each.get(n, math.inf) for each in runs) for n in names}
        assert {name: medians.get(name) for name in expected} == expected, runs
        return medians

    return run


def near(value, margin=0.05):
    return pytest.approx(value, abs=margin)


@pytest.mark.lab
def test_one_hidden_path_carries_downloads_but_not_the_load_of_three(measure):
    command = "uplinks:4,4,4 -d babeld -e hidden-uplinks --size 50kB --settle 0.1s"
    measure(command, loss=near(1 - 4 / 9.6, 0.08), speed=near(1, 0.25))


@pytest.mark.lab
def test_a_hidden_link_that_slows_loses_what_it_no_longer_carries(measure):
    command = "line:2 -d bird -e rate-change --load 150% --fall-to 50%"
    measure(command, loss_fallen=near(1 / 3), loss_recovered=near(1 / 3))


@pytest.mark.lab
def test_a_cut_far_from_the_source_costs_the_packets_on_the_wire():
    """The kernel of b has a second route, so only what was sent well before the cut is lost."""
    with routed_line() as lab:
        lab.degrade("a", "b", delay=0.3, both=False)
        lab.degrade("b", "c", delay=0.1, both=False, link=1)
        add_route(lab, "b", "c", {2: 1}, metric=9)
        lab.exec("b", ["sysctl", "net.ipv4.conf.all.ignore_routes_with_linkdown=1"], check=True)
        trial = SimpleNamespace(lab=lab, topology=lab.topology, sleep=time.sleep)
        with Probe(lab, "a", "c", interval=0.01) as probe:
            eventually(probe.delivering)
            counted = outages.fail_link(trial, probe, 1, silently=False)
            lost = probe.outages()
    assert counted == [outage.duration for outage in lost] != []


@pytest.mark.lab
def test_hellos_do_not_notice_the_loss_of_large_packets(measure):
    measure("-d babeld -e large-loss", loss=1, back=near(0, 0.5))


@pytest.mark.lab
@pytest.mark.parametrize(
    ("experiment", "spec"),
    [
        ("carrier", "ring:3 --cuts 1"),
        ("download", "detour:2,20 --size 50kB"),
        ("uplinks", "uplinks:4,4 --size 50kB"),
        ("hidden", "line:2"),
        ("lossy", "detour:5,5 --drop 25%"),
        ("calls", "line:2 --delay 1ms"),
        ("transfer", "line:2 --delay 1ms"),
        ("gigabit", "line:2"),
        ("lan", "lan:4"),
        ("parallel", "line:2"),
        ("lan-idle", "lan:2"),
        ("mobility", "lan:3 --shifts 1"),
    ],
)
def test_an_experiment_gives_its_figures_for_routerd(tmp_path, monkeypatch, experiment, spec):
    monkeypatch.setattr(machine, "MAX_BUSY", 1.0)
    command = f"bench {QUICK} {spec} -d adaptive -e {experiment} --out".split()
    eventually(lambda: main([*command, str(tmp_path)]) == 0, timeout=90)  # 1 if it is withheld
    (result,) = results.read_all(tmp_path)
    assert EXPERIMENTS[experiment].figures[0] in result.figures


@pytest.mark.lab
def test_every_shifted_matrix_is_offered_at_its_own_optimum(measure):
    command = "line:3 -d babeld -e shifting --shifts 2 --period 1s --load 50%"
    measure(command, loss=0, loss_most=0)


@pytest.mark.lab
def test_web_transfers_all_finish(measure):
    figures = measure("line:2 -d babeld -e web --load 40%", unfinished=0, transfers=23)
    assert 10_000 * 8 / 5e6 < figures["time_median"] < figures["time"] < figures["time_99"]


@pytest.mark.lab
@pytest.mark.parametrize("name", ["frr", "bird-optimised"])
def test_transfers_between_hosts_take_the_time_of_their_path(name, installed):
    installed(name)
    topology = adjust.with_hosts(load("detour:5,5"))
    with Lab(topology, daemon=daemon_named(name, topology)) as lab:
        lab.wait_until_routed()
        ways = {"r1", "r2"} if name == "bird-optimised" else {"r1"}
        eventually(lambda: set(lab.next_hops("r0", "r1")) == ways)
        sizes = (50_000, 200_000)
        transfers = [Transfer(0.0, "h0", "h1", size) for size in sizes]
        with Transfers(lab, transfers * 3, in_turn=True) as running:
            eventually(lambda: running.pending() == 0)
            timings = running.timings()
        assert all(timing.finished for timing in timings)
        medians = [statistics.median(each.seconds for each in timings[n::2]) for n in (0, 1)]
        ideal = [size * 8 / PAYLOAD_SHARE[4] / 5e6 for size in sizes]
        assert medians == pytest.approx(ideal, rel=0.25)
        lab.exec("h0", ["ip", "route", "add", "unreachable", lab.address("h1")], check=True)
        with Transfers(lab, transfers) as running:
            eventually(lambda: running.pending() == 0)
            assert not any(timing.finished for timing in running.timings())


@pytest.mark.parametrize(("priority", "expected"), [(True, "bfd no"), (False, "bfd yes")])
def test_ospf_runs_bfd_on_a_hidden_link_only_when_asked(tmp_path, installed, priority, expected):
    installed("bird")
    topology = adjust.with_links(load("line:2"), hidden=True)
    site = plan_sites(topology, tmp_path, 0)["r0"]
    site.directory.mkdir()
    daemon_named("bird", topology, priority=priority).commands(site)
    assert expected in (site.directory / "bird.conf").read_text()


@pytest.mark.parametrize("segments", [1, 44])
def test_arriving_bytes_count_alike_with_and_without_offloads(segments):
    packets = 440 // segments
    counted = Counters(bytes=440 * 1448 + packets * 66, packets=packets)
    assert connections._as_full_frames(counted) == pytest.approx(440 * 1514)


def test_the_web_workload_is_seeded_and_offers_its_demands():
    demands = {("a", "b"): 30e6, ("b", "a"): 10e6}
    transfers = web_transfers(demands, 5, 35, seed=1)
    assert transfers == web_transfers(demands, 5, 35, seed=1) != web_transfers(demands, 5, 35, 2)
    sizes = [transfer.size for transfer in transfers]
    assert sum(sizes) * 8 / PAYLOAD_SHARE[4] / 30 == pytest.approx(40e6, rel=0.02)
    assert (min(sizes), max(sizes)) == (pytest.approx(10_000, rel=0.01), 5_000_000)
    assert statistics.median(sizes) == pytest.approx(10_000 * 2 ** (1 / 1.05), rel=0.01)
    assert statistics.fmean(transfer.source == "a" for transfer in transfers) == near(0.75)
    assert 5 <= transfers[0].start < transfers[-1].start <= 35


@pytest.mark.parametrize(
    ("spec", "best"), [("detour:2,20", (20e6, 1)), ("uplinks:0.5,16,6", (16e6, 2))]
)
def test_the_best_path_is_the_widest(spec, best):
    assert networks.best_path(load(spec)) == best


def jobs(command):
    parser = argparse.ArgumentParser()
    bench.register(parser.add_subparsers())
    return plan.jobs(parser.parse_args(["bench", *command.split()]))


def planned(command):
    found = jobs(f"-d adaptive {command}")
    return [(name, job.case(name).network) for job in found for name in job.experiments]


def test_each_edge_of_a_fat_tree_sends_to_another_pod_and_receives_from_one():
    tree = load("fattree:4")
    first, again, other = (networks.permutation(tree, random.Random(seed)) for seed in (1, 1, 2))
    assert first == again != other
    edges = sorted(name for name in tree.routers if name.startswith("edge"))
    assert [sorted(ends) for ends in zip(*first, strict=True)] == [edges, edges]
    assert all(a.partition("-")[0] != b.partition("-")[0] for a, b in first)


def test_an_experiment_runs_on_its_own_network_unless_one_is_named():
    assert planned("-e lossy,download,web --drop 2%,10% --load 75%") == [
        ("web", "nobel-us"),
        ("download", "detour-2-20"),
        ("lossy", "detour-5-5, load 75%, drop 2%"),
        ("lossy", "detour-5-5, load 75%, drop 10%"),
    ]
    assert planned("ring:4 -e download,idle --size 2MB --hidden") == [
        ("idle", "ring-4, hidden"),
        ("download", "ring-4, hidden, size 2MB"),
    ]
