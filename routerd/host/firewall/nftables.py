"""The tables of nftables, which also hold the rules of today's iptables, Docker's among them.

A rule is a small program that loads a field into a register, compares it, and ends in a verdict
(linux/netfilter/nf_tables.h). Rules come by the thousand, so pyroute2 encodes only the queries.
"""

import asyncio
import contextlib
import errno
import os
import socket
import struct
from collections.abc import Callable, Iterator

from routerd.host.firewall import rules
from routerd.host.firewall.rules import Chain, Rule, Table, Test
from routerd.kernel.messages import encode, nfgen_msg
from routerd.kernel.netlink import Netlink, attributes, each_attribute
from routerd.kernel.socket_filters import attach_filter

NETLINK_NETFILTER = 12
_GET_TABLE, _GET_CHAIN, _GET_RULE, _GET_ELEMENTS, _NEW_GENERATION = (
    0xA00 | code for code in (1, 4, 7, 13, 15)
)
_NFTABLES_GROUP = 1 << 6
_EVERYTHING = encode(nfgen_msg)
_DORMANT = 1
_FAMILIES = {1: ("inet", (4, 6)), 2: ("ip", (4,)), 10: ("ip6", (6,))}
_ABSENT = (errno.EPROTONOSUPPORT, errno.EOPNOTSUPP, errno.EINVAL)
_HOOKS = {0: "prerouting", 1: "input", 2: "forward"}
_VERDICTS = {0: rules.DROP, 1: rules.ACCEPT, -3: rules.JUMP, -4: rules.GOTO, -5: rules.RETURN}
_META = {6: "inward", 7: "outward", 15: "family", 16: "protocol"}
_CONNECTION = {0: "state", 2: "status"}
# By header (network or transport), offset and length.
_PAYLOAD = {(1, 9, 1): "protocol", (1, 6, 1): "protocol", (2, 2, 2): "port", (2, 0, 4): "ports"}

Values = dict[int, bytes]
Elements = Callable[[bytes], list[Values]]  # of the set with this name


class _set_query(nfgen_msg):  # type: ignore[misc]
    nla_map = ((1, "NFTA_SET_ELEM_LIST_TABLE", "asciiz"), (2, "NFTA_SET_ELEM_LIST_SET", "asciiz"))


class Generation:
    """Counts the changes of the rules, and calls back on the running loop after each batch."""

    def __init__(self, on_change: Callable[[], None]) -> None:
        self.number = 0
        self._on_change, self._loop = on_change, asyncio.get_running_loop()
        self._socket: socket.socket | None = None
        with contextlib.suppress(OSError):  # a kernel without netfilter
            self._socket = _subscribe()
            self._loop.add_reader(self._socket, self._read, self._socket)

    def close(self) -> None:
        if self._socket:
            self._loop.remove_reader(self._socket)
            self._socket.close()
            self._socket = None

    def _read(self, sock: socket.socket) -> None:
        with contextlib.suppress(OSError):  # an overflow, which also tells of a change
            sock.recv(1)
        self.number += 1
        self._on_change()


def _subscribe() -> socket.socket:
    """To the one message that ends each transaction, and not to those of its rules and sets."""
    with contextlib.ExitStack() as undo:
        kind = socket.SOCK_RAW | socket.SOCK_NONBLOCK
        sock = undo.enter_context(socket.socket(socket.AF_NETLINK, kind, NETLINK_NETFILTER))
        wanted = int.from_bytes(struct.pack("=H", _NEW_GENERATION))  # BPF reads in network order
        load_type, accept, drop = (0x28, 0, 0, 4), (0x06, 0, 0, 0xFFFFFFFF), (0x06, 0, 0, 0)
        attach_filter(sock, [load_type, (0x15, 0, 1, wanted), accept, drop])
        sock.bind((0, _NFTABLES_GROUP))
        undo.pop_all()
        return sock


def read() -> list[Table]:
    """Raises OSError if there may be rules that it cannot read."""
    try:
        with contextlib.closing(Netlink(NETLINK_NETFILTER)) as kernel:
            return _read(kernel)
    except OSError as error:
        # ENOENT: a set has just gone, which also brings a new generation.
        if error.errno in (*_ABSENT, errno.ENOENT):
            return []
        raise


def _read(kernel: Netlink) -> list[Table]:
    def dump(kind: int) -> Iterator[tuple[tuple[int, bytes], Values]]:
        for body in list(kernel.dump(kind, _EVERYTHING)):
            values = attributes(body, 4)
            yield (body[0], values[1]), values

    def elements(name: bytes) -> list[Values]:
        names = {"NFTA_SET_ELEM_LIST_TABLE": _text(key[1]), "NFTA_SET_ELEM_LIST_SET": _text(name)}
        bodies = kernel.dump(_GET_ELEMENTS, encode(_set_query, nfgen_family=key[0], **names))
        lists = (attributes(body, 4).get(3, b"") for body in bodies)
        return [attributes(element) for some in lists for element in each_attribute(some)]

    tables = {}
    for key, values in dump(_GET_TABLE):
        if key[0] in _FAMILIES and not _number(values.get(2)) & _DORMANT:
            family, versions = _FAMILIES[key[0]]
            tables[key] = Table(f"{family} {_text(key[1])}", versions, "nft")
    for key, values in dump(_GET_CHAIN):
        if key in tables:
            hook = _HOOKS.get(_number(attributes(values[4])[1]), "") if 4 in values else ""
            policy = _VERDICTS[_number(values.get(5, b"\1"))]
            tables[key].chains[_text(values[3])] = Chain(hook, policy)
    tables = {key: t for key, t in tables.items() if any(c.hook for c in t.chains.values())}
    for key, values in dump(_GET_RULE) if tables else ():
        if key in tables and (chain := tables[key].chains.get(_text(values[2]))):
            chain.rules += _rules(values.get(4, b""), elements)
    return list(tables.values())


def _rules(program: bytes, elements: Elements) -> list[Rule]:
    """None for a rule that decides nothing, and several for a map of verdicts."""
    tests: list[Test] = []
    loaded = Test()  # the field in the register
    for expression in map(attributes, each_attribute(program)):
        name, values = _text(expression[1]), attributes(expression.get(2, b""))
        if name in ("meta", "ct", "payload"):
            # Several fields at once are a set's compound key.
            is_first = _number(values.get(1)) == 1
            loaded = Test(_field(name, values)) if is_first else Test()
        elif name == "bitwise":
            is_mask = 4 in values and not any(_data(values.get(5, b"")))
            loaded = loaded._replace(mask=_data(values[4])) if is_mask else Test()
        elif name == "cmp" and loaded == Test("ports") and not _number(values[2]):
            tests += [Test("port", (_data(values[3])[2:],)), Test()]  # the source's is not known
        elif name == "cmp" and (operator := _number(values[2])) <= 1:  # equal, or unequal
            tests.append(loaded._replace(values=(_data(values[3]),), negated=bool(operator)))
        elif name == "lookup":
            found = None if loaded.field in (Test().field, "ports") else elements(values[1])
            is_map_of_verdicts = values.get(3) == bytes(4)
            if found is None or any(_number(each.get(3)) for each in found):  # or has ranges
                if is_map_of_verdicts:
                    return [Rule((*tests, Test()), rules.ACCEPT)]
                tests.append(loaded := Test())
            elif is_map_of_verdicts:
                cases = ((loaded._replace(values=(_data(e[1]),)), e[2]) for e in found)
                return [rule for test, data in cases for rule in _verdict([*tests, test], data)]
            else:
                keys = tuple(_data(each[1]) for each in found)
                tests.append(loaded._replace(values=keys, negated=bool(_number(values.get(5)))))
        elif name == "match":
            tests += _iptables_match(_text(values[1]), _number(values[2]), values[3])
        elif name == "immediate" and not _number(values[1]):
            return _verdict(tests, values[2])
        elif name == "reject" or (name == "target" and _text(values[1]) == "REJECT"):
            return [Rule(tuple(tests), rules.DROP)]
        elif name == "queue" or (name == "target" and _text(values[1]) == "NFQUEUE"):
            return [Rule(tuple(tests), rules.ACCEPT)]
        elif name == "notrack" or (name == "target" and _untracks(_text(values[1]), values[3])):
            return [Rule(tuple(tests), rules.NOTRACK)]
        elif name not in ("counter", "log"):
            tests.append(loaded := Test())
    return []


def _field(name: str, values: Values) -> str:
    if name == "payload":
        place = _number(values[2]), _number(values[3]), _number(values[4])
        return _PAYLOAD.get(place, "unknown")
    return (_META if name == "meta" else _CONNECTION).get(_number(values[2]), "unknown")


def _verdict(tests: list[Test], data: bytes) -> list[Rule]:
    values = attributes(attributes(data)[2])
    verdict = _VERDICTS.get(int.from_bytes(values[1], signed=True))
    return [Rule(tuple(tests), verdict, _text(values.get(2, b"")))] if verdict else []


def _untracks(target: str, info: bytes) -> bool:
    """`xt_ct_target_info` begins with its flags, of which two mean that."""
    return target == "NOTRACK" or (target == "CT" and bool(struct.unpack_from("=H", info)[0] & 3))


def _iptables_match(name: str, revision: int, info: bytes) -> list[Test]:
    """`info` is the match's own structure, such as `xt_conntrack_mtinfo3`."""
    if name == "comment":
        return []
    if name == "state":
        return [rules.state_test(struct.unpack_from("=I", info)[0], negated=False)]
    if name == "udp":
        *sources, first, last, negated = struct.unpack_from("=HHHHB", info)
        if first == last and not negated:
            port = Test("port", (first.to_bytes(2),))
            return [port] if sources == [0, 0xFFFF] else [port, Test()]
    if name == "conntrack" and revision >= 2:
        tested, negated, states = struct.unpack_from("=146xHHH", info)
        if tested == 1:  # the state alone
            untracked = rules.STATES["untracked"] if states & 0x100 else 0
            return [rules.state_test(states & 0xF | untracked, bool(negated))]
    return [Test()]


def _data(nested: bytes) -> bytes:
    return attributes(nested).get(1, b"")


def _number(value: bytes | None) -> int:
    return int.from_bytes(value or b"")


def _text(value: bytes) -> str:
    return os.fsdecode(value.rstrip(b"\0"))
