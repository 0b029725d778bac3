"""While a route is repaired, its packets wait in the kernel.

On a ring of four, r1 has no safe backup for r0, because its other neighbour is farther away.
"""

import json
import os
import signal
from contextlib import contextmanager, suppress

import pytest

from emulation.lab import Lab
from routerd.errors import DaemonError
from routerd.kernel.groups import NOBODY
from tests.polling import eventually

pytestmark = pytest.mark.lab

PATIENT = {"timers": {"hello": "200ms", "multiplier": 20}}
QUEUE = NOBODY[True]


@pytest.fixture(params=["this kernel", pytest.param("stock", marks=pytest.mark.stock_kernel)])
def lab():
    with Lab("ring:4", algorithm="shortest-path", config=PATIENT) as lab:
        lab.wait_until_routed()
        eventually(lambda: is_protected(lab))
        yield lab
        assert lab.crashes() == {}
        assert lab.ttl_expiries() == 0


def ip(lab, *arguments):
    return json.loads(lab.exec("r1", ["ip", "-j", *arguments], check=True).stdout or "[]")


def gateways(lab):
    """Of the members of r1's group for r0."""
    objects = {each["id"]: each for each in ip(lab, "nexthop")}
    routes = ip(lab, "route", "show", str(lab.address("r0")))
    group = objects.get(routes[0]["nhid"], {}).get("group", []) if routes else []
    return [objects[member["id"]].get("gateway", "blackhole") for member in group]


def is_protected(lab):
    return gateways(lab)[1:] == [QUEUE]


def queues(lab):
    return ip(lab, "-6", "neighbour", "show", QUEUE, "nud", "all")


@contextmanager
def frozen(lab):
    """r1's daemon, so that the test decides how long the repair takes."""
    pid = lab.pid("r1")
    os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(pid, signal.SIGCONT)


def cut(lab):
    lab.link_down("r1", "r0")
    eventually(lambda: gateways(lab) == [QUEUE])


def send(lab, count, to):
    with lab.socket("r1") as sender:
        sender.bind((lab.address("r1"), 0))
        for number in range(count):
            sender.sendto(bytes([number]), to)


def test_packets_sent_after_a_cut_arrive_once_the_route_is_repaired(lab):
    with lab.socket("r0") as receiver:
        receiver.bind((lab.address("r0"), 0))
        with frozen(lab):
            cut(lab)
            send(lab, 20, receiver.getsockname())
            receiver.settimeout(0.1)
            with pytest.raises(TimeoutError):
                receiver.recv(1)
        receiver.settimeout(10)
        assert sorted(receiver.recv(1)[0] for _ in range(20)) == list(range(20))
    assert not queues(lab)

    lab.link_up("r1", "r0")
    eventually(lambda: is_protected(lab))
    lab.link_down("r3", "r0")
    with frozen(lab):
        cut(lab)
        send(lab, 1, (lab.address("r0"), 9))
        assert queues(lab)
    eventually(lambda: not queues(lab) and not gateways(lab))  # no repair is possible


def test_a_successor_adopts_the_queue_and_leaves_nothing_behind(lab):
    def queue_objects():
        return [each["id"] for each in ip(lab, "nexthop") if each.get("gateway") == QUEUE]

    eventually(lambda: len(queue_objects()) == 2)  # one to a link, however many routes use it
    before = queue_objects()
    lab.kill("r1")
    lab.start("r1")
    eventually(lambda: destinations(lab) == 3)
    eventually(lambda: is_protected(lab))
    assert queue_objects() == before

    lab.kill("r1")
    cut(lab)
    send(lab, 1, (lab.address("r0"), 9))
    assert queues(lab)
    lab.start("r1")
    eventually(lambda: destinations(lab) == 3)
    lab.stop("r1")
    assert (ip(lab, "nexthop"), queues(lab)) == ([], [])


def destinations(lab):
    with suppress(DaemonError):
        return lab.client("r1").show("status")["destinations"]
