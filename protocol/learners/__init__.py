"""Learners, and how one is found by name. `Learner` and what it is handed are public."""

import importlib

from protocol.learners.base import Estimate, Learner, Parameters
from protocol.node import Node, Port

__all__ = ["Estimate", "Learner", "Node", "Parameters", "Port", "find", "names"]

DEFAULT = "adaptive"
ENTRY_POINT_GROUP = "routerd.learners"

# Imported on demand: a daemon runs only one of them.
BUILT_IN = {
    "adaptive": "protocol.learners.adaptive:Adaptive",
    "shortest-path": "protocol.learners.shortest_path:ShortestPath",
    "q-routing": "protocol.learners.q_routing:QRouting",
    "full-echo": "protocol.learners.q_routing:FullEcho",
    "cq": "protocol.learners.confidence:Cq",
    "drq": "protocol.learners.dual:Drq",
    "cdrq": "protocol.learners.confidence:Cdrq",
    "td": "protocol.learners.td:Td",
    "drtd": "protocol.learners.td:Drtd",
    "ants-regular": "protocol.learners.ants:RegularAnts",
    "ants-uniform": "protocol.learners.ants:UniformAnts",
    "ants-model": "protocol.learners.ant_model:ModelAnts",
}


def names() -> list[str]:
    return list(BUILT_IN | _plugins())


def find(name: str) -> type[Learner]:
    """The class for a built-in name, an entry point's name, or `module:Class`."""
    target = name if ":" in name else BUILT_IN.get(name) or _plugins().get(name)
    if target is None:
        raise LookupError(f"unknown algorithm {name!r}")
    module, _, attribute = target.partition(":")
    try:
        found = getattr(importlib.import_module(module), attribute)
    except Exception as error:  # someone else's module may raise anything
        raise ValueError(f"cannot load {target}: {error}") from None
    if not (isinstance(found, type) and issubclass(found, Learner)):
        raise ValueError(f"{target} is not a subclass of protocol.learners.Learner")
    if found.__abstractmethods__ or not hasattr(found, "name"):
        raise ValueError(f"{target} needs a `name` and a `weights` method")
    return found


def _plugins() -> dict[str, str]:
    from importlib.metadata import entry_points  # slow, and rarely needed

    return {point.name: point.value for point in entry_points(group=ENTRY_POINT_GROUP)}
