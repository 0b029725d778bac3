"""Runs a Python file to get the Mininet `Topo` that it defines, as `mn --custom` does."""

import sys
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from types import ModuleType
from typing import Any, NoReturn
from unittest.mock import patch

from mininet.net import Mininet
from mininet.topo import Topo
from mininet.util import splitArgs

from emulation.errors import InputError

_MODULE = "mininet_topology"  # not __main__, so that the file's own experiment does not start
_USE_ROUTER = (
    "a script that adds its nodes to a Mininet object runs routerd with emulation.mininet.Router "
    "(see docs/labs/mininet.md)"
)


class _NetworkStarted(BaseException):
    """The file makes a `Mininet` as it is loaded. It gets no further."""

    def __init__(self, topo: Any) -> None:
        self.topo = topo


def build(text: str, path: Path, choice: str) -> Any:
    """`choice` is empty, or like the value of `mn --topo`: NAME,ARGUMENT,KEY=VALUE."""
    module = ModuleType(_MODULE)
    module.__file__ = str(path)
    name, arguments, keywords = splitArgs(choice)
    with _running(path, module):
        try:
            exec(compile(text, path, "exec"), vars(module))
        except _NetworkStarted as started:
            if isinstance(started.topo, Topo) and not choice:
                return started.topo
        name, maker = _choose(vars(module), name, path)
        try:
            topo = maker(*arguments, **keywords)
        except TypeError as error:
            if "argument" not in str(error) or _reached_own_code(error):
                raise
            example = f"{path.name}:{name},VALUE,KEY=VALUE"
            raise InputError(f"{error}; give its arguments as in {example}") from None
    if not isinstance(topo, Topo):
        raise InputError(f"{name} gives {type(topo).__name__}, and not a Mininet Topo")
    return topo


def _reached_own_code(error: Exception) -> bool:
    """Or else the call failed before any line of the user's ran."""
    modules = (
        frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)
    )
    return any(name != __name__ and not name.startswith("mininet.") for name in modules)


def _choose(names: Mapping[str, Any], wanted: str, path: Path) -> tuple[str, Callable[..., Any]]:
    topos = dict(names["topos"]) if isinstance(names.get("topos"), dict) else {}
    classes = {
        name: value
        for name, value in names.items()
        if isinstance(value, type) and issubclass(value, Topo) and value.__module__ == _MODULE
    }
    bases = {base for cls in classes.values() for base in cls.__mro__[1:]}
    objects = {name: lambda it=it: it for name, it in names.items() if isinstance(it, Topo)}
    offered = topos or objects or {name: cls for name, cls in classes.items() if cls not in bases}
    if not offered:
        raise InputError(f"defines no Mininet Topo; {_USE_ROUTER}")
    known = classes | objects | topos
    if wanted in known:
        return wanted, known[wanted]
    if not wanted and len(offered) == 1:
        return next(iter(offered.items()))
    problem = f"has no topology {wanted!r}" if wanted else "has several topologies"
    choices = ", ".join(map(str, offered))
    raise InputError(f"{problem}; choose one as in {path.name}:NAME, from: {choices}")


@contextmanager
def _running(path: Path, module: ModuleType) -> Iterator[None]:
    """Gives the file what it would have as a script, and turns its failures into one line."""

    def stop(_: object, topo: object = None, *arguments: object, **keywords: object) -> NoReturn:
        raise _NetworkStarted(topo)

    sys.modules[_MODULE] = module  # dataclasses look their module up
    try:
        with (
            patch.object(sys, "argv", [str(path)]),
            patch.object(sys, "path", [*sys.path, str(path.absolute().parent)]),
            patch.object(Mininet, "__init__", stop),
            patch("mininet.clean.cleanup"),  # it would kill the nodes of running labs
            redirect_stdout(sys.stderr),
        ):
            yield
    except InputError:
        raise
    except _NetworkStarted:
        raise InputError(f"starts a network where a Topo was expected; {_USE_ROUTER}") from None
    except SyntaxError as error:
        raise InputError(f"line {error.lineno}: is not Python 3: {error.msg}") from None
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        places = [
            f"line {frame.lineno}{'' if file == path else f' of {file.name}'}: "
            for frame in frames
            if (file := Path(frame.filename)) == path or file.parent == path.absolute().parent
        ]
        raise InputError(f"{''.join(places[-1:])}{type(error).__name__}: {error}") from None
    finally:
        del sys.modules[_MODULE]
