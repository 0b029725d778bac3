"""routerd over VXLAN tunnels, which is how a lab spans several machines."""

import json
import re
from contextlib import closing

import pytest

from emulation.export import contents
from emulation.lab import Lab, Routerd
from emulation.topology import Link
from tests.namespaces import Namespace
from tests.polling import eventually


class OverVxlan(Routerd):
    """The lab's links only carry tunnels, and the daemon sees nothing but the tunnels."""

    def __init__(self):
        super().__init__(config={"interfaces": ["vx*"]})

    def setup(self, site):
        commands = []
        for interface, peer, link in site.interfaces:
            here, there = (f"172.16.{link}.{int(name[1:]) + 1}" for name in (site.name, peer))
            commands += [
                f"ip address add {here}/24 dev {interface}",
                f"ip link add vx{link} up type vxlan id {link + 1} dstport 4789"
                f" local {here} remote {there} dev {interface}",
            ]
        return [command.split() for command in commands]


@pytest.mark.lab
def test_routes_over_tunnels_and_around_a_dead_one():
    with Lab("ring:3", daemon=OverVxlan()) as lab:

        def interface_toward_r1():
            found = lab.exec("r0", ["ip", "-json", "route", "get", lab.address("r1")], check=False)
            return found.stdout and json.loads(found.stdout)[0]["dev"]

        lab.wait_until_routed()
        eventually(lambda: interface_toward_r1() == "vx0")
        lab.blackhole("r0", "r1")  # a tunnel never loses its carrier
        eventually(lambda: interface_toward_r1() == "vx2")
        lab.wait_until_routed()
        lab.link_up("r0", "r1")
        eventually(lambda: interface_toward_r1() == "vx0")


@pytest.mark.lab
@pytest.mark.stock_kernel
def test_the_start_script_gives_a_tunnel_its_delay_and_loss():
    command = contents.shape_command("eth1", Link("a", "b", delay=0.02, loss=0.1))
    with closing(Namespace()) as a, closing(Namespace()) as b:
        a.connect("uplink", b, "uplink")
        for end, here, there in ((a, 1, 2), (b, 2, 1)):
            end.ip(
                f"address add 192.0.2.{here}/24 dev uplink",
                f"link add eth1 up type vxlan id 1 remote 192.0.2.{there} dstport 14789 dev uplink",
                f"address add 10.0.0.{here}/24 dev eth1",
            )
            end.run("sh", "-euc", f". {contents.FILES}/shape.sh; {command}")
        eventually(lambda: a.run("ping", "-c1", "-W1", "10.0.0.2", check=False).returncode == 0)
        summary = a.run("ping", "-q", "-c400", "-i0.01", "-W1", "10.0.0.2").stdout
    assert 8 < float(re.search(r"([\d.]+)% packet loss", summary)[1]) < 32  # 19% there and back
    assert 40 <= float(re.search(r"= ([\d.]+)/", summary)[1]) < 50
