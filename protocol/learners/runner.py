"""Running a learner, which may be anyone's code, so that its faults cannot stop the routing."""

import math
import traceback
from collections.abc import Callable, Mapping
from typing import TypeVar

from protocol.learners.base import Learner, Parameters
from protocol.learners.shortest_path import nearest
from protocol.node import Node, Port
from protocol.shared.context import Context
from protocol.wire.codec import MAX_COST

T = TypeVar("T")

FAILURE_PATTERN = r"learner .+ failed in \S+: "  # how `call` begins its warning
SHORTEST_INTERVAL = 0.001  # seconds
_REPORT = "learner_failure"


class LearnerError(ValueError):
    """A learner cannot be started."""


def create(kind: type[Learner], node: Node, params: Parameters) -> Learner:
    try:
        learner = kind(node, params)
        _checked_interval(learner)
    except Exception as error:
        text = f"learner {kind.name} failed in __init__: {error!r}"
        failure = LearnerError(text)
        failure.__dict__[_REPORT] = (text, None)
        raise failure from error
    return learner


class Learning:
    def __init__(self, context: Context, node: Node, learner: Learner) -> None:
        self._context = context
        self._node = node
        self.learner = learner
        self.mixed = False  # a neighbour runs another learner, whose numbers mean nothing to ours
        self.failure = ""  # the learner's first error

    def call(self, hook: Callable[..., T], *arguments: object) -> T | None:
        try:
            return hook(*arguments)
        except Exception as error:
            _drop_our_frames(error)
            text = f"learner {self.learner.name} failed in {hook.__name__}: {error!r}"
            self.failure = self.failure or text
            error.__dict__[_REPORT] = (text, error.__traceback__)
            self._context.counters.dropped["learner_error"] += 1
            self._context.warn("learner_error", text, error)
            return None

    @property
    def interval(self) -> float:
        """The learner may change it at any time."""
        return self.call(self.on_tick_interval) or Learner.interval

    def on_tick_interval(self) -> float:
        return _checked_interval(self.learner)

    def has_work(self) -> bool:
        return self.call(self.learner.has_work) is not False

    def warnings(self) -> list[str]:
        remedy = "shortest paths are used where it gives no weights; the log has the traceback"
        return [f"{self.failure}: {remedy}"] if self.failure else []

    def wish(self, destination: int) -> Mapping[Port, float]:
        """The learner's usable weights, or else the shortest paths."""
        wish = self.call(self.weights, destination)
        return wish if wish and not self.mixed else nearest(self._node.distances(destination))

    def weights(self, destination: int) -> dict[Port, float]:
        """A port that has just lost its route is left out, which is no fault of the learner."""
        distances = self._node.distances(destination)
        return {
            port: min(float(weight), MAX_COST)
            for port, weight in _checked(self.learner.weights(destination)).items()
            if port in distances and weight > 0
        }

    def table(self, destination: int) -> dict[Port, dict[str, float]]:
        """The finite numbers that it shows for the ports that are up."""
        ports = self._node.ports
        return {
            port: {str(name): float(x) for name, x in values.items() if math.isfinite(x)}
            for port, values in self.learner.table(destination).items()
            if port in ports
        }


def failure_report(error: BaseException) -> str | None:
    """If a learner raised this: in which method, and the traceback within the learner."""
    if _REPORT not in error.__dict__:
        return None
    text, frames = error.__dict__[_REPORT]
    lines = traceback.format_exception(type(error), error, frames) if frames else []
    return f"{text}\n{''.join(lines)}".rstrip()


def _checked(weights: Mapping[Port, float]) -> Mapping[Port, float]:
    if not hasattr(weights, "items"):
        raise TypeError(f"weights() must return {{port: weight}}, not {type(weights).__name__}")
    for key, weight in weights.items():
        if not isinstance(key, Port):
            raise TypeError(
                "the keys of weights() must be ports, as in node.distances(destination), "
                f"not {type(key).__name__}"
            )
        if math.isnan(weight):
            raise ValueError("weights() gave a weight that is not a number")
    if weights and max(weights.values()) <= 0:
        raise ValueError("weights() gave no weight above 0; return {} to ask for shortest paths")
    return weights


def _checked_interval(learner: Learner) -> float:
    interval = learner.interval
    if not (isinstance(interval, int | float) and interval >= SHORTEST_INTERVAL):
        raise ValueError(f"interval must be at least {SHORTEST_INTERVAL} seconds, not {interval!r}")
    return interval


def _drop_our_frames(error: Exception) -> None:
    """So that the traceback begins in the learner's own code."""
    while (first := error.__traceback__) and first.tb_frame.f_globals is globals():
        error.__traceback__ = first.tb_next
