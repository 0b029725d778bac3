"""`routerlab events` and `routerlab health`."""

import argparse
import json
import sys
import time
from contextlib import suppress
from typing import Any

import msgspec

from emulation.commands.lab import add_lab_option
from routerd.history.commands import add_event_options
from routerd.history.text import event_line, problem_line

FOLLOW = 0.5  # seconds between readings


def register(subparsers: Any) -> None:
    text = "list the faults of a lab, and what its routers did about them"
    parser = subparsers.add_parser("events", help=text, description=text)
    add_event_options(parser)
    parser.add_argument("--json", action="store_true", help="print JSON")
    add_lab_option(parser)
    parser.set_defaults(run=events)

    text = "show what the routers find wrong now; exit 1 if anything is"
    parser = subparsers.add_parser("health", help=text, description=text)
    parser.add_argument("--json", action="store_true", help="print JSON")
    add_lab_option(parser)
    parser.set_defaults(run=health)


def events(args: argparse.Namespace) -> None:
    from emulation.lab import Lab
    from emulation.lab.history import History

    with Lab.attach(args.lab) as lab, suppress(KeyboardInterrupt):
        history, width = History(lab), max(map(len, ("lab", *lab.routers)))
        silent: set[str] = set()
        if not lab.runs_routerd:
            _warn(f"{lab.daemon_name} gives no events, so these are only the faults")
        while True:
            entries = [
                msgspec.to_builtins(it) for it in history.read() if it.time >= (args.since or 0)
            ]
            if new := sorted(history.silent - silent):
                _warn(
                    f"no daemon gives the events of {', '.join(new)}; the logs have the main ones"
                )
            silent = set(history.silent)
            if args.json and not args.follow:
                print(json.dumps(entries, indent=2))
                return
            for entry in entries:
                source = (entry["router"] or "lab").ljust(width)
                print(json.dumps(entry) if args.json else event_line(entry, source), flush=True)
            if not args.follow:
                return
            time.sleep(FOLLOW)


def health(args: argparse.Namespace) -> int:
    from emulation.lab import Lab
    from emulation.lab.health import troubles

    with Lab.attach(args.lab) as lab:
        found, stopped = troubles(lab), sorted({*lab.routers} - lab.running())
    if args.json:
        data = {"healthy": not found, "troubles": msgspec.to_builtins(found), "stopped": stopped}
        print(json.dumps(data, indent=2))
        return bool(found)
    for trouble in found:
        print(trouble.subject)
        for report in trouble.reports:
            print(f"  {report['router']}: {problem_line(report)}")
    if not found:
        print("healthy")
    if stopped:
        print(f"note: no daemon runs on {', '.join(stopped)}")
    return bool(found)


def _warn(text: str) -> None:
    print(f"routerlab: {text}", file=sys.stderr)
