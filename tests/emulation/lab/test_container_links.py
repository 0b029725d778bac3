"""The commands that cut and repair one end of a containers' link."""

from contextlib import closing

import pytest
from msgspec.structs import replace

from emulation.lab import LinkState
from emulation.lab.containers import links
from emulation.lab.plan import End
from emulation.topology import Link
from tests.namespaces import Namespace
from tests.polling import eventually

pytestmark = pytest.mark.lab


@pytest.mark.parametrize("far_end", ["up", "down"])
def test_a_repair_restores_addresses_and_routes_whichever_end_was_cut_first(tmp_path, far_end):
    link = Link("a", "b")
    built = LinkState.as_built(link)
    cut = replace(built, up=False)

    def change(old, new):
        for step in links.steps(End(0, 0, "a", "eth1"), link, old, new):
            space.run("sh", "-ec", f"cd {tmp_path}; {step}")

    def routes():
        return space.run("sh", "-c", "ip -4 route; ip -6 route show root 2000::/3").stdout

    with closing(Namespace()) as space:
        space.ip(
            "link add eth1 up type veth peer name far",
            "link set far up",
            "address add 192.0.2.2/24 dev eth1",
            "address add 2001:db8::2/64 dev eth1 nodad",
            "route add default via 192.0.2.1 dev eth1 onlink",
            "route add 2001:db8:1::/48 via 2001:db8::1 dev eth1 onlink",
            "route add 203.0.113.0/24 dev eth1",
            "route add 198.51.100.0/24 via 203.0.113.1",
        )
        eventually(lambda: "linkdown" not in routes())
        before = routes()
        space.ip(f"link set far {far_end}")
        eventually(lambda: ("linkdown" in routes()) == (far_end == "down"))
        change(built, cut)
        assert not routes()
        change(cut, built)
        space.ip("link set far up")
        eventually(lambda: routes() == before)
