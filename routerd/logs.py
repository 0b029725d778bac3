"""Logging to stderr, with a limit on the rate of each kind of line."""

import logging
import time
from dataclasses import dataclass

log = logging.getLogger("routerd")

WARNING_BURST = 3
INFO_BURST = 100
REFILL = 10.0  # seconds in which a kind earns its whole burst again
MAX_KINDS = 1000


@dataclass(slots=True)
class _Allowance:
    since: float
    used: int = 0
    suppressed: int = 0


class RateLimit(logging.Filter):
    """A line's kind is its `topic` extra, or else its format string."""

    def __init__(self) -> None:
        super().__init__()
        self._kinds: dict[object, _Allowance] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        now, kind = time.monotonic(), getattr(record, "topic", record.msg)
        if len(self._kinds) > MAX_KINDS:
            self._kinds.clear()
        allowance = self._kinds.setdefault(kind, _Allowance(now))
        if now - allowance.since > REFILL:
            allowance.since, allowance.used = now, 0
        allowance.used += 1
        if allowance.used > (INFO_BURST if record.levelno <= logging.INFO else WARNING_BURST):
            allowance.suppressed += 1
            return False
        if allowance.suppressed:
            more = f" ({allowance.suppressed} more like it were not logged)"
            record.msg, record.args, allowance.suppressed = record.getMessage() + more, (), 0
        return True


def set_up() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    handler.addFilter(RateLimit())
    logging.basicConfig(level=logging.INFO, handlers=[handler])
