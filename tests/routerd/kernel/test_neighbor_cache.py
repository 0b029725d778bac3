"""After a crash, the kernel's cache tells who shares a link with us."""

import pytest

from routerd.kernel import neighbor_cache
from routerd.kernel.nexthops import Hop


@pytest.mark.parametrize(
    "_", ["this kernel", pytest.param("stock", marks=pytest.mark.stock_kernel)]
)
def test_each_machine_is_listed_once_by_the_address_that_a_session_would_have(bench, _):
    machines = {1: ("10.0.0.1", "fe80::1", "fd00::1"), 2: ("10.0.0.2", "fd00::2")}
    for number, addresses in machines.items():
        for address in addresses:
            bench.router.ip(f"neighbor add {address} lladdr 02:00:00:00:00:0{number} dev a")
    bench.router.ip(
        "neighbor add fe80::3 dev a nud failed",
        "neighbor add fe80::4 lladdr 33:33:00:00:00:01 dev a nud noarp",
    )
    index = bench.link("a").index
    expected = [Hop(index, address) for address in ("10.0.0.2", "fe80::1", "fe80::3")]
    assert sorted(neighbor_cache.stations(set())) == expected
    assert sorted(neighbor_cache.stations({Hop(index, "10.0.0.1")})) == expected[::2]
