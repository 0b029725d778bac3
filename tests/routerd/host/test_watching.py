"""An idle router looks at its host when the kernel tells of a change, and otherwise rarely."""

import asyncio
import math
from types import SimpleNamespace

import pytest

from routerd.host import watch
from routerd.host.firewall.nftables import Generation
from routerd.kernel.monitor import Monitor
from tests.namespaces import Namespace


@pytest.mark.lab
@pytest.mark.parametrize(
    ("command", "source"),
    [
        ("nft 'table inet t { chain c { counter; counter; }; }'", "firewall"),
        ("sysctl net.ipv4.ip_forward=$((1 - $(sysctl -n net.ipv4.ip_forward)))", "monitor"),
        ("sysctl net.ipv6.conf.all.forwarding=1", "monitor"),
    ],
)
def test_a_change_of_the_firewall_or_of_forwarding_is_an_event(command, source):
    async def first_event():
        events = asyncio.Queue()
        generation = Generation(lambda: events.put_nowait("firewall"))
        monitor = Monitor(*[lambda: None] * 4)
        monitor.on_event = lambda: events.put_nowait("monitor")
        await monitor.start()
        try:
            host.run("sh", "-ec", command)
            assert await asyncio.wait_for(events.get(), 30) == source
            assert (generation.number, monitor.changes) == (source == "firewall", 0)
        finally:
            generation.close()
            monitor.close()

    host = Namespace()
    host.sysctl("ipv6/conf/all/forwarding", 0)
    with host.entered():
        asyncio.run(first_event())
    host.close()


def test_what_has_no_event_is_polled_ever_more_rarely_until_something_changes(monkeypatch):
    world = SimpleNamespace(now=0.0, sign=0, needs_polling=True)
    clock = SimpleNamespace(monotonic=lambda: world.now, process_time=lambda: 0.0)
    monkeypatch.setattr(watch, "time", clock)

    async def look():
        if world.needs_polling:
            watched.again_backing_off(2.0)

    def next_pause():
        asyncio.run(watched.look())
        before, world.now = world.now, watched.due_at
        return world.now - before

    watched = watch.Watch("world", lambda: world.sign, look)
    assert [next_pause() for _ in range(8)] == [2, 2, 2, 3, 4.5, 6.75, 10, 10]
    world.sign += 1
    assert watched.due_at < world.now
    assert next_pause() == 2
    world.needs_polling = False
    assert next_pause() == math.inf
