"""A lab's state as plain data, and as tables."""

from collections.abc import Sequence
from typing import Any

from msgspec.structs import asdict

from emulation.lab import learner_errors
from emulation.lab.lab import Lab
from emulation.lab.plan import UNSHAPED, LinkState
from protocol.units import Duration, Rate


def describe(lab: Lab) -> dict[str, Any]:
    running, crashes = lab.running(), lab.crashes()
    errors = learner_errors.learner_errors(lab)
    routers = [
        {
            "name": name,
            "ipv4": site.ipv4,
            "ipv6": site.ipv6,
            "state": "crashed" if name in crashes else "running" if name in running else "stopped",
            "crash": crashes.get(name),
            "learner_error": errors.get(name),
            **lab.whereabouts(name),
        }
        for name, site in lab.sites.items()
    ]
    counters, states = lab.link_counters(), lab.link_states(access=True)
    links = [
        describe_link(lab, index, state) | {"counters": [way._asdict() for way in counters[index]]}
        for index, state in enumerate(states[: len(counters)])
    ]
    hosts = [
        {
            "name": name,
            "router": lan.router,
            "ipv4": lab.address(name),
            "ipv6": lab.address(name, 6),
            "link": describe_link(lab, lan.link, states[lan.link]),
        }
        for name, lan in lab.lans.items()
    ]
    return {
        "version": 1,
        "name": lab.name,
        "topology": lab.topology.name,
        "daemon": lab.daemon_name,
        "directory": str(lab.directory),
        "prometheus_targets": None if lab.has_containers else str(lab.targets_path),
        "routers": routers,
        "links": links,
        "hosts": hosts,
        "switches": list(lab.switches),
    }


def describe_link(lab: Lab, index: int, state: LinkState) -> dict[str, Any]:
    a, b = lab.ends[2 * index : 2 * index + 2]
    built = lab.built_link(index)
    return {
        "link": index,
        "a": a.router,
        "b": b.router,
        "interfaces": [a.interface, b.interface],
        "up": state.up,
        "blackholed": list(state.blackholed),
        "rate": state.rate,
        "delay": state.delay,
        "loss": state.loss,
        "drop_over": state.drop_over,
        "hidden": built.hidden,
        "offloads": built.offloads,
        "directions": [asdict(way) for way in state.directions],
    }


def link_summary(link: dict[str, Any]) -> str:
    words = ["up" if link["up"] else "down"]
    if all(link["blackholed"]):
        words.append("blackholed")
    elif any(link["blackholed"]):
        words.append(f"blackholed from {link['a'] if link['blackholed'][0] else link['b']}")
    if link["hidden"]:
        words.append("hidden")
    if link["offloads"]:
        words.append("offloads")
    there, back = map(_direction_summary, link["directions"])
    words.append(there if there == back else f"from {link['a']}: {there}; from {link['b']}: {back}")
    return ", ".join(words)


def _direction_summary(way: dict[str, Any]) -> str:
    words = ["unshaped" if way["rate"] == UNSHAPED else str(Rate(way["rate"]))]
    if way["delay"]:
        words.append(f"delay {Duration(way['delay'])}")
    if way["loss"]:
        words.append(f"loss {way['loss'] * 100:g}%")
    if way["drop_over"]:
        words.append(f"drops over {way['drop_over']} bytes")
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
    if lab["hosts"]:
        _print_table(
            ("HOST", "IPV4", "IPV6", "ROUTER", "LINK"),
            [
                (it["name"], it["ipv4"], it["ipv6"], it["router"], link_summary(it["link"]))
                for it in lab["hosts"]
            ],
        )
    print()
    for router in lab["routers"]:
        if router["crash"]:
            print(f"The daemon of {router['name']} {router['crash']}")
    if errors := {it["name"]: it["learner_error"] for it in lab["routers"] if it["learner_error"]}:
        print(learner_errors.warning(errors))
    if lab["prometheus_targets"]:
        print(f"Prometheus targets: {lab['prometheus_targets']}")


def _print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Never wrapped or cut, so that names and paths can be copied."""
    lines = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    print()
    for line in lines:
        print("  ".join(map(str.ljust, line, widths)).rstrip())
