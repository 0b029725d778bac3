"""Events and problems as lines for people."""

import time
from datetime import datetime
from typing import Any

from routerd.control.text_table import printable

_UNITS = ("d", 86400), ("h", 3600), ("min", 60)


def event_line(event: dict[str, Any], source: str = "") -> str:
    moment = datetime.fromtimestamp(event["time"]).isoformat(" ", "milliseconds")
    mark = "!" if event["level"] == "warning" else " "
    return printable(
        "  ".join(filter(None, (moment, source, f"{event['kind']:<11} {mark} {event['text']}")))
    )


def problem_line(problem: dict[str, Any]) -> str:
    return printable(
        problem["text"] + (f", since {since(problem['since'])}" if problem["since"] else "")
    )


def since(moment: float) -> str:
    age = max(time.time() - moment, 0)
    unit, seconds = next((each for each in _UNITS if age >= 2 * each[1]), ("s", 1))
    pattern = "%H:%M:%S" if age < 86400 else "%Y-%m-%d %H:%M"
    return f"{datetime.fromtimestamp(moment):{pattern}} ({age // seconds:.0f} {unit} ago)"
