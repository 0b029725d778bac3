"""Lose every packet on a link, silently, and see where the traffic goes."""

from emulation.lab import Lab
from emulation.paths import trace

with Lab("ring:5") as lab:
    lab.wait_until_routed()
    print(trace(lab.next_hops, "r0", "r1"))
    lab.blackhole("r0", "r1")
    lab.wait_until_routed()
    print(trace(lab.next_hops, "r0", "r1"))
