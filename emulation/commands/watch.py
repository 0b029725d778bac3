"""`routerlab view`, `trace`, `capture` and `prometheus`: ways to look at a running lab."""

import argparse
import dataclasses
import itertools
import json
import math
import signal
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from emulation import paths
from emulation.commands.faults import percentage, with_unit
from emulation.commands.lab import add_lab_option
from emulation.errors import InputError
from protocol.units import Duration


def register(subparsers: Any) -> None:
    def add(name: str, summary: str, run: object) -> Any:
        parser = subparsers.add_parser(name, help=summary, description=summary)
        add_lab_option(parser)
        parser.set_defaults(run=run)
        return parser

    parser = add("view", "serve a live map of the lab, on which links can be cut", view)
    parser.add_argument(
        "--port", type=port, default=0, help="port on 127.0.0.1 (default: a free one)"
    )
    parser.add_argument(
        "--load",
        type=percentage,
        help="start with traffic at this share of the optimum, such as 60%%",
    )

    parser = add(
        "trace", "show the paths from one router or host to another, with their shares", trace
    )
    parser.add_argument("source", metavar="A")
    parser.add_argument("destination", metavar="B")
    parser.add_argument("-6", "--ipv6", action="store_true", help="follow the IPv6 routes")
    parser.add_argument(
        "--limit",
        type=count,
        default=paths.MAX_PATHS,
        help="list at most this many paths (default: %(default)s)",
    )
    parser.add_argument("--json", action="store_true", help="print JSON, with shares from 0 to 1")

    parser = add("capture", "decode routerd's packets, live or from a pcap file", capture)
    parser.add_argument(
        "router", metavar="ROUTER", nargs="?", help="where to capture (default: the whole lab)"
    )
    parser.add_argument("peer", metavar="PEER", nargs="?", help="only the links to this router")
    parser.add_argument(
        "-t", "--type", action="append", default=[], help="only these messages, such as route,page"
    )
    parser.add_argument("-c", "--count", type=count, help="stop after this many packets")
    parser.add_argument("--duration", type=with_unit(Duration), help="stop after, such as 10s")
    parser.add_argument(
        "-w",
        "--write",
        metavar="FILE",
        help="also save the packets as pcap; - pipes them instead, as to `wireshark -k -i -`",
    )
    parser.add_argument(
        "-r", "--read", type=Path, metavar="FILE", help="read this pcap or pcapng file"
    )
    parser.add_argument("-v", "--verbose", action="store_true", help="show headers and trailers")

    parser = add("prometheus", "run a Prometheus, with alert rules, on the lab", prometheus)
    parser.add_argument(
        "--port", type=port, default=9090, help="port on 127.0.0.1 (default: %(default)s)"
    )


def count(text: str) -> int:
    if not text.isdecimal() or not 1 <= int(text) <= 10**9:
        raise argparse.ArgumentTypeError(f"expected a whole number from 1 to 10^9, got {text!r}")
    return int(text)


def port(text: str) -> int:
    if not text.isdecimal() or int(text) > 0xFFFF:
        raise argparse.ArgumentTypeError(f"expected a port from 0 to 65535, got {text!r}")
    return int(text)


def view(args: argparse.Namespace) -> None:
    from emulation.lab import Lab
    from emulation.view.live import LiveLab
    from emulation.view.server import MapServer

    with (
        _until_interrupted(),
        Lab.attach(args.lab) as lab,
        LiveLab(lab) as live,
        MapServer(live, args.port) as server,
    ):
        live.set_traffic(args.load or 0.0)
        print(f"The map of lab {lab.name} is at {server.url}", flush=True)
        if lab.has_containers and (obstacle := lab.traffic_obstacle()):
            print(f"It has no traffic and no chart of delay: {obstacle}.", file=sys.stderr)
        print("Ctrl-C ends the map and its traffic. The lab stays up.", file=sys.stderr)
        server.serve_until_ended()


def trace(args: argparse.Namespace) -> int:
    from emulation.lab import Lab

    with Lab.attach(args.lab) as lab:
        lab.address(args.source)  # raises for an unknown router, even if A is B
        found = paths.trace(
            lambda router, to: lab.next_hops(router, to, version=6 if args.ipv6 else 4),
            args.source,
            args.destination,
            args.limit,
        )
    print(json.dumps(dataclasses.asdict(found), indent=2) if args.json else found)
    return 0 if found.delivered else 1


def capture(args: argparse.Namespace) -> None:
    from scapy.data import DLT_EN10MB
    from scapy.utils import PcapWriter

    from emulation.capture import Capture, read_pcap
    from emulation.lab import Lab

    types = [name.strip().lower() for names in args.type for name in names.split(",")]
    if args.read and (args.router or args.duration is not None):
        raise InputError("--read takes no router and no --duration")
    piped = args.write == "-"
    if piped and sys.stdout.isatty():
        raise InputError("--write - would fill the terminal; pipe it, as to `wireshark -k -i -`")
    saved = Path(args.write) if args.write and not piped else None
    if args.read and saved and saved.exists() and saved.samefile(args.read):
        raise InputError(f"{args.write}: cannot write the file that is being read")
    with _until_interrupted(), ExitStack() as stack:
        if args.read:
            frames = read_pcap(args.read, types)
        else:
            lab = stack.enter_context(Lab.attach(args.lab))
            live = stack.enter_context(Capture(lab, args.router, args.peer))
            frames = live.frames(types, math.inf if args.duration is None else args.duration)
            stack.callback(lambda: _warn_of_missed(live.missed()))
        pcap = None
        if args.write:
            file = stack.enter_context(saved.open("wb")) if saved else sys.stdout.buffer
            pcap = PcapWriter(file, linktype=None if args.read else DLT_EN10MB, sync=True)
            if not args.read:
                pcap.write_header(None)  # Wireshark waits for it, and a quiet link may take long
        for frame in itertools.islice(frames, args.count):
            if pcap:
                pcap.write(frame.packet)
            if piped:
                continue
            print(*frame.lines(), sep="\n", flush=True)
            if args.verbose:
                print(frame.packet["UDP"].payload.show(dump=True), flush=True)


def prometheus(args: argparse.Namespace) -> None:
    from emulation.lab import Lab
    from emulation.monitoring import DASHBOARD
    from emulation.monitoring.prometheus import Prometheus

    with (
        _until_interrupted(),
        Lab.attach(args.lab) as lab,
        Prometheus(lab.targets_path, args.port) as server,
    ):
        print(f"Prometheus scrapes lab {lab.name}: {server.url}/alerts")
        print(f"For Grafana, add it as a data source and import {DASHBOARD}", flush=True)
        while True:
            time.sleep(1)
            server.check()
            lab.running()  # raises once the lab is down


def _until_interrupted() -> suppress:
    """Ctrl-C is the usual end of these commands, and other signals clean up in the same way."""
    for number in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
            signal.signal(number, signal.default_int_handler)
    return suppress(KeyboardInterrupt)


def _warn_of_missed(missed: int) -> None:
    if missed:
        print(
            f"routerlab: {missed} packets were missed; capture on one router or link",
            file=sys.stderr,
        )
