"""The parts of a lab on several machines, and the files that join them."""

import json
from collections import Counter

import pytest
import yaml

from emulation.cli import main
from emulation.export.partition import partition
from emulation.lab.inventory import Inventory
from emulation.topology import Link, Topology, load

MACHINES = "192.0.2.1", "192.0.2.2", "192.0.2.3"


def made(*pairs):
    return Topology("t", tuple(sorted({*"".join(pairs)})), tuple(Link(*pair) for pair in pairs))


@pytest.mark.parametrize(
    ("topology", "weights", "sizes", "fewest"),
    [
        ("ring:12", [1, 1, 1], [4, 4, 4], 3),
        ("line:12", [1, 2, 3], [2, 4, 6], 2),
        ("line:4", [100, 1, 1], [2, 1, 1], 2),
        ("grid:4x8", [1, 1], [16, 16], 4),
        ("hypercube:4", [1, 1, 1, 1], [4, 4, 4, 4], 16),
        (made("ac", "bd"), [1, 1], [2, 2], 0),
        (made("ab", "cd", *["bc", "da"] * 2), [1, 1], [2, 2], 2),  # parallel links count
    ],
)
def test_parts_have_their_sizes_and_the_fewest_links_are_cut(topology, weights, sizes, fewest):
    topology = load(topology) if isinstance(topology, str) else topology
    parts = partition(topology, weights)
    where = {name: number for number, part in enumerate(parts) for name in part}
    assert [len(part) for part in parts] == sizes and where.keys() == set(topology.routers)
    assert sum(where[link.a] != where[link.b] for link in topology.links) == fewest


@pytest.mark.parametrize(("underlay", "mtu"), [(1500, 1450), (9000, 1500)])
def test_the_machines_files_add_up_to_the_network(tmp_path, capsys, underlay, mtu):
    flags = ["--hosts", "--rate", "7Mbit", "--delay", "2ms", "--loss", "1%"]
    flags += [f"--machines={MACHINES[0]}=2,{MACHINES[1]},{MACHINES[2]}", f"--out={tmp_path}"]
    assert main(["export", "containerlab", "grid:3x4", f"--underlay-mtu={underlay}", *flags]) == 0
    printed, inventory = capsys.readouterr().out, Inventory.read(tmp_path)
    assert Counter(it.machine for it in inventory.routers.values()) == dict(
        zip(MACHINES, (6, 3, 3), strict=True)
    )

    pairs, halves, targets = [], {}, {}
    for machine in MACHINES:
        folder = tmp_path / machine
        assert f"{folder}/ {machine}:" in printed and Inventory.read(folder) == inventory
        lab = yaml.safe_load((folder / "grid-3x4.clab.yml").read_text())["topology"]
        assert ("prometheus" in lab["nodes"]) == (machine == MACHINES[0])
        for name, node in lab["nodes"].items():
            assert (folder / node["binds"][0].split(":")[0]).is_dir()
            if name in inventory.routers:
                (port,) = node.get("ports", [f"clab-grid-3x4-{name}:9464:9464"])
                assert port.startswith(machine if machine != MACHINES[0] else "clab")
                targets[port.removesuffix(":9464")] = name
        for link in lab["links"]:
            assert link["mtu"] == mtu
            if "endpoints" in link:
                pairs.append([end.split(":")[0] for end in link["endpoints"]])
                continue
            name, interface = link["endpoint"].values()
            halves.setdefault(link["vni"], []).append((name, machine, link["remote"]))
            script = (folder / "routers" / name / "start.sh").read_text()
            assert f"shape {interface} 7000000bit 50 'delay 2000us loss 1%'" in script
    for (a, at_a, from_a), (b, at_b, from_b) in halves.values():
        assert (from_a, from_b) == (at_b, at_a)
        pairs.append([a, b])
    network = inventory.topology()
    wanted = [(it.a, it.b) for it in network.links] + [(it.name, it.router) for it in network.hosts]
    assert halves and sorted(map(sorted, pairs)) == sorted(map(sorted, wanted))
    scraped = json.loads((tmp_path / MACHINES[0] / "prometheus/targets.json").read_text())
    assert {it["targets"][0]: it["labels"]["instance"] for it in scraped} == targets
    assert len(targets) == 12
