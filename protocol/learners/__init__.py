"""Learners, and how one is found by name. `Learner` and what it is handed are public."""

import importlib
import sys
import traceback
from importlib.machinery import PathFinder
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType

from protocol.learners.base import Estimate, Learner, Parameters
from protocol.node import Flow, Node, Port

__all__ = ["Estimate", "Flow", "Learner", "Node", "Parameters", "Port", "find", "names"]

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
TRAINED = {"policy": "protocol.learners.policy:Policy"}  # built in too, but it needs a file


def names() -> list[str]:
    return list(BUILT_IN | TRAINED | _plugins())


def find(name: str) -> type[Learner]:
    """The class for a built-in name, an entry point's name, or `module:Class`.

    A module that is neither installed nor on PYTHONPATH is looked for in the current directory.
    """
    target = name if ":" in name else (BUILT_IN | TRAINED).get(name) or _plugins().get(name)
    if target is None:
        raise LookupError(f"unknown algorithm {name!r}")
    module, _, attribute = target.partition(":")
    try:
        found = getattr(_import(module), attribute)
    except Exception as error:  # someone else's module may raise anything
        raise ValueError(f"cannot load {target}: {error}{_place(error)}") from None
    return checked(found, target)


def checked(found: object, target: str) -> type[Learner]:
    if not (isinstance(found, type) and issubclass(found, Learner)):
        raise ValueError(f"{target} is not a subclass of protocol.learners.Learner")
    if found.__abstractmethods__ or not hasattr(found, "name"):
        raise ValueError(f"{target} needs a `name` and a `weights` method")
    return found


def _import(module: str) -> ModuleType:
    if "/" in module or (module.endswith(".py") and Path(module).is_file()):
        raise ImportError("name the module without .py, and put its folder on PYTHONPATH")
    top = module.partition(".")[0]
    if top not in sys.modules and find_spec(top) is None:
        # Only now, and last: no file that happens to lie there may replace a library.
        here = str(Path.cwd())
        if PathFinder.find_spec(top, [here]) is None:
            raise ImportError(f"no module {top!r} is installed, on PYTHONPATH, or in {here}")
        sys.path.append(here)
    return importlib.import_module(module)


def _place(error: Exception) -> str:
    """The line of the module at which its import failed."""
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame for frame in frames if frame.name == "<module>"]
    return f" ({lines[0].filename}, line {lines[0].lineno})" if lines else ""


def _plugins() -> dict[str, str]:
    from importlib.metadata import entry_points  # slow, and rarely needed

    return {point.name: point.value for point in entry_points(group=ENTRY_POINT_GROUP)}
