"""Finding out that a learner failed, so that its fallback is never measured under its name."""

import re

from emulation.errors import LabError
from emulation.lab.routers import Routers
from protocol.learners.runner import FAILURE_PATTERN

_MAX_LINES = 100
# A record of the log goes on, with its traceback, until the next line that begins with a date.
_RECORD = re.compile(rf"WARNING ({FAILURE_PATTERN}.*(?:\n(?!\d{{4}}-\d\d-\d\d ).*)*)")


def learner_errors(lab: Routers) -> dict[str, str]:
    """Each router's first error, with its traceback.

    They come from the logs, which unlike the counters outlive a daemon that was restarted.
    """
    found = {name: _RECORD.search(log) for name, log in lab.logs().items()}
    return {
        name: "\n".join(match[1].rstrip().split("\n")[:_MAX_LINES])
        for name, match in found.items()
        if match
    }


def describe(errors: dict[str, str]) -> str:
    """One traceback stands for all, as routers run the same code."""
    (first, text), *others = errors.items()
    return f"in {first}{f' and {len(others)} more' if others else ''}, {text}"


def warning(errors: dict[str, str]) -> str:
    return (
        f"Warning: {describe(errors)}\nShortest paths are used where the learner gives no weights."
    )


def check_learners(lab: Routers) -> None:
    if errors := learner_errors(lab):
        raise LabError(describe(errors))
