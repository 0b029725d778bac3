"""The commands for one end of a containers' link, on a kernel that has netem."""

import json
from contextlib import closing

import pytest
from msgspec.structs import replace

from emulation.export import contents
from emulation.lab import LinkState
from emulation.lab.containers import links
from emulation.lab.plan import End
from emulation.topology import Link
from tests.namespaces import Namespace

pytestmark = pytest.mark.stock_kernel


@pytest.mark.parametrize("unshaped", [False, True])
def test_a_fault_replaces_the_exported_delay_and_loss_and_a_repair_restores_them(
    tmp_path, unshaped
):
    link = Link("a", "b", delay=0.01, loss=0.02, unshaped=unshaped)
    built = LinkState.as_built(link)

    def shell(*steps):
        space.run("sh", "-ec", "\n".join([f"cd {tmp_path}", *steps]))

    def change(old, new):
        shell(*links.steps(End(0, 0, "a", "eth1"), link, old, new))

    def tree():
        shown = json.loads(space.run("tc", "-json", "qdisc", "show", "dev", "eth1").stdout)
        options = {it["kind"]: it["options"] for it in shown if it["kind"] != "clsact"}
        netem = options["netem"]
        return set(options), netem["delay"]["delay"], netem.get("loss-random", {}).get("loss", 0)

    with closing(Namespace()) as space:
        space.ip("link add eth1 type veth peer name far")
        shell(f". {contents.FILES}/shape.sh", contents.shape_command("eth1", link))
        exported = tree()
        degraded = replace(built, rate=1e6, delay=0.03, loss=0.5)
        change(built, degraded)
        assert tree() == ({"htb", "netem", "pfifo"}, pytest.approx(0.03, abs=1e-4), 0)
        assert "bpf" in space.run("tc", "filter", "show", "dev", "eth1", "ingress").stdout
        change(degraded, built)
        assert tree() == exported
