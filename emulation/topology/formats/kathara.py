"""Kathará's and Netkit's lab.conf: `device[interface]=domain` lines. Nothing in it is ever run."""

import re

from emulation.errors import InputError
from emulation.topology.draft import Draft, Edge, Node, check_size
from emulation.topology.names import quote

_SETTING = re.compile(r"([\w.-]+) *\[ *(\w+) *] *= *(.*)")
_ABOUT_THE_LAB = re.compile(r"(LAB_\w+|machines) *= *(.*)")
_VALUE = re.compile(r"""(?:"([^"]*)"|'([^']*)'|([^"'\s#][^"'\s]*))(?:\s+#.*)?""")
_DOMAIN = re.compile(r"([\w.-]+)(/[0-9A-Fa-f:]{17})?")


def read(text: str, draft: Draft) -> None:
    domains: dict[str, list[str]] = {}
    interfaces: set[tuple[str, int]] = set()
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if not line or line.startswith("#"):
            continue
        if about := _ABOUT_THE_LAB.fullmatch(line):
            if about[1] == "LAB_NAME" and (name := _unquoted(about[2])):
                draft.name = name
            else:
                draft.ignore("lab settings", [about[1]])
            continue
        if not (setting := _SETTING.fullmatch(line)):
            raise InputError(f'line {number}: expected a line such as r1[0]="A", not {quote(line)}')
        device, key, value = setting.groups()
        if device not in draft.nodes:
            draft.add_node(device, Node(device))
        if not key.isdecimal():
            draft.ignore("device options", [key])
            continue
        if len(key) > 9 or (device, int(key)) in interfaces:
            raise InputError(f"line {number}: {quote(device)} has the interface {key[:9]} already")
        interfaces.add((device, int(key)))
        check_size(links=len(interfaces) // 2)
        if (domain := _unquoted(value)).startswith("tap,"):  # Netkit's way to the host
            draft.report("links that leave the lab were dropped", f"{device}[{key}]")
        elif found := _DOMAIN.fullmatch(domain):
            domains.setdefault(found[1], []).append(device)
            draft.ignore("interface attributes", ["MAC address"] if found[2] else [])
        else:
            raise InputError(f"line {number}: {quote(value)} is not a collision domain's name")
    for domain, devices in domains.items():
        _add_domain(domain, devices, draft)


def _unquoted(value: str) -> str:
    """Empty if its quotes do not match."""
    found = _VALUE.fullmatch(value)
    return "".join(found.groups("")).strip() if found else ""


def _add_domain(domain: str, devices: list[str], draft: Draft) -> None:
    if len(devices) == 1:
        draft.report("collision domains with one device were dropped", quote(domain))
    elif len(devices) == 2:
        draft.add_edge(Edge(devices[0], devices[1]))
    else:
        hub = f"lan {domain}"  # no device has a space in its name
        draft.add_node(hub, Node(f"lan-{domain}"))
        draft.report("collision domains of more than two devices became routers", f"lan-{domain}")
        for device in devices:
            draft.add_edge(Edge(hub, device))
