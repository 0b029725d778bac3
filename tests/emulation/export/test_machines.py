"""One lab, split over three machines and joined by VXLAN."""

import json
import sys
from contextlib import closing
from itertools import permutations
from urllib.parse import quote
from urllib.request import ProxyHandler, build_opener

import pytest

from emulation.cli import main
from emulation.lab.inventory import PID_FILE, RUN_SCRIPT, Inventory
from tests.emulation.export.machines import PROMETHEUS_IMAGE, Machines
from tests.emulation.export.podman import IMAGE
from tests.polling import eventually

pytestmark = [pytest.mark.containers, pytest.mark.timeout(400)]

# The first is also an address in the lab, which must not keep Prometheus from its answers.
ADDRESSES = ("10.64.0.2", "10.64.0.12", "10.64.0.13")
TOPOLOGY = """
links = [["a", "b"], ["b", "c"], ["c", "d"], ["d", "e"], ["e", "f"], ["f", "a"]]
hosts = [{name = "near", router = "a"}, {name = "far", router = "d", address = "10.9.0.1/32"}]
"""

SINK = """
import socket
with socket.create_server(("", 5001)) as server:
    server.settimeout(30)
    print(flush=True)
    print(len(server.accept()[0].makefile("rb").read()))
"""
SOURCE = "import socket, sys; socket.create_connection((sys.argv[1], 5001)).sendall(bytes(3000000))"


class SplitLab:
    def __init__(self, machines, folder):
        self.machines, self.folder = machines, folder
        self.inventory = Inventory.read(folder)
        self.nodes = self.inventory.routers | self.inventory.hosts

    def run(self, name, *argv, **options):
        node = self.nodes[name]
        return self.machines[node.machine].run(node.container, *argv, **options)

    def exec(self, name, *argv, flags=()):
        node = self.nodes[name]
        return self.machines[node.machine].podman("exec", *flags, node.container, *argv).stdout

    def hops(self, source, target, version):
        """Of a packet that fills the MTU and is not fragmented; None without an answer."""
        address = getattr(self.nodes[target], f"ipv{version}")
        size = self.inventory.mtu - (28 if version == 4 else 48)
        reply = self.run(source, "ping", "-c1", "-W1", "-Mdo", f"-s{size}", address, check=False)
        return 65 - int(reply.split("ttl=")[1].split()[0]) if "ttl=" in reply else None

    def wait_for_hops(self, source, target, hops):
        eventually(lambda: [self.hops(source, target, version) for version in (4, 6)] == [hops] * 2)

    def query(self, expression):
        """Asked as a user would: on the first machine's loopback."""
        url = f"http://127.0.0.1:9090/api/v1/query?query={quote(expression)}"
        with self.machines[ADDRESSES[0]].namespace.entered():
            answer = json.load(build_opener(ProxyHandler({})).open(url, timeout=30))
        return [(it["metric"], float(it["value"][1])) for it in answer["data"]["result"]]

    def cut_link(self):
        """The routers at the ends of a link between machines."""
        ports = (port for node in self.nodes.values() for port in node.ports)
        link = self.inventory.network.links[next(port.link for port in ports if port.vni)]
        return link.a, link.b


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    home = tmp_path_factory.mktemp("split")
    (home / "ring.toml").write_text(TOPOLOGY)
    # Liveness is not under test, and the machine may be busy.
    (home / "routerd.toml").write_text('timers = {hello = "100ms", multiplier = 10}')
    flags = {
        "--machines": ",".join(ADDRESSES),
        "--rate": "7Mbit",
        "--config": home / "routerd.toml",
        "--image": IMAGE,
        "--prometheus-image": PROMETHEUS_IMAGE,
        "--out": home / "lab",
    }
    given = [f"{flag}={value}" for flag, value in flags.items()]
    assert main(["export", "containerlab", str(home / "ring.toml"), *given]) == 0
    with closing(Machines(ADDRESSES)) as machines:
        machines.deploy(home / "lab")
        lab = SplitLab(machines, home / "lab")
        for name in "bcdef":  # on a busy machine, the containers' cgroup gets little of the CPU
            eventually(lambda name=name: lab.hops("a", name, 6), timeout=180)
        yield lab


def test_all_pairs_deliver_full_packets_by_the_shortest_path(lab):
    place = {name: index for index, name in enumerate("abcdef")} | {"near": 0, "far": 3}
    for source, target in permutations(place, 2):
        apart = abs(place[source] - place[target])
        access = sum(name in lab.inventory.hosts for name in (source, target))
        lab.wait_for_hops(source, target, min(apart, 6 - apart) + access)
    kinds = [
        link["linkinfo"]["info_kind"]
        for name, node in lab.inventory.routers.items()
        for port in node.ports
        for link in json.loads(lab.run(name, "ip", "-json", "-details", "link", "show", port.name))
    ]
    assert kinds.count("vxlan") == 6


def test_prometheus_has_every_router(lab):
    def targets():
        return {labels["instance"]: value for labels, value in lab.query("up")}

    eventually(lambda: targets() == dict.fromkeys("abcdef", 1))
    rates = "8 * routerd_link_capacity_bytes_per_second"
    eventually(lambda: [value for _, value in lab.query(rates)] == [7e6] * 12)


def test_a_transfer_between_hosts_shows_no_false_loss(lab):
    lab.wait_for_hops("near", "far", 5)
    far = lab.nodes["far"]
    with lab.machines[far.machine].start(far.container, sys.executable, "-c", SINK) as sink:
        sink.stdout.readline()
        lab.run("near", sys.executable, "-c", SOURCE, far.ipv4)
        assert int(sink.stdout.read()) == 3_000_000
    worst = lab.query("max_over_time(routerd_link_loss_ratio[10m])")
    assert [value for _, value in worst] == [0] * 12


def test_a_daemon_ends_and_starts_again_while_its_container_keeps_the_links(lab):
    lab.wait_for_hops("a", "c", 2)
    lab.exec("b", "sh", "-c", f"kill $(cat {PID_FILE})")
    lab.wait_for_hops("a", "c", 4)
    lab.exec("b", "sh", RUN_SCRIPT, flags=["--detach"])
    lab.wait_for_hops("a", "c", 2)
    status = lab.exec("b", "routerd", "show", "status", "--json", "--socket", lab.nodes["b"].socket)
    assert json.loads(status)["authenticated"]
