"""`routerd show` for people. Scripts should read `--json`."""

import json
from collections.abc import Callable
from typing import Any

from protocol.units import Rate
from routerd.circuits import commands as circuit_commands
from routerd.control.text_table import render
from routerd.history.text import since


def _status(status: dict[str, Any]) -> str:
    rows = []
    for key, value in status.items():
        if key == "uptime":
            value = f"{value:.0f} s"
        elif isinstance(value, bool):
            value = "yes" if value else "no"
        elif isinstance(value, dict):
            value = ", ".join(f"{name} {count}" for name, count in value.items())
        elif isinstance(value, list):
            more = f" and {len(value) - 8} more" if len(value) > 8 else ""
            value = ", ".join(value[:8]) + more
        if key != "warnings":
            rows.append((key.replace("_", " "), "none" if value == "" else str(value)))
    rows += [("warning", text) for text in status["warnings"]]
    return render(rows[0], rows[1:])


def _neighbors(neighbors: list[dict[str, Any]]) -> str:
    """During an upgrade the daemon may be of the first release, which gives fewer keys."""
    headers = "ROUTER INTERFACE ADDRESS ALGORITHM CAPACITY FROM LOAD LOSS DELAY QUEUE USE UP"
    rows = [
        (
            _who(each),
            *(each[key] for key in ("interface", "address", "algorithm")),
            Rate(float(f"{each['capacity']:.3g}")),
            each.get("capacity_source", ""),
            f"{each['utilisation']:.0%}",
            f"{each['loss']:.1%}" if "loss" in each else "",
            f"{each['delay'] * 1000:.1f} ms",
            f"{each['queue_delay'] * 1000:.1f} ms",
            each.get("use", "") + (f", cost {each['cost']:g}" if each.get("cost", 1) != 1 else ""),
            f"{each['uptime']:.0f} s{_state(each)}",
        )
        for each in neighbors
    ]
    return render(headers.split(), rows)


def _state(neighbor: dict[str, Any]) -> str:
    if neighbor.get("state", "up") != "up":
        return f", {neighbor['state']}"
    return ", quiet" if neighbor.get("quiet") else ""


def lost_neighbors(neighbors: list[dict[str, Any]]) -> str:
    rows = [
        (
            _who(it),
            it["interface"],
            it["address"],
            it["reason"].replace("_", " "),
            since(it["since"]),
        )
        for it in neighbors
    ]
    return render(("LOST ROUTER", "INTERFACE", "ADDRESS", "REASON", "SINCE"), rows)


def _routes(routes: list[dict[str, Any]]) -> str:
    rows = []
    for route in routes:
        hops = [(f"{hop['share']:.0%}", hop) for hop in route["next_hops"]]
        hops += [("backup", route["backup"])] if route["backup"] else []
        held = route.get("origin", {"router_id": route["destination"]})
        origin = _who(held) if held else "several"
        lead = route["prefix"], origin, route["distance"] or ""
        for share, hop in hops:
            rows.append((*lead, share, _who(hop), hop["interface"]))
            lead = "", "", ""
        if not hops:
            unused = route.get("unused")
            rows.append(
                (*lead, "unused" if unused else "discard", "", f"({unused})" if unused else "")
            )
    return render(("PREFIX", "DESTINATION", "HOPS", "SHARE", "VIA", "INTERFACE"), rows)


def _route(route: dict[str, Any]) -> str:
    rows = [("prefix", route["prefix"] or "none that routerd knows")]
    rows += [("denied", f"{prefix}, by filters.import") for prefix in route["denied"]]
    held = route.get("origin")
    for origin in route["origins"]:
        remark = ", in use" if origin == held and route["origins"][1:] else ""
        rows.append(("origin", _who(origin) + remark))
    if route["local"]:
        rows.append(("next hop", "none: this router announces it"))
    elif route["unused"]:
        rows.append(("not used", route["unused"]))
    elif route["prefix"] and not route["next_hops"]:
        rows.append(("next hop", "none: the route has just been lost, so packets are discarded"))
    for hop in route["next_hops"]:
        rows.append(("next hop", f"{hop['share']:.0%} {_way(hop)}"))
        rows += [("  large flow", _flow(flow)) for flow in hop.get("large_flows", ())]
    if route["next_hops"]:
        rows.append(("backup", _way(route["backup"]) if route["backup"] else "none"))
    if moves := route.get("flow_moves"):
        rows.append(("flow moves", f"{moves} on this router, for all destinations"))
    return render(("address", route["address"]), rows + _kernel(route["kernel"]))


def _way(hop: dict[str, Any]) -> str:
    parts = " + ".join(f"{name} {_cost(value)}" for name, value in hop["cost"].items())
    cost = f"; cost {_cost(sum(hop['cost'].values()))} = {parts}" if parts else ""
    return f"via {_who(hop)} on {hop['interface']}{cost}"


def _flow(flow: dict[str, Any]) -> str:
    ends = " to ".join(
        flow[end] + (f" port {flow[f'{end}_port']}" if flow[f"{end}_port"] else "")
        for end in ("source", "target")
    )
    protocol = {6: "TCP", 17: "UDP"}.get(flow["protocol"], f"protocol {flow['protocol']}")
    rate = Rate(float(f"{flow['rate']:.3g}"))
    return f"{protocol} {ends}, {rate}{', held to this hop' if flow['held'] else ''}"


def _cost(value: float) -> str:
    return f"{value:.3f}".rstrip("0").rstrip(".") if value < 100 else f"{value:.0f}"


def _kernel(route: dict[str, Any]) -> list[tuple[str, str]]:
    outcomes = {
        "discard": "discards its packets",
        "unreachable": "has no route to it",
        "deliver": "delivers its packets to this host",
    }
    if route["action"] in outcomes:
        return [("kernel", outcomes[route["action"]])]
    whose = "routerd's" if route["ours"] else f"another program's (protocol {route['protocol']})"
    text = f"uses {whose} route {route['prefix']}, table {route['table']}, metric {route['metric']}"
    rows = [("kernel", text + (f", source {route['source']}" if route["source"] else ""))]
    for hop in route["next_hops"]:
        gateway = f" via {hop['gateway']}" if hop["gateway"] else ""
        rows.append(("", f"{hop['share']:.0%} of flows{gateway} on {hop['interface']}"))
    return rows


def _interfaces(interfaces: list[dict[str, Any]]) -> str:
    rows = [
        (
            each["name"],
            {None: "no", "normal": "yes"}.get(each["use"], each["use"]),
            " ".join(f"IPv{version}" for version in each["families"]),
            each["neighbors"] if each["used"] else "",
            each["address"] or "",
            each["reason"],
        )
        for each in interfaces
    ]
    return render(("INTERFACE", "USED", "CARRIES", "NEIGHBOURS", "ADDRESS", "WHY"), rows)


def _checks(checks: list[dict[str, Any]]) -> str:
    rows = [
        (
            each["prefix"],
            each["interface"] or "",
            each["state"],
            f"{each['age']:.0f} s",
            {"normal": "yes"}.get(each["use"], each["use"]) if each["announced"] else "no",
            each["failures"],
            each["detail"],
        )
        for each in checks
    ]
    return render(("PREFIX", "UPLINK", "STATE", "FOR", "ANNOUNCED", "FAILURES", "DETAIL"), rows)


def _skipped(routes: list[dict[str, Any]]) -> str:
    rows = [(r["prefix"], "; ".join(filter(None, (r["cause"], r["remedy"])))) for r in routes]
    return render(("PREFIX", "WHY IT IS NOT REDISTRIBUTED"), rows)


def _who(router: dict[str, Any], key: str = "router_id") -> str:
    return f"{router[key]} ({router['name']})" if router.get("name") else str(router[key])


def _learner(learner: dict[str, Any]) -> str:
    hops = [
        (_who(d, "destination"), hop) for d in learner["destinations"] for hop in d["next_hops"]
    ]
    names = list({name: None for _, hop in hops for name in hop["values"]})
    rows = [
        (
            destination,
            _who(hop),
            hop["interface"],
            *(f"{hop['values'][name]:.4g}" if name in hop["values"] else "" for name in names),
        )
        for destination, hop in hops
    ]
    table = render(("DESTINATION", "VIA", "INTERFACE", *map(str.upper, names)), rows)
    heading = f"{learner['algorithm']}  {settings(learner['parameters'])}"
    return f"{heading}\n\n{table}\n\n{_overruled(learner['destinations'])}"


def _overruled(destinations: list[dict[str, Any]]) -> str:
    rows = [
        (_who(each, "destination"), _who(hop), hop["interface"], f"{hop['share']:.1%}")
        for each in destinations
        for hop in each.get("refused", ())  # a daemon of the first release does not say
    ]
    if not rows:
        return "The loop guard holds back no next hop."
    table = render(
        ("DESTINATION", "PROPOSED VIA", "INTERFACE", "HELD BACK BY THE LOOP GUARD"), rows
    )
    return (
        f"{table}\n\nEach of these next hops could form a loop, so its share goes to the others."
        "\nThe shares are the learner's latest proposal, which may be older than the values above."
        "\n`routerd show routes` has the installed shares."
    )


def _config(config: dict[str, Any], path: tuple[str, ...] = ()) -> str:
    """As TOML, whose numbers, texts and lists are written like JSON's."""
    tables = {key: value for key, value in config.items() if isinstance(value, dict)}
    lines = [f"\n[{'.'.join(path)}]"] if path else []
    for key, value in config.items():
        if key not in tables and value is not None:
            name = key if key.isascii() and key.isidentifier() else _literal(key)
            lines.append(f"{name} = {_literal(value)}")
    lines += [_config(table, (*path, key)) for key, table in tables.items() if table]
    return "\n".join(lines)


def _literal(value: object) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_literal, value))}]"
    if isinstance(value, dict):
        pairs = (f"{_literal(key)} = {_literal(v)}" for key, v in value.items() if v is not None)
        return f"{{ {', '.join(pairs)} }}"
    return json.dumps(value, ensure_ascii=False)


def settings(parameters: dict[str, Any]) -> str:
    return " ".join(f"{name}={value}" for name, value in parameters.items())


VIEWS: dict[str, Callable[[Any], str]] = {
    "status": _status,
    "neighbors": _neighbors,
    "interfaces": _interfaces,
    "routes": _routes,
    "route": _route,
    "checks": _checks,
    "skipped": _skipped,
    "learner": _learner,
    "config": _config,
    "circuits": circuit_commands.render,
}
