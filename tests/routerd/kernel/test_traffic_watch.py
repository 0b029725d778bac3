"""The watch's filter follows the link-layer addresses that the kernel knows."""

import asyncio
from types import SimpleNamespace

import pytest

from routerd.kernel import traffic_watch

MAC = bytes.fromhex("020000000001")


@pytest.mark.parametrize(
    ("later", "told_apart"),
    [(MAC[::-1], True), (b"", False), (bytes(4), False), (b"x" * 20, False)],
)
def test_a_changed_address_is_followed_and_an_odd_one_passes_all(monkeypatch, later, told_apart):
    known, programs = {"fe80::1": MAC}, []
    monkeypatch.setattr(traffic_watch, "attach_filter", lambda _, program: programs.append(program))

    async def change():
        watch = traffic_watch.TrafficWatch(SimpleNamespace(of=lambda _, address: known[address]))
        watch._sockets[1], watch._receivers[1] = None, {}  # as if its socket were open
        assert watch.watch({1: list(known)})
        known["fe80::1"] = later
        watch.refresh()

    asyncio.run(change())
    assert programs == [traffic_watch._program(each) for each in ([MAC], [later] * told_apart)]
