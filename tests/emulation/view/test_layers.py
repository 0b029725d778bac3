"""The scapy layers and the daemon's codec must agree on every message, in both directions."""

import importlib
import ipaddress
import re
import struct
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6

import protocol
from emulation.capture import Frame
from emulation.layers import LAYERS, NAMES, Block, Datagram, Trailer, core, learners
from emulation.layers.circuits import REASONS
from emulation.layers.framing import RouterIdField
from protocol.circuits.model import Reason
from protocol.wire import codec, messages
from protocol.wire import prefixes as encoding
from protocol.wire.auth import Keys

for path in (root := Path(protocol.__file__).parent).rglob("*.py"):
    if "@message(" in path.read_text():  # wherever a message is declared, it needs a layer
        importlib.import_module(".".join(path.relative_to(root.parent).with_suffix("").parts))

KINDS = [kind for code, kind in sorted(codec.KINDS.items()) if code < 128]  # the rest: add-ons
KEY = b"sixteen or more characters"


def numbers(letter, signed=False):
    if letter == "f":
        return st.floats(-(2.0**39) if signed else 0, 2.0**39, width=32)
    size = struct.calcsize(f"!{letter}")
    data = st.binary(min_size=size, max_size=size)
    return data if letter.endswith("s") else data.map(int.from_bytes)


def networks(version, first):
    bits = {4: 32, 6: 128}[version]
    return st.builds(
        lambda rest, length: ipaddress.ip_network((first << bits - 8 | rest, length), strict=False),
        st.integers(0, 2 ** (bits - 8) - 1),
        st.integers(8, bits),
    )


DEFAULT_ROUTES = st.sampled_from(["0.0.0.0/0", "::/0"]).map(ipaddress.ip_network)
PREFIXES = (networks(4, 10) | networks(6, 0xFD) | DEFAULT_ROUTES).map(encoding.pack)
PAGES = st.dictionaries(PREFIXES, st.booleans(), max_size=5).map(encoding.pack_page)
HEADERS = st.builds(codec.Header, *map(numbers, "IQQQ"))


def messages_of(kind):
    fields = [
        numbers(letter, (i, -codec.MAX_COST) in kind.floats)
        for i, letter in enumerate(re.findall(r"\d*\w", kind.fixed.format))
    ]
    if kind.name == "page":
        fields.append(PAGES)
    elif kind.tail == "bytes":
        fields.append(st.binary(max_size=40))
    elif kind.tail:
        fields.append(st.lists(numbers(kind.tail), max_size=6).map(tuple))
    return st.builds(kind.cls, *fields)


def scapy_fields(message):
    """The codec's fields by name, in the form that the layer shows them."""
    fields, kind = message._asdict(), codec.KIND_OF[type(message)]
    if kind.name == "page":
        fields["prefixes"] = [
            core.Prefix.of(str(encoding.unpack(prefix)), shared)
            for prefix, shared in encoding.unpack_page(message.prefixes).items()
        ]
    if kind.name == "pathresv":
        for end in ("source", "target"):
            number = fields.pop(f"{end}_high") << 64 | fields.pop(f"{end}_low")
            is_ipv4 = message.version == 4 and number < 2**32
            fields[end] = str((ipaddress.IPv4Address if is_ipv4 else ipaddress.IPv6Address)(number))
    for field in LAYERS[kind.code].fields_desc:
        value = fields[field.name]
        if isinstance(field, RouterIdField):
            fields[field.name] = dotted(value)
        elif isinstance(value, tuple):
            is_path = isinstance(field.field, RouterIdField)
            fields[field.name] = [dotted(item) if is_path else item for item in value]
    return fields


def dotted(number):
    return str(ipaddress.IPv4Address(number))


def check_both_ways(header, sent):
    (body,) = codec.encode_blocks(sent, 60_000)
    dissected = Datagram(codec.encode(header, body))
    assert (dissected.router, dissected.token, dissected.echo, dissected.counter) == (
        dotted(header.router),
        *header[1:],
    )
    for found, message in zip(dissected.messages, sent, strict=True):
        assert NAMES[found.type_code] == codec.KIND_OF[type(message)].name
        for name, value in scapy_fields(message).items():
            assert found.getfieldval(name) == value

    built = bytes(Datagram.carrying(*map(layer_for, sent), **header._asdict()))
    assert codec.decode_header(built) == (header, len(built))
    assert codec.decode_blocks(built, len(built)) == sent
    assert built == codec.encode(header, body)


def layer_for(message):
    return LAYERS[codec.KIND_OF[type(message)].code](**scapy_fields(message))


def test_every_message_type_has_a_layer():
    assert {kind.code: kind.name for kind in KINDS} == NAMES
    assert {reason.value: reason.label for reason in Reason} == REASONS


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.name)
@settings(max_examples=15)
@given(data=st.data())
def test_each_type_agrees_with_the_codec(kind, data):
    sent = data.draw(st.lists(messages_of(kind), min_size=1, max_size=3))
    check_both_ways(data.draw(HEADERS), sent)


@settings(max_examples=30)
@given(HEADERS, st.lists(st.sampled_from(KINDS).flatmap(messages_of), min_size=1, max_size=8))
def test_mixed_datagrams_agree_with_the_codec(header, sent):
    check_both_ways(header, sent)


def test_a_full_datagram_is_dissected_to_its_end():
    check_both_ways(codec.Header(1, 2, 3, 4), [messages.Probe(stamp) for stamp in range(350)])


def test_flags_have_the_daemons_meaning():
    assert core.Hello(flags="poll").flags == messages.POLL
    assert core.Hello(flags="doubt").flags == messages.DOUBT
    assert core.Route(flags="asks").flags == messages.ASKS
    assert core.Route(flags="uses-you").flags == messages.USES_YOU


@pytest.mark.parametrize("source", ["fe80::1", "10.0.0.1"])
def test_trailers_agree_with_the_daemon(source):
    datagram = Datagram.carrying(core.Hello(), router="10.0.0.1")
    theirs = Keys([KEY]).sign(source, bytes(datagram))
    assert bytes(datagram.signed(KEY, source)) == theirs
    assert Trailer in Datagram(theirs)
    assert Datagram(theirs).is_signed(KEY, source)
    assert not Datagram(theirs).is_signed(KEY + b"!", source)
    assert not Datagram(theirs).is_signed(KEY, "fe80::2")
    assert not datagram.is_signed(KEY, source)


@pytest.mark.parametrize("ip", [IP(src="10.0.0.1"), IPv6(src="fe80::1")], ids=["ipv4", "ipv6"])
def test_the_layers_are_bound_to_the_port(ip):
    packet = type(ip)(bytes(ip / UDP() / Datagram.carrying(learners.Ant(hops_left=7))))
    assert packet[UDP].dport == codec.PORT
    assert packet[learners.Ant].hops_left == 7


def texts(data):
    packet = UDP(bytes(UDP(sport=codec.PORT, dport=codec.PORT, chksum=0) / data))
    found = packet[Datagram].messages if Datagram in packet else []
    return [line.partition("  ")[2] for line in Frame("a", "b", packet, found).lines()]


def test_unknown_and_broken_blocks_are_named():
    blocks = [
        Block(b"\xc8\x00\x03abc"),
        Block(b"\x03\x00\x03abc"),
        Block(messages=[core.Page(origin=1, prefixes=[core.Prefix.of("10.1.0.0/16")])]),
    ]
    assert texts(Datagram(blocks=blocks)) == [
        "page origin=0.0.0.1 number=0 version=0 prefixes=[10.1.0.0/16]",
        "unknown type 200, 3 bytes",
        "malformed ack",
    ]
    assert texts(b"hello") == ["not a routerd datagram"]


@settings(max_examples=150)
@given(st.sampled_from(sorted(NAMES)), st.binary(max_size=90), st.integers(0, 3))
def test_any_bytes_give_printable_lines(code, body, missing):
    block = struct.pack("!BH", code, len(body)) + body
    data = codec.encode(codec.Header(1, 2, 3, 4), block)
    lines = texts(data[: len(data) - missing])
    assert lines
    assert all(line.isprintable() for line in lines)
