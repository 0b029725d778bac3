import json
import os
import subprocess
import sys
import tomllib
from contextlib import closing
from ipaddress import ip_address, ip_network
from pathlib import Path

import pytest
import yaml

from emulation.cli import main
from emulation.commands.export import FORMATS
from emulation.export import contents
from emulation.lab import Daemon, Lab
from emulation.lab.inventory import Inventory
from emulation.topology import Link, load
from emulation.traffic import UdpLoad
from routerd.cli import main as routerd
from routerd.config.globs import selects
from tests.emulation.export.kubernetes import manifests
from tests.namespaces import Namespace
from tests.polling import eventually
from tests.programs import require

SEED = "net.ipv4.fib_multipath_hash_seed"


def read(file):
    return yaml.safe_load(file.read_text())


def test_containerlab_export_reads_back_as_the_same_network(export, tmp_path):
    document = read(export("containerlab", "sndlib/abilene"))
    original, again = load("sndlib/abilene"), load(tmp_path / "lab/abilene.clab.yml")
    assert again.routers == (*(name.lower() for name in original.routers), "prometheus")
    assert [(link.a, link.b) for link in again.links] == [
        (link.a.lower(), link.b.lower()) for link in original.links
    ]
    endpoints = [end for link in document["topology"]["links"] for end in link["endpoints"]]
    assert len(set(endpoints)) == 30 and not any(end.endswith(":eth0") for end in endpoints)
    for node in document["topology"]["nodes"].values():
        assert (tmp_path / "lab" / node["binds"][0].split(":")[0]).is_dir()


def test_each_compose_link_is_a_network_with_its_two_routers(export):
    document = read(export("compose", "grid:2x3"))
    for index, link in enumerate(load("grid:2x3").links):
        subnet = ip_network(document["networks"][f"link{index}"]["ipam"]["config"][0]["subnet"])
        members = {
            name: ip_address(service["networks"][f"link{index}"]["ipv4_address"])
            for name, service in document["services"].items()
            if f"link{index}" in service.get("networks", ())
        }
        assert members == {link.a: subnet[2], link.b: subnet[3]}


@pytest.mark.skipif(not Path("/proc/sys", *SEED.split(".")).exists(), reason="Linux before 6.11")
def test_routers_forward_and_hash_differently(export):
    services = read(export("compose", "ring:3"))["services"]
    sysctls = [services[name]["sysctls"] for name in ("r0", "r1", "r2")]
    assert {each["net.ipv4.ip_forward"] for each in sysctls} == {"1"}
    assert len({each[SEED] for each in sysctls}) == 3


def test_the_hash_seed_can_be_left_out(export):
    assert (
        SEED not in read(export("compose", "ring:3", "--no-hash-seed"))["services"]["r0"]["sysctls"]
    )


def test_awkward_names_become_host_names(export, tmp_path):
    (tmp_path / "n.csv").write_text("source,target\nPrometheus,1\n1,a.b\na.b,a_b\na_b,host\n")
    services = read(export("compose", tmp_path / "n.csv"))["services"]
    assert list(services) == ["rprometheus", "r1", "a-b", "a-b-2", "rhost", "prometheus"]


def test_long_names_leave_prometheus_a_name_that_it_can_look_up(export, tmp_path):
    (file := tmp_path / f"{'n' * 32}.csv").write_text(f"source,target\n{'r' * 32},b\n")
    lab = read(export("containerlab", file))
    (target,) = json.loads((tmp_path / "lab/prometheus/targets.json").read_text())[0]["targets"]
    assert target == f"clab-{lab['name']}-{'r' * 32}:9464" and target.index(":") == 63


def test_a_trained_policy_goes_into_the_image(export, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(Path(__file__).parents[3] / "examples/policy")
    (tmp_path / "c.toml").write_text('algorithm = "policy"\nlearner.model = "policy.onnx"')
    folder = export("compose", "line:2", "--config", tmp_path / "c.toml").parent
    config = tomllib.loads((folder / "routers/r0/routerd.toml").read_text())
    assert config["learner"] == {"model": "/opt/models/model.onnx"}
    assert (folder / "models/model.onnx").read_bytes() == Path("policy.onnx").read_bytes()
    assert f"--build-context models={folder}/models ." in capsys.readouterr().out


@pytest.mark.parametrize(("kind", "host"), [("compose", "r1"), ("containerlab", "clab-ring-3-r1")])
def test_configs_are_valid_and_prometheus_knows_every_router(export, tmp_path, kind, host):
    export(kind, "ring:3", "--algorithm", "shortest-path")
    config = tmp_path / "lab/routers/r1/routerd.toml"
    assert not routerd(["check", str(config)])
    assert 'algorithm = "shortest-path"' in config.read_text()
    targets = json.loads((tmp_path / "lab/prometheus/targets.json").read_text())
    assert len(targets) == 3 and targets[1]["targets"] == [f"{host}:9464"]
    require("promtool")
    check = ["promtool", "check", "config", tmp_path / "lab/prometheus/prometheus.yml"]
    assert "rules found" in subprocess.check_output(check, text=True)


@pytest.mark.parametrize(
    ("arguments", "config", "message"),
    [
        ("compose --algorithm adaptiv", "", "did you mean 'adaptive'"),
        ("compose --image $HOME", "", "not the name of"),
        ("compose", "timers.helo = '1s'", "did you mean 'hello'"),
        ("compose", "interfaces = ['eth1']", "no fixed order"),
        ("kathara", "announce = []", "sets this for each router"),
        ("kathara", "key_file = 'missing'", "missing"),
        ("compose --machines 192.0.2.1", "", "is for containerlab"),
        ("containerlab --machines=", "", "expected the IPv4 address"),
        ("containerlab --machines 192.0.2.1,server", "", "'server': expected the IPv4 address"),
        ("containerlab --machines 127.0.0.1,192.0.2.1", "", "expected the IPv4 address"),
        ("containerlab --machines 192.0.2.1,192.0.2.1=2", "", "twice"),
        ("containerlab --machines 192.0.2.1=0,192.0.2.2", "", "weight above 0"),
        ("containerlab --machines 192.0.2.1=nan,192.0.2.2", "", "weight above 0"),
        ("containerlab --machines 192.0.2.1,192.0.2.2,192.0.2.3,192.0.2.4", "", "too few"),
        ("containerlab --machines 192.0.2.1 --underlay-mtu 1329", "", "IPv6 needs"),
        ("containerlab --underlay-mtu 9000", "", "needs --machines"),
    ],
)
def test_bad_input_writes_nothing(tmp_path, capsys, arguments, config, message):
    (tmp_path / "c.toml").write_text(config)
    kind, *flags = arguments.split()
    flags += [f"--out={tmp_path}/x", f"--config={tmp_path}/c.toml"]
    assert main(["export", kind, "ring:3", *flags]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "x").exists()


@pytest.mark.parametrize("kind", FORMATS)
def test_every_export_has_the_hosts_and_the_users_settings(export, tmp_path, kind):
    (tmp_path / "mine").write_text("the users own key\n")
    (tmp_path / "c.toml").write_text('max_paths = 2\nkey_file = "mine"\ntimers.hello = "1s"')
    file = export(kind, "line:2", "--hosts", "--config", tmp_path / "c.toml")
    if kind == "netlab":
        text = read(file)["nodes"]["r1"]["routerd_config"]
    elif kind == "clabernetes":
        text = manifests(file)["ConfigMap", "r1-files"]["data"]["routerd.toml"]
    else:
        text = next(file.parent.glob("**/r1/**/routerd.toml")).read_text()
    config = tomllib.loads(text)
    assert (config["max_paths"], config["timers"]) == (2, {"hello": "1s"})
    assert config["announce"] == ["10.0.0.2/32", "fd00::2/128", "10.64.1.0/24", "fd01:0:0:1::/64"]
    everything = "".join(it.read_text() for it in file.parent.rglob("*") if it.is_file())
    assert "the users own key" in everything and "default via 10.64.1.1" in everything

    inventory = Inventory.read(file.parent)
    assert (inventory.format, inventory.topology().links) == (kind, load("line:2").links)
    host, (link, access) = inventory.hosts["h1"], inventory.routers["r1"].ports
    assert (host.ipv4, host.ports[0].link, access.link) == ("10.64.1.2", 2, 2)
    if kind != "compose":
        assert selects(config["interfaces"], link.name)
        assert not selects(config["interfaces"], access.name)


def test_the_users_globs_leave_out_the_management_network(export, tmp_path):
    (tmp_path / "c.toml").write_text('interfaces = ["eth*"]')
    folder = export("containerlab", "line:2", "--config", tmp_path / "c.toml").parent
    globs = tomllib.loads((folder / "routers/r0/routerd.toml").read_text())["interfaces"]
    assert [selects(globs, name) for name in ("eth0", "eth1")] == [False, True]


def test_the_build_command_adds_the_users_learner(export, capsys, monkeypatch):
    folder = Path(__file__).parents[3] / "examples/learner"
    monkeypatch.syspath_prepend(folder)
    export("compose", "line:2", "--algorithm", "widest:Widest")
    assert f"--build-context learner={folder} ." in capsys.readouterr().out


def test_clabernetes_gets_valid_names_and_exposes_nothing(export, tmp_path):
    (tmp_path / "n.csv").write_text("source,target\nPrometheus,1\n1,a.b\na.b,a.b-wire\n")
    found = manifests(export("clabernetes", tmp_path / "n.csv"))
    spec = found["Topology", "n"]["spec"]
    nodes = yaml.safe_load(spec["definition"]["containerlab"])["topology"]["nodes"]
    assert {name: node.get("ports") for name, node in nodes.items()} == {
        **{name: ["9464"] for name in ("rprometheus", "r1", "a-b", "a-b-wire-node")},
        "prometheus": None,
    }
    assert spec["expose"] == {"exposeType": "ClusterIP", "disableAutoExpose": True}
    assert not any(node.keys() & {"binds", "sysctls"} for node in nodes.values())
    targets = json.loads(found["ConfigMap", "prometheus-files"]["data"]["targets.json"])
    assert [it["targets"] for it in targets] == [[f"{name}:9464"] for name in list(nodes)[:-1]]


@pytest.mark.parametrize("kind", ["containerlab", "compose", "kathara", "netlab"])
def test_all_routers_share_a_private_key_that_is_new_each_time(tmp_path, kind):
    def keys(folder, *flags):
        assert main(["export", kind, "ring:3", "--out", str(tmp_path / folder), *flags]) == 0
        files = list((tmp_path / folder).rglob("key"))
        assert all(file.stat().st_mode & 0o077 == 0 for file in files)
        for config in (tmp_path / folder).rglob("routerd.toml"):
            assert not routerd(["check", str(config)])
            assert ("key_file" in config.read_text()) == bool(files)
        return {file.read_text() for file in files}

    (first,), (second,) = keys("first"), keys("second")
    assert first != second
    assert keys("open", "--no-key") == set()


@pytest.mark.parametrize("kind", ["kathara", "netlab"])
def test_an_export_with_parallel_links_reads_back_as_the_same_network(export, tmp_path, kind):
    (tmp_path / "n.toml").write_text('links = [["A-1", "shared"], ["A-1", "shared"], ["A-1", "c"]]')
    again = load(export(kind, tmp_path / "n.toml"))
    assert [(link.a, link.b) for link in again.links] == [("a_1", "rshared")] * 2 + [("a_1", "c")]


def test_what_an_export_cannot_hold_is_named(export, capsys, tmp_path):
    (tmp_path / "c.toml").write_text("cost.eth0 = 2")
    export("containerlab", "ring:3", "--hidden", "--config", tmp_path / "c.toml")
    notes = capsys.readouterr().err
    assert "count from eth1" in notes and "hidden bottlenecks" in notes


def test_a_folder_in_use_is_left_alone(tmp_path):
    (tmp_path / "compose.yaml").write_text("mine")
    assert main(["export", "compose", "ring:3", "--out", str(tmp_path)]) == 2
    assert (tmp_path / "compose.yaml").read_text() == "mine"


class ComposeService(Daemon):
    """Does for an exported router what Docker would: addresses, sysctls and the start script."""

    name = "compose"

    def __init__(self, services, folder):
        self.services, self.folder = services, folder

    def setup(self, site):
        networks = self.services[site.name]["networks"]
        commands = []
        for interface, _, link in site.interfaces:
            address = networks[f"link{link}"]["ipv4_address"]
            commands.append(f"ip address add {address}/29 dev {interface}".split())
            commands.append(f"tc qdisc delete dev {interface} root".split())
        return commands

    def sysctls(self, site):
        return self.services[site.name]["sysctls"]

    def commands(self, site):
        script = f"{self.folder}/routers/{site.name}/start.sh"
        return [["sh", script, "--socket", str(site.socket)]]

    def environment(self):
        return {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}:/usr/sbin:/sbin"}


@pytest.mark.lab
def test_the_exported_start_scripts_shape_links_and_route(export, tmp_path):
    services = read(export("compose", "line:3", "--rate", "7Mbit", "--delay", "1ms"))["services"]
    with Lab("line:3", daemon=ComposeService(services, tmp_path / "lab")) as lab:
        lab.wait_until_routed()
        assert lab.client("r1").show("status")["authenticated"]
        assert "rate 7Mbit" in lab.exec("r1", ["tc", "class", "show", "dev", "eth1"]).stdout
        has_netem = "netem" in lab.exec("r1", ["tc", "qdisc"]).stdout
        assert has_netem != ("eth1 runs without its delay 1000us" in lab.log("r1"))


@pytest.mark.lab
@pytest.mark.stock_kernel
def test_an_exported_link_has_its_delay_loss_rate_and_queue(export, tmp_path):
    flags = "--rate", "1Mbit", "--delay", "100ms", "--loss", "4%", "--queue", "5"
    services = read(export("compose", "line:2", *flags))["services"]
    with Lab("line:2", daemon=ComposeService(services, tmp_path / "lab")) as lab:
        lab.wait_until_routed()
        eventually(lambda: lab.client("r0").show("neighbors")[0]["capacity"] == 1e6)
        with UdpLoad(lab, {("r0", "r1"): 0.85e6}, flows=1) as load:
            light = load.measure(8)  # 7 packets are in flight, which is more than the queue holds
        with UdpLoad(lab, {("r0", "r1"): 2e6}, flows=1) as load:
            load.measure(1)
            heavy = load.measure(2)
    assert 0.01 < light.loss < 0.08
    assert 0.1 <= light.mean_delay < 0.12
    assert 0.45 < heavy.loss < 0.6
    assert 0.13 < heavy.mean_delay < 0.19  # the delay, and 5 packets of 12 ms


@pytest.mark.lab
@pytest.mark.parametrize("flag", ["unshaped", "offloads"])
def test_the_start_script_makes_each_kind_of_link(flag):
    command = contents.shape_command("eth0", Link("a", "b", **{flag: True}))
    with closing(Namespace()) as router:
        router.ip("link add eth0 type veth peer name other", "link set eth0 up")
        router.run("sh", "-euc", f"{(contents.FILES / 'shape.sh').read_text()}\n{command}")
        (link,) = router.show("-details link show eth0")
    assert link["qdisc"] == ("noqueue" if flag == "unshaped" else "htb")
    assert (link["gso_max_segs"] > 1) == (flag == "offloads")
