"""The image at work, alone and in each export. Kathará and netlab read their own files here."""

import contextlib
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from emulation.cli import main
from emulation.topology import load
from tests.emulation.export.kubernetes import manifests
from tests.emulation.export.podman import IMAGE, Containers, podman
from tests.polling import eventually

pytestmark = pytest.mark.containers

RING = "ring:3", "--hosts", "--image", IMAGE, "--rate", "7Mbit"
AWKWARD = "source,target\nshared,all\nall,a.b\na.b,a_b\n1,all\n" + "".join(
    f"all,{'long' * 7}-no{n}\n" for n in range(2)
)


@pytest.fixture
def containers():
    with contextlib.closing(Containers()) as containers:
        yield containers


def deploy(containers, file, *options):
    """What containerlab does with the Linux nodes and the veth links of its file."""
    topology = yaml.safe_load(file.read_text())["topology"]
    for name, node in topology["nodes"].items():
        if node["image"] == IMAGE:
            containers.start(
                name,
                *options,
                *(f"--volume={file.parent}/{bind}" for bind in node["binds"]),
                *(["--entrypoint", node["entrypoint"]] if "entrypoint" in node else []),
                command=shlex.split(node["cmd"]),
                sysctls=node.get("sysctls"),
            )
    for link in topology["links"]:
        containers.join(*(end.split(":") for end in link["endpoints"]))


def netlab_create(folder):
    netlab = Path(sys.executable).with_name("netlab")
    home = {"HOME": str(folder)}  # where it keeps statistics and looks for its user's defaults
    subprocess.run([netlab, "create"], cwd=folder, env=os.environ | home, check=True)


def parsed_by_kathara(folder):
    from Kathara.parser.netkit.LabParser import LabParser

    return LabParser.parse(str(folder))


def assert_the_ring_routes_and_reroutes(containers, first_link):
    """The ring has a host behind each router."""

    def expect(source, target, hops):
        containers.wait_for_hops(source, f"10.0.0.{target + 1}", hops)
        containers.wait_for_hops(source, f"fd00::{target + 1}", hops)

    for source in range(3):
        expect(f"r{source}", (source + 1) % 3, hops=1)
    for address in ("10.64.1.2", "fd01:0:0:1::2"):
        containers.wait_for_hops("h0", address, 3)
    assert containers.is_healthy("r0")
    eventually(lambda: [n["capacity"] for n in containers.shown("r0", "neighbors")] == [7e6] * 2)
    status = containers.shown("r0", "status")
    assert status["authenticated"]
    assert [line for line in status["warnings"] if "net.ip" in line or "key" in line] == []

    containers.exec("r0", "ip", "link", "set", first_link, "down")
    expect("r0", 1, hops=2)
    containers.exec("r0", "ip", "link", "set", first_link, "up")
    expect("r0", 1, hops=1)


def test_a_containerlab_export(containers, export):
    deploy(containers, export("containerlab", *RING))
    assert_the_ring_routes_and_reroutes(containers, "eth1")
    assert containers.stop("r0") == 0


def test_a_clabernetes_export(containers, export, tmp_path):
    """As clabernetes does, this mounts each file by itself, readable by all."""
    found = manifests(export("clabernetes", *RING))
    spec = found["Topology", "ring-3"]["spec"]
    lab = yaml.safe_load(spec["definition"]["containerlab"])
    for name, node in lab["topology"]["nodes"].items():
        files = {
            it["filePath"]: found["ConfigMap", it["configMapName"]]["data"][it["configMapPath"]]
            for it in spec["deployment"]["filesFromConfigMap"][name]
        } | {
            it["filePath"]: found["Secret", it["secretName"]]["stringData"][it["secretPath"]]
            for it in spec["deployment"]["filesFromSecret"].get(name, ())
        }
        node["binds"] = [f"{name}-{number}:{path}:ro" for number, path in enumerate(files)]
        for number, text in enumerate(files.values()):
            (tmp_path / f"{name}-{number}").write_text(text)
            (tmp_path / f"{name}-{number}").chmod(0o444)
    (tmp_path / "pods.yml").write_text(yaml.safe_dump(lab))
    deploy(containers, tmp_path / "pods.yml", "--security-opt=unmask=/proc/sys")  # privileged
    assert_the_ring_routes_and_reroutes(containers, "eth1")


@pytest.mark.parametrize(
    "arguments",
    [
        "sndlib/abilene --hosts",
        "grid:16x17",  # too many for the default management network
        "sndlib/abilene --hosts --machines 192.0.2.1=2,192.0.2.2,192.0.2.3",
        "line:3 --machines 192.0.2.1,192.0.2.2,192.0.2.3 --underlay-mtu 9000",
    ],
)
def test_each_file_follows_containerlabs_schema(tmp_path, arguments):
    if not (schema := os.environ.get("CLAB_SCHEMA")):
        pytest.skip("set CLAB_SCHEMA to the path or URL of containerlab's clab.schema.json")
    assert main(["export", "containerlab", *arguments.split(), f"--out={tmp_path}"]) == 0
    files = list(tmp_path.rglob("*.clab.yml"))
    assert len(files) == (3 if "--machines" in arguments else 1)
    check = Path(sys.executable).with_name("check-jsonschema")
    subprocess.run([check, "--schemafile", schema, *files], check=True)


@pytest.mark.timeout(600)
@pytest.mark.parametrize("algorithm", ["widest", "mine:Mine"])
def test_a_users_learner_and_its_requirements_get_into_the_image(containers, tmp_path, algorithm):
    """As a package with an entry point, and as a module that needs a library."""
    source = Path(__file__).parents[3]
    folder = source / "examples/learner"
    if ":" in algorithm:
        folder = Path(shutil.copy(folder / "widest.py", tmp_path)).parent
        (folder / "requirements.txt").write_text("six\n")
        (folder / "mine.py").write_text("import six\nfrom widest import Widest as Mine\n")
    image = f"{IMAGE}-learner"
    build = ["bash", source / ".ci/build-image", image, f"--build-context=learner={folder}"]
    subprocess.run(build, check=True)
    try:
        containers.start(
            "r", image=image, command=["run", "--interface=eth1", "--algorithm", algorithm]
        )
        eventually(lambda: containers.is_healthy("r"))
        assert containers.shown("r", "status")["algorithm"] == "widest"
    finally:
        podman("rmi", "--force", image)


@pytest.mark.timeout(600)
def test_a_trained_policy_runs_in_the_image(containers, export, tmp_path):
    source = Path(__file__).parents[3]
    (tmp_path / "c.toml").write_text(f'learner.model = "{source}/examples/policy/policy.onnx"')
    flags = "--algorithm=policy", f"--config={tmp_path}/c.toml"
    folder, image = export("containerlab", "line:2", *flags).parent, f"{IMAGE}-policy"
    build = ["bash", source / ".ci/build-image", image, f"--build-context=models={folder}/models"]
    subprocess.run(build, check=True)
    try:
        mount = f"--volume={folder}/routers/r0:/etc/routerd:ro"
        containers.start(
            "r", mount, image=image, command=["run", "--config=/etc/routerd/routerd.toml"]
        )
        eventually(lambda: containers.is_healthy("r"))
        assert containers.shown("r", "status")["algorithm"] == "policy"
    finally:
        podman("rmi", "--force", image)


def test_a_netlab_export(containers, export):
    folder = export("netlab", *RING).parent
    netlab_create(folder)
    # containerlab's nodes are privileged, so that routerd sets its own sysctls.
    deploy(containers, folder / "clab.yml", "--security-opt=unmask=/proc/sys")
    for name in ("r0", "r1", "r2", "h0", "h1", "h2"):
        containers.from_outside(name, "sh", folder / "node_files" / name / "initial")
    assert_the_ring_routes_and_reroutes(containers, "eth1")


def test_the_netlab_daemon_in_a_topology_with_numbered_ipv4_links(containers, export, tmp_path):
    exported = export("netlab", "line:2").parent
    folder = shutil.copytree(exported / "templates", tmp_path / "own" / "templates").parent
    shutil.copy(exported / "topology-defaults.yml", folder)
    (folder / "topology.yml").write_text(
        f"provider: clab\ndefaults.device: routerd\ndefaults.daemons.routerd.clab.image: {IMAGE}\n"
        "nodes: [a, b, c]\nlinks: [a-b, b-c]\n"
    )
    netlab_create(folder)
    deploy(containers, folder / "clab.yml", "--security-opt=unmask=/proc/sys")
    for name in "abc":
        containers.from_outside(name, "sh", folder / "node_files" / name / "initial")
    containers.wait_for_hops("a", "10.0.0.3", 2)
    containers.wait_for_hops("a", "10.1.0.6", 2)  # c's end of its link to b


def test_a_kathara_export(containers, export):
    from Kathara.manager.docker.DockerMachine import STARTUP_COMMANDS

    lab = parsed_by_kathara(export("kathara", *RING).parent)
    domains = {}
    for name, device in lab.machines.items():
        assert device.is_ipv6_enabled()
        options = "--interactive", "--tty", f"--entrypoint={device.meta['entrypoint']}"
        containers.start(name, *options, image=device.get_image(), sysctls=device.get_sysctls())
        containers.exec(name, "tar", "-xzC", "/", input=device.pack_data(), text=False)
        for number, interface in device.interfaces.items():
            domains.setdefault(interface.link.name, []).append((name, f"eth{number}"))
    for ends in domains.values():
        containers.join(*ends)
    for name in lab.machines:
        script = "; ".join(STARTUP_COMMANDS).format(machine_name=name, machine_commands=":")
        containers.exec(name, "bash", "-c", script)
    assert_the_ring_routes_and_reroutes(containers, "eth0")


def test_kathara_reads_awkward_names_and_finds_the_same_links_as_we_do(export, tmp_path):
    (tmp_path / "awkward.csv").write_text(AWKWARD)
    file = export("kathara", tmp_path / "awkward.csv")
    theirs = [sorted(link.machines) for link in parsed_by_kathara(file.parent).links.values()]
    assert sorted(theirs) == sorted(sorted((link.a, link.b)) for link in load(file).links)
    assert (len(theirs), len({name for ends in theirs for name in ends})) == (6, 7)


def test_netlab_reads_awkward_names_and_impaired_links(export, tmp_path):
    (tmp_path / "awkward.csv").write_text(AWKWARD)
    folder = export("netlab", tmp_path / "awkward.csv", "--delay", "1.5ms", "--loss", "0.5%").parent
    netlab_create(folder)
    made = load(folder / "clab.yml")
    assert (len(made.links), len(made.routers)) == (6, 7)
    assert (
        "5000000bit 50 'delay 1500us loss 0.5%'" in (folder / "node_files/r1/initial").read_text()
    )


def test_by_default_the_image_serves_metrics_on_eth0_and_does_not_route_there(containers):
    for name in "ab":
        containers.start(name)
    for port in ("eth0", "eth1"):
        containers.join(("a", port), ("b", port))
    for number, name in enumerate("ab", 1):
        containers.exec(name, "ip", "address", "add", f"192.0.2.{number}/24", "dev", "eth0")
    eventually(lambda: containers.is_healthy("a") and containers.shown("a", "neighbors"))
    assert containers.shown("a", "status")["interfaces"] == ["eth1"]
    scrape = "import urllib.request as r; print(r.urlopen('http://192.0.2.1:9464/metrics').read())"
    assert "routerd_neighbors 1" in containers.exec("b", "python3", "-c", scrape)


def test_the_health_check_fails_without_a_daemon(containers):
    containers.start("idle", "--entrypoint=sleep", command=["60"])
    assert not containers.is_healthy("idle")
