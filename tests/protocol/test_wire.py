"""The codec, and that no input raises out of the router."""

import re
import struct
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from emulation.sim import Simulation
from emulation.topology import load
from protocol import learners
from protocol.learners import Estimate
from protocol.wire.codec import (
    BLOCK,
    KIND_OF,
    KINDS,
    Header,
    Rejected,
    decode_blocks,
    decode_header,
    encode,
    encode_blocks,
)
from protocol.wire.messages import Ack, Hello
from protocol.wire.messages import Test as Padding
from tests.protocol.fuzz_router import feed
from tests.protocol.test_prefixes import announce
from tests.protocol.wire_pair import Tapped

HEADER = Header(1, 2, 3, 4)
for name in learners.BUILT_IN | learners.TRAINED:
    learners.find(name)  # registers its messages


def decode(data):
    return decode_blocks(data, decode_header(data)[1])


def test_the_specifications_example():
    (body,) = encode_blocks([Hello(0, 50, 150), Ack(7)], 100)
    assert encode(Header(0x0A000001, 0x11, 0x22, 9), body) == bytes.fromhex(
        "52 01 0013 0a000001 0000000000000011 0000000000000022 0000000000000009"
        "01 0005 00 0032 0096  03 0008 0000000000000007"
    )


def test_every_message_is_specified():
    pages = (Path(__file__).parents[2] / "docs").rglob("*.md")
    text = "".join(page.read_text() for page in pages).lower()
    rows = set(re.findall(r"^\| (\d+)\*? \| `?([\w-]+)`? \|", text, re.MULTILINE))
    assert {(str(code), kind.name) for code, kind in KINDS.items() if code < 128} - rows == set()


def test_unknown_types_and_a_trailer_are_skipped():
    body = BLOCK.pack(127, 3) + b"new" + encode_blocks([Ack(7)], 100)[0]
    assert decode(encode(HEADER, body) + bytes(16)) == [Ack(7)]


def test_another_version_is_named():
    with pytest.raises(Rejected, match="protocol version 2, but we speak 1"):
        decode(b"R\2" + encode(HEADER, b"")[2:])


@pytest.mark.parametrize("value", [float("nan"), float("inf"), -1.0, 1e30])
def test_an_impossible_cost_rejects_the_datagram(value):
    with pytest.raises(Rejected, match="estimate has an impossible value"):
        decode(encode(HEADER, encode_blocks([Ack(1), Estimate(1, value)], 100)[0]))


def test_many_messages_share_datagrams_that_fit_the_smallest_ipv6_link():
    sim = Tapped(keys=(b"sixteen letters.",))
    announce(sim, "r0", *(f"2001:db8::{n:x}/128" for n in range(2000)))
    sim.run(1)
    assert len(sim.hosts["r2"].prefixes) == 2002
    sizes = [len(each.data) for *_, each in sim.recorded if each.data[40] != KIND_OF[Padding].code]
    assert 800 < max(sizes) <= 1280 - 48


@settings(max_examples=500)
@given(st.binary(max_size=80), st.sampled_from(sorted(KINDS)), st.booleans())
def test_the_decoder_accepts_or_rejects(data, code, framed):
    data = encode(HEADER, BLOCK.pack(code, len(data)) + data) if framed else data
    try:
        messages = decode(data)
    except Rejected as error:
        assert error.reason in ("malformed", "version", "nonsense")
    else:
        bodies = encode_blocks(messages, 1000)
        assert [each for body in bodies for each in decode(encode(HEADER, body))] == messages


# Fields that mean something to the router reach deeper than random bytes do.
FIELDS = st.sampled_from(
    [
        struct.pack("!I", n)
        for n in (0, 1, 0x0A000001, 0x0A000002, 0x0A000003, 0xF0000001, 2**32 - 1)
    ]
    + [struct.pack("!f", x) for x in (1e-45, 0.5, 1e12)]
    + [b"\0", b"\1", b"\4", b"\0\1", b"\xff\xfe", b"\xff\xff"]
)
PIECES = st.tuples(st.integers(0, 255), st.lists(FIELDS, max_size=12).map(b"".join))


@settings(max_examples=150)
@given(st.lists(PIECES, min_size=5, max_size=40))
def test_no_input_raises_out_of_the_router(pieces):
    feed(b"".join(bytes([choice, len(piece)]) + piece for choice, piece in pieces))


@pytest.mark.parametrize(
    ("item", "complaint"),
    [
        (Estimate(1, -1.5), r"Estimate.value is -1.5.*signed=\["),
        (Estimate(1, float("nan")), "Estimate.value is nan"),
        (Estimate(1, float("inf")), "Estimate.value is inf"),
        (Estimate(1, 1e60), "Estimate.value is 1e"),
        (Estimate(-1, 0.0), "Estimate.destination is -1.*lower-case"),
        (Estimate(1, None), "Estimate.value is None"),
    ],
)
def test_a_learners_number_that_could_not_arrive_fails_at_the_send(item, complaint):
    sim = Simulation(load("line:2"))
    sim.run(1)
    node = sim.routers["r0"].view
    with pytest.raises(ValueError, match=complaint):
        node.send(*node.ports, item)
