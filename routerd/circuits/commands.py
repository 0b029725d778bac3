"""`routerd reserve` and `routerd release`, and the text of `routerd show circuits`."""

import argparse
import json
import sys
from typing import Any

from protocol.units import Duration, Rate

REFUSED = 3


def register(subparsers: Any) -> None:
    reserve = subparsers.add_parser(
        "reserve",
        help="reserve bandwidth for a flow that enters the network here",
        description="Reserve a circuit. Exits with 3, and names the cause, if it is refused.",
    )
    add = reserve.add_argument
    add(
        "--src", required=True, metavar="ADDR", help="the flow's source address, or a router's name"
    )
    add(
        "--dst",
        required=True,
        metavar="ADDR",
        help="the flow's destination address, or a router's name",
    )
    add("--proto", choices=("udp", "tcp"), help="default: any protocol; with --dport, UDP and TCP")
    add("--dport", type=int, metavar="N", help="the destination port (default: any)")
    add(
        "--bandwidth",
        required=True,
        metavar="RATE",
        help="such as 3Mbit; counts link-layer headers",
    )
    add("--max-delay", metavar="TIME", help="a bound on the path's one-way delay, such as 50ms")
    add("--lease", metavar="TIME", help="release the circuit after this time (default: never)")
    add("--json", action="store_true", help="print the answer as JSON")
    reserve.set_defaults(run=_reserve)

    release = subparsers.add_parser("release", help="release a circuit that was reserved here")
    release.add_argument(
        "id", metavar="ID", help="the id that `reserve` or `show circuits` printed"
    )
    release.set_defaults(run=_release)
    for parser in (reserve, release):
        parser.add_argument("--socket", metavar="PATH", help="the daemon's control socket")


def render(data: dict[str, Any]) -> str:
    from routerd.control import text_table

    circuits = [
        [
            str(circuit["id"]),
            circuit["role"],
            circuit["state"],
            _flow(circuit),
            str(Rate(circuit["bandwidth"])),
            _delay(circuit["delay"]),
            circuit["cause"] or _path(circuit),
        ]
        for circuit in data["circuits"]
    ]
    links = [
        [
            link["interface"],
            str(link["circuits"]),
            str(Rate(link["reserved"])),
            str(Rate(link["reservable"])),
            _basis(link.get("capacity_source", "")),
            f"{link.get('price', 0):.2f}",
        ]
        for link in data["links"]
    ]
    headers = ["ID", "ROLE", "STATE", "FLOW", "BANDWIDTH", "DELAY", "PATH"]
    parts = [
        f"method {data['method']}, up to {100 * data['share']:g}% of each link",
        text_table.render(headers, circuits) if circuits else "no circuits",
        text_table.render(
            ["INTERFACE", "CIRCUITS", "RESERVED", "RESERVABLE", "CAPACITY", "PRICE"], links
        )
        if links
        else "",
    ]
    return "\n\n".join(part.rstrip("\n") for part in parts if part)


def _basis(source: str) -> str:
    return f"{source} (a guess: set [capacity])" if source in ("driver", "default") else source


def _reserve(args: argparse.Namespace) -> int:
    from routerd.circuits.client import request

    names = ("src", "dst", "proto", "dport", "bandwidth", "max_delay", "lease")
    answer = request(args.socket, **{name: getattr(args, name) for name in names})
    refused = answer["state"] == "refused"
    if refused:
        print(f"routerd: refused: {answer['cause']}", file=sys.stderr)
    if args.json:
        print(json.dumps(answer))
    elif not refused:
        rate, path = Rate(answer["bandwidth"]), _path(answer)
        print(f"circuit {answer['id']}: {rate} along {path}, delay {_delay(answer['delay'])}")
    return REFUSED if refused else 0


def _release(args: argparse.Namespace) -> int:
    from routerd.circuits import arguments
    from routerd.circuits.client import CircuitClient

    circuit_id, _ = arguments.existing({"id": args.id})
    CircuitClient(args.socket).release(circuit_id)
    return 0


def _path(circuit: dict[str, Any]) -> str:
    return " > ".join(circuit.get("path_names", circuit["path"]))  # an earlier release has none


def _flow(circuit: dict[str, Any]) -> str:
    words = [circuit["src"], ">", circuit["dst"], circuit["proto"]]
    return " ".join(filter(None, [*words, circuit["dport"] and f"port {circuit['dport']}"]))


def _delay(seconds: float | None) -> str:
    return "-" if seconds is None else str(Duration(f"{seconds:.3g}"))
