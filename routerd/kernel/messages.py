"""Every netlink message that we send is defined and encoded by a pyroute2 class.

Encoding takes ten times as long as the kernel's work on a route. So what is sent often is encoded
once, as a `Template`, and later only has its ids and addresses filled in.
"""

import struct
from typing import Any, NewType, TypeVar

from routerd.kernel import lean_imports  # noqa: F401

# isort: split
from pyroute2.netlink import NLA_F_NESTED, nlmsg
from pyroute2.netlink import ctrlmsg as ctrlmsg
from pyroute2.netlink import genlmsg as genlmsg
from pyroute2.netlink import nla as nla
from pyroute2.netlink.nfnetlink import nfgen_msg as nfgen_msg
from pyroute2.netlink.rtnl import rtmsg as _routes
from pyroute2.netlink.rtnl.fibmsg import fibmsg as fibmsg
from pyroute2.netlink.rtnl.ifaddrmsg import ifaddrmsg as ifaddrmsg
from pyroute2.netlink.rtnl.ifinfmsg import ifinfmsg as ifinfmsg
from pyroute2.netlink.rtnl.ifstatsmsg import ifstatsmsg as ifstatsmsg
from pyroute2.netlink.rtnl.ndmsg import ndmsg as ndmsg
from pyroute2.netlink.rtnl.tcmsg import plugins as plugins
from pyroute2.netlink.rtnl.tcmsg import tcmsg as tcmsg

Message = NewType("Message", bytes)  # with its header, whose type and flags the socket fills in

_Class = TypeVar("_Class", bound=type)
_HEADER_SIZE, _ATTRIBUTE_HEADER_SIZE = 16, 4


def amended(subclass: _Class) -> _Class:
    """pyroute2 keeps a class's table of attributes where a subclass would inherit it unchanged."""
    subclass().compile_nla_table()
    return subclass


@amended
class rtmsg(_routes.rtmsg):
    """With the attributes for a flow and for a nexthop object, which pyroute2 lacks."""

    nla_map = (
        *((code, *entry) for code, entry in enumerate(_routes.rtmsg.nla_map)),
        (25, "RTA_UID", "uint32"),
        (27, "RTA_IP_PROTO", "uint8"),
        (28, "RTA_SPORT", "be16"),
        (29, "RTA_DPORT", "be16"),
        (30, "RTA_NH_ID", "uint32"),
    )


class nhmsg(nlmsg):
    """A nexthop object or group, after linux/nexthop.h."""

    prefix = "NHA_"
    fields = (("family", "B"), ("scope", "B"), ("protocol", "B"), ("resvd", "B"), ("flags", "I"))
    nla_map = (
        (1, "NHA_ID", "uint32"),
        (2, "NHA_GROUP", "*member"),
        (3, "NHA_GROUP_TYPE", "uint16"),
        (4, "NHA_BLACKHOLE", "flag"),
        (5, "NHA_OIF", "uint32"),
        (6, "NHA_GATEWAY", "ipaddr"),
        (12, "NHA_RES_GROUP", "resilient", NLA_F_NESTED),
    )

    class member(nla):
        cell_header = ()
        fields = (("id", "I"), ("weight_less_one", "B"), ("resvd", "3x"))

    class resilient(nla):
        prefix = "NHA_RES_GROUP_"
        nla_map = (
            (1, "NHA_RES_GROUP_BUCKETS", "uint16"),
            (2, "NHA_RES_GROUP_IDLE_TIMER", "uint32"),
        )


def attrs(**values: Any) -> dict[str, Any]:
    """Attributes in the form in which pyroute2 takes them. Those that are None are left out."""
    return {"attrs": [[name, value] for name, value in values.items() if value is not None]}


def encode(message_class: Any, **values: Any) -> Message:
    """As in the kernel's headers, fields have names in lower case and attributes in upper case."""
    return Message(bytes(_encoded(message_class, values).data))


def decode(message_class: Any, body: bytes, kind: int = 0) -> Any:
    """An answer's fields and attributes, by name. `kind` tells a qdisc from a class."""
    length = _HEADER_SIZE + len(body)
    message = message_class(struct.pack("=IH10x", length, kind) + body)
    message.decode()
    return message


class Template:
    """An encoded message, in which the fields and attributes named by `blanks` can be replaced."""

    def __init__(self, message_class: Any, *blanks: str, **values: Any) -> None:
        message = _encoded(message_class, values)
        self._data = bytes(message.data)
        self._blanks = [_locate(message, name) for name in blanks]

    def fill(self, *values: int | bytes | list[int]) -> Message:
        """In the order of the blanks. An address is packed, and an array is one flat list."""
        data = bytearray(self._data)
        for (layout, offset), value in zip(self._blanks, values, strict=True):
            if isinstance(value, list):
                layout.pack_into(data, offset, *value)
            else:
                layout.pack_into(data, offset, value)
        return Message(bytes(data))


def _encoded(message_class: Any, values: dict[str, Any]) -> Any:
    message, fields = message_class(), dict(message_class.fields)
    for name, value in values.items():
        if name in fields:
            message[name] = value
        elif not message.valid_nla(name):  # pyroute2 would drop it without a word
            raise KeyError(f"{message_class.__name__} has no {name}")
        elif value is not None:
            message["attrs"].append([name, value])
    message.encode()
    return message


def _locate(message: Any, name: str) -> tuple[struct.Struct, int]:
    """The layout that the message's class gives a value, and the offset at which it put it."""
    offset = _HEADER_SIZE
    for field, layout in message.fields:
        if field == name:
            return struct.Struct(layout), offset
        offset += struct.calcsize(layout)
    attribute = next(slot.nla for slot in message["attrs"] if slot.name == name)
    size = attribute.length - _ATTRIBUTE_HEADER_SIZE
    layout = "".join(each for _, each in attribute.fields)
    layout = f"{size}s" if layout == "s" else layout * (size // struct.calcsize("=" + layout))
    return struct.Struct("=" + layout), attribute.offset + _ATTRIBUTE_HEADER_SIZE
