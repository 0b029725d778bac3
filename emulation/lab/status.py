"""A lab's state as plain data, and as tables."""

from collections.abc import Sequence
from typing import Any

from emulation.lab.lab import Lab
from emulation.lab.plan import LinkState
from protocol.units import Duration, Rate


def describe(lab: Lab) -> dict[str, Any]:
    running, crashes = lab.running(), lab.crashes()
    routers = [
        {
            "name": name,
            "ipv4": site.ipv4,
            "ipv6": site.ipv6,
            "state": "crashed" if name in crashes else "running" if name in running else "stopped",
            "crash": crashes.get(name),
            "pid": next(iter(lab.pids(name)), None),
            "log": str(site.log),
            "metrics": lab.metrics_url(name),
        }
        for name, site in lab.sites.items()
    ]
    counters = lab.link_counters()
    links = [
        describe_link(lab, index, state) | {"counters": [way._asdict() for way in counters[index]]}
        for index, state in enumerate(lab.link_states())
    ]
    return {
        "version": 1,
        "name": lab.name,
        "topology": lab.topology.name,
        "daemon": lab.daemon_name,
        "directory": str(lab.directory),
        "prometheus_targets": str(lab.targets_path),
        "routers": routers,
        "links": links,
    }


def describe_link(lab: Lab, index: int, state: LinkState) -> dict[str, Any]:
    link = lab.topology.links[index]
    return {
        "link": index,
        "a": link.a,
        "b": link.b,
        "interfaces": [
            next(interface.name for interface in lab.interfaces(name) if interface.link == index)
            for name in (link.a, link.b)
        ],
        "up": state.up,
        "blackholed": list(state.blackholed),
        "rate": state.rate,
        "delay": state.delay,
        "loss": state.loss,
    }


def link_summary(link: dict[str, Any]) -> str:
    words = ["up" if link["up"] else "down"]
    if all(link["blackholed"]):
        words.append("blackholed")
    elif any(link["blackholed"]):
        words.append(f"blackholed from {link['a'] if link['blackholed'][0] else link['b']}")
    words.append(str(Rate(link["rate"])))
    if link["delay"]:
        words.append(f"delay {Duration(link['delay'])}")
    if link["loss"]:
        words.append(f"loss {link['loss'] * 100:g}%")
    return ", ".join(words)


def print_tables(lab: dict[str, Any]) -> None:
    _print_table(
        ("ROUTER", "IPV4", "IPV6", "DAEMON", "LOG"),
        [(it["name"], it["ipv4"], it["ipv6"], it["state"], it["log"]) for it in lab["routers"]],
    )
    _print_table(
        ("LINK", "A", "B", "PACKETS", "DROPS", "STATE"),
        [
            (
                link["link"],
                f"{link['a']} {link['interfaces'][0]}",
                f"{link['b']} {link['interfaces'][1]}",
                sum(way["packets"] for way in link["counters"]),
                sum(way["drops"] for way in link["counters"]),
                link_summary(link),
            )
            for link in lab["links"]
        ],
    )
    print()
    for router in lab["routers"]:
        if router["crash"]:
            print(f"The daemon of {router['name']} {router['crash']}")
    print(f"Prometheus targets: {lab['prometheus_targets']}")


def _print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Never wrapped or cut, so that names and paths can be copied."""
    lines = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    print()
    for line in lines:
        print("  ".join(map(str.ljust, line, widths)).rstrip())
