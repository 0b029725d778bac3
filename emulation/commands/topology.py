"""`routerlab topology`: look at a topology, convert it, and list the ready-made ones."""

import argparse
import json
import sys
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from emulation.errors import InputError
from emulation.topology import Topology, hub, options
from emulation.topology.demands import matrix
from emulation.topology.generators import GENERATORS
from emulation.topology.graph import components
from emulation.topology.percent import LossRate
from protocol.units import Duration, Rate


def register(subparsers: Any) -> None:
    parser = subparsers.add_parser("topology", help="show, convert or list topologies")
    actions = parser.add_subparsers(required=True, metavar="ACTION")

    show = actions.add_parser("show", help="describe a topology, and what was repaired in it")
    options.add_arguments(show)
    show.add_argument("--json", action="store_true", help="print JSON, with every router and link")
    show.add_argument(
        "--optimum", action="store_true", help="compute the most traffic any routing could carry"
    )
    show.set_defaults(run=_show)

    convert = actions.add_parser("convert", help="write a topology in another format")
    options.add_arguments(convert)
    convert.add_argument(
        "--out",
        type=Path,
        metavar="FILE",
        help="a new .toml, .graphml, .gml, .json or .csv file (default: print TOML)",
    )
    convert.set_defaults(run=_convert)

    listing = actions.add_parser("list", help="list the generators and TopoHub's names")
    listing.add_argument("word", nargs="?", default="", help="only names that contain this")
    listing.set_defaults(run=_list)


def _show(args: argparse.Namespace) -> None:
    topology = options.from_arguments(args)
    facts = _facts(topology)
    if args.optimum:
        from emulation.topology.optimum import check_size, optimum

        check_size(topology)
        demands = matrix(topology)
        facts["optimum"] = optimum(topology, demands) * sum(demands.values())
    if args.json:
        print(json.dumps(facts, indent=2))
        return
    losses = [link.loss for link in topology.links]
    kinds = {
        kind: sum(getattr(link, kind) for link in topology.links)
        for kind in ("hidden", "unshaped", "offloads")
    }
    rows = {
        **{key: facts[key] for key in ("name", "routers", "links", "components")},
        "rates": _span(Rate, [link.rate for link in topology.links]),
        "delays": _span(Duration, [link.delay for link in topology.links]),
        "loss": any(losses) and _span(LossRate, losses),
        **{kind: count > 0 and f"{count} of the links" for kind, count in kinds.items()},
        "switches": bool(topology.switches) and _some(topology.switches),
        "hosts": bool(topology.hosts) and _some([host.name for host in topology.hosts]),
        "demands": facts["demands"] or "none, so uniform",
        "optimum": args.optimum and f"{Rate(facts['optimum'])} in total",
        "names": _some(topology.routers),
    }
    for title, value in rows.items():
        if value is not False:
            print(f"{title:<12}{value}")


def _facts(topology: Topology) -> dict[str, Any]:
    return {
        "version": 1,
        "name": topology.name,
        "routers": len(topology.routers),
        "links": len(topology.links),
        "hosts": len(topology.hosts),
        "components": len(components(topology)),
        "demands": len(topology.demands),
        "repairs": topology.repairs,
        "router_list": [
            {
                "name": name,
                "label": topology.labels.get(name, name),
                "position": topology.positions.get(name),
            }
            for name in topology.routers
        ],
        "link_list": [asdict(link) for link in topology.links],
        "switch_list": topology.switches,
        "host_list": [asdict(host) for host in topology.hosts],
        "demand_list": [
            {"source": a, "target": b, "size": size} for (a, b), size in topology.demands.items()
        ],
    }


def _some(names: Sequence[str]) -> str:
    return " ".join(names[:60]) + (" ..." if len(names) > 60 else "")


def _span(kind: type[float], values: Sequence[float]) -> str:
    if not any(values):
        return "none"
    least, most = kind(min(values)), kind(max(values))
    return str(least) if least == most else f"{least} to {most}"


def _convert(args: argparse.Namespace) -> None:
    from emulation.topology.writing import text_for

    text, lost = text_for(args.out or Path(), options.from_arguments(args))
    if args.out is None:
        sys.stdout.buffer.write(text.encode())  # TOML is UTF-8 in any locale
    elif args.out.exists():
        raise InputError(f"{args.out} exists; name a new file")
    else:
        args.out.write_text(text, encoding="utf-8")
    if lost:
        print(f"{args.out}: written without {', '.join(lost)}, which TOML keeps", file=sys.stderr)


def _list(args: argparse.Namespace) -> None:
    names = [example.split()[0] for *_, example in GENERATORS.values()] + list(hub.catalogue())
    found = [name for name in names if args.word.lower() in name.lower()]
    if not found:
        raise InputError(f"no topology has {args.word!r} in its name")
    print("\n".join(found))
