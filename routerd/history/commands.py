"""`routerd health` and `routerd show events`."""

import argparse
import json
import re
import sys
import time
from contextlib import suppress
from datetime import date, datetime
from datetime import time as time_of_day
from typing import Any

from protocol.units import Duration
from routerd.client import Client
from routerd.control.text_table import printable
from routerd.errors import DaemonError, InputError
from routerd.history.text import event_line, problem_line

RETRY = 1.0  # seconds between attempts to follow a daemon that is restarting
_LONGEST_WAIT = 365 * 86400.0


def add_event_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--since",
        type=moment,
        metavar="TIME",
        help="only the events since then, such as 10min, 14:30 or '2025-03-01 14:30'",
    )
    parser.add_argument(
        "-f",
        "--follow",
        action="store_true",
        help="go on printing new events; with --json, one object a line",
    )


def moment(text: str) -> float:
    """Seconds since the epoch. A time of day is the latest such."""
    with suppress(ValueError):
        if days := re.fullmatch("([0-9]{1,5}) ?d", text):
            return time.time() - int(days[1]) * 86400
        return time.time() - Duration.parse(re.sub("(?<=[0-9])m$", "min", text))
    with suppress(ValueError, OverflowError):
        if not re.match("[0-9]{1,2}:", text):
            return datetime.fromisoformat(text).timestamp()
        clock = time_of_day.fromisoformat(text if text[1] != ":" else f"0{text}")
        today = datetime.combine(date.today(), clock).timestamp()
        return today - 86400 * (today > time.time())
    raise argparse.ArgumentTypeError(
        f"expected a duration or a time, such as 10min, 14:30 or '2025-03-01 14:30', got {text!r}"
    )


def show_events(args: argparse.Namespace) -> None:
    def wanted(events: list[dict[str, Any]]) -> list[dict[str, Any]]:
        return [event for event in events if event["time"] >= (args.since or 0)]

    client, last_id = Client(args.socket), 0
    events = _ask(client, "events")
    if args.json and not args.follow:
        print(json.dumps(wanted(events), indent=2))
        return
    with suppress(KeyboardInterrupt):
        while True:
            for event in wanted(events):
                print(json.dumps(event) if args.json else event_line(event), flush=True)
            if not args.follow:
                return
            last_id = max((event["id"] for event in events), default=last_id)
            events = _next_events(client, last_id)


def _next_events(client: Client, last_id: int) -> Any:
    client.timeout, complaint = _LONGEST_WAIT, "routerd: the daemon has stopped; waiting for it\n"
    while True:
        with suppress(DaemonError):
            return _ask(client, "events", after=last_id, wait=True)
        sys.stderr.write(complaint)
        complaint = ""
        time.sleep(RETRY)


def health(args: argparse.Namespace) -> int:
    client = Client(args.socket)
    if args.dismiss is not None:
        dismissed = _ask(client, "dismiss", router=args.dismiss)
        if args.json:
            print(json.dumps(dismissed, indent=2))
        return 0
    answer = _ask(client, "health")
    if args.json:
        print(json.dumps(answer, indent=2))
    else:
        lines = [f"{problem_line(it)}\n  {printable(it['remedy'])}" for it in answer["problems"]]
        print(
            *lines or ["healthy"], *(f"note: {printable(it)}" for it in answer["notes"]), sep="\n"
        )
    return 0 if answer["healthy"] else 1


def _ask(client: Client, command: str, **arguments: object) -> Any:
    try:
        return client.request(command, **arguments)
    except InputError as error:
        if str(error).startswith("unknown command"):
            raise DaemonError("the running daemon is of an earlier release; restart it") from None
        raise
