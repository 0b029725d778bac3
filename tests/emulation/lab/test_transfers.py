"""Large TCP transfers under the default learner, followed by their packets."""

import socket
import time
from urllib.request import urlopen

import pytest
from prometheus_client.parser import text_string_to_metric_families

from emulation.lab import Lab
from emulation.measure.flow_paths import POLL, PathMeter
from emulation.topology import adjust, load
from emulation.traffic.tcp import LongTransfers
from routerd.control.show_text import VIEWS
from tests.polling import eventually

pytestmark = pytest.mark.lab

PAIR = "h0", "h1"


def watch(paths, seconds):
    for _ in range(round(seconds / POLL)):
        time.sleep(POLL)
        paths.poll()


def test_one_transfer_never_moves_and_two_get_a_path_each():
    """The detour is longer, so no hash can have put a transfer on it."""
    with Lab(adjust.with_hosts(load("detour:5,5"))) as lab, PathMeter(lab) as paths:
        lab.wait_until_routed()
        eventually(lambda: lab.next_hops("r0", "r1") == {"r1": 1})
        with LongTransfers(lab, [PAIR], seed=1):
            watch(paths, 3)
            assert paths.most_changes(socket.IPPROTO_TCP) == 0
            assert list(paths.lengths(*PAIR)) == [1]

            def both_paths_are_full():
                before = paths.lengths(*PAIR)
                watch(paths, 1)
                samples = paths.lengths(*PAIR) - before
                return min(samples[1], samples[2]) > 0.4 * samples.total()

            def shown():
                route = lab.client("r0").request("show", what="route", address=lab.address("h1"))
                assert [len(hop["large_flows"]) for hop in route["next_hops"]] == [1, 1]
                return route

            with LongTransfers(lab, [PAIR], seed=2):
                eventually(both_paths_are_full)
                route = eventually(shown)
                with urlopen(lab.metrics_url("r0")) as page:
                    families = text_string_to_metric_families(page.read().decode())
                metrics = {each.name: [one.value for one in each.samples] for each in families}
        flows = [flow for hop in route["next_hops"] for flow in hop["large_flows"]]
        assert all(flow["held"] and flow["source"] == lab.address("h0") for flow in flows)
        assert VIEWS["route"](route).count(f"TCP {lab.address('h0')} port ") == 2
        assert metrics["routerd_next_hop_large_flows"] == [1, 1]
        assert metrics["routerd_held_flows"] == [2]
        assert metrics["routerd_flow_moves"][0] >= route["flow_moves"] >= 1


def test_a_long_transfer_is_not_held_back_by_its_receivers_window():
    """A window of 64 kB would pass 320 kB a second here."""
    topology = adjust.with_links(load("line:2"), rate=10e6, delay=0.1)
    with Lab(topology) as lab:
        lab.wait_until_routed()
        with LongTransfers(lab, [("r0", "r1")]) as transfers:

            def bytes_a_second():
                began, before = transfers.now(), transfers.received()[0]
                time.sleep(1)
                return (transfers.received()[0] - before) / (transfers.now() - began)

            eventually(lambda: bytes_a_second() > 500_000)
