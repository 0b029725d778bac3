"""The code and files that a run depends on: to copy them, and to tell when they have changed.

A learner needs its module, the modules that this imports from outside the installed libraries, the
files whose names stand in their source, and any file whose path is the value of a parameter.
"""

import ast
import hashlib
import itertools
import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from typing import Any, get_args, get_type_hints

from emulation.errors import InputError
from protocol import learners

MAX_FILE_BYTES = 64 << 20  # a larger file stays where it is
MAX_FOLDER_FILES = 10_000
MISSING = "MISSING.txt"

_OUR_PACKAGES = ("protocol", "routerd", "emulation")
_OUR_ROOT = Path(__file__).parents[2]
_LIBRARIES = ("site-packages", "dist-packages")
_NOT_STORED = ("/proc/", "/sys/", "/dev/")


@dataclass
class Needs:
    """What a learner needs besides routerd."""

    params: dict[str, Any] = field(default_factory=dict)  # with files named by their places
    files: dict[str, bytes] = field(default_factory=dict)  # by their places in a result folder
    outside: dict[str, str] = field(default_factory=dict)  # digests of what cannot be copied

    @property
    def digest(self) -> str:
        return digest(self.files, self.outside)

    @property
    def note(self) -> str:
        """For the user, if a result folder lacks something."""
        return f"the result folder does not hold {', '.join(self.outside)}" if self.outside else ""


def digest(*parts: object) -> str:
    """Of bytes, mappings, and anything whose `repr` says all about it."""
    whole = hashlib.sha256()
    for part in parts:
        if isinstance(part, Mapping):
            part = [digest(key, part[key]) for key in sorted(part)]
        whole.update(
            hashlib.sha256(part if isinstance(part, bytes) else repr(part).encode()).digest()
        )
    return whole.hexdigest()


def our_code() -> str:
    """A digest of routerd's own source, which is the same wherever it is installed."""
    sources = (path for name in _OUR_PACKAGES for path in (_OUR_ROOT / name).rglob("*.py"))
    return digest({str(path.relative_to(_OUR_ROOT)): path.read_bytes() for path in sources})


def write(files: Mapping[str, bytes], folder: Path) -> None:
    for place, content in files.items():
        (folder / place).parent.mkdir(parents=True, exist_ok=True)
        (folder / place).write_bytes(content)


def locate_files(algorithm: str, params: Mapping[str, Any], *bases: Path) -> dict[str, Any]:
    """With absolute paths for those that exist in one of `bases`, or in the current folder."""

    def located(text: str) -> str:
        found = (base / text for base in (*bases, Path()) if os.path.exists(base / text))
        return str(next((path.absolute() for path in found), text))

    return _with_paths(algorithm, params, located)


def needs(algorithm: str, params: Mapping[str, Any]) -> Needs:
    found = Needs()

    def place(text: str) -> str:
        path = Path(text)
        if not os.path.exists(path) or text.startswith(_NOT_STORED):
            return text
        if not _can_copy(path):
            found.outside[str(path.absolute())] = _digest_of(path)
            return str(path.absolute())
        content = path.read_bytes()
        where = f"files/{digest(content)[:8]}/{path.name}"
        found.files[where] = content
        return where

    found.params = _with_paths(algorithm, params, place)
    if algorithm in learners.BUILT_IN:
        return found
    module = (
        algorithm.partition(":")[0] if ":" in algorithm else learners.find(algorithm).__module__
    )
    root = _root(module)
    if root is None:
        return found
    sources = dict(_sources(module, root))
    if ":" not in algorithm or root.name in _LIBRARIES:
        contents = {str(where): _digest_of(path) for where, path in sources.items()}
        found.outside[f"the installed learner {algorithm}"] = digest(contents)
        return found
    for where, path in sources.items():
        if where.is_absolute() or ".." in where.parts or not _can_copy(path):
            found.outside[str(path.absolute())] = _digest_of(path)
        else:
            found.files[str(where)] = path.read_bytes()
    return found


def _with_paths(
    algorithm: str, params: Mapping[str, Any], change: Callable[[str], str]
) -> dict[str, Any]:
    """Changes each text that may be a path. One of a `Literal`'s choices, as "adaptive", is not."""
    try:
        types = get_type_hints(learners.find(algorithm).Params)
    except (LookupError, ValueError, NameError):  # checking the config reports it
        return dict(params)

    def choices(kind: Any) -> list[Any]:
        return [kind, *(choice for part in get_args(kind) for choice in choices(part))]

    def changed(value: Any, words: list[Any]) -> Any:
        if isinstance(value, Mapping):
            return {key: changed(item, words) for key, item in value.items()}
        if isinstance(value, list):
            return [changed(item, words) for item in value]
        return change(value) if value and isinstance(value, str) and value not in words else value

    return {key: changed(value, choices(types.get(key))) for key, value in params.items()}


def _can_copy(path: Path) -> bool:
    return path.is_file() and path.stat().st_size <= MAX_FILE_BYTES


def _digest_of(path: Path) -> str:
    if path.is_dir():
        found = list(itertools.islice(path.rglob("*"), MAX_FOLDER_FILES + 1))
        if len(found) > MAX_FOLDER_FILES:
            raise InputError(
                f"{path}: a folder that a parameter names may hold at most {MAX_FOLDER_FILES} files"
            )
        return digest({str(it.relative_to(path)): _digest_of(it) for it in found if it.is_file()})
    if not path.is_file():
        return ""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _root(module: str) -> Path | None:
    """The folder from which a module of the user's was imported."""
    file = getattr(sys.modules.get(module), "__file__", None)
    if file is None or module.partition(".")[0] in _OUR_PACKAGES:
        return None
    path = Path(file).absolute()
    return path.parents[module.count(".") + (path.stem == "__init__")]


def _sources(first: str, root: Path) -> Iterator[tuple[Path, Path]]:
    """Places and paths. The source is read, as an import inside a function has not happened yet.

    A module from elsewhere on `sys.path` may be part of a library that is being developed, which
    would not work in pieces. Its place is its absolute path.
    """
    own = [root, *_folders(os.environ.get("PYTHONPATH", "").split(os.pathsep))]
    roots = [*own, *_folders(sys.path)]
    waiting, seen = [first], {""}
    while waiting:
        name = waiting.pop()
        top = name.partition(".")[0]
        is_library = root.name in _LIBRARIES and top != first.partition(".")[0]
        if name in seen or top in _OUR_PACKAGES or is_library:
            continue
        seen.add(name)
        waiting.append(name.rpartition(".")[0])
        if (found := _find(name, roots)) is None:
            continue
        base, path = found
        place = path.relative_to(base) if base in own else path
        yield place, path
        modules, texts = _mentions(path, path.relative_to(base).parent.parts)
        waiting += modules
        for text in texts:
            if all(map(str.isidentifier, text.split("."))):
                waiting.append(text)  # for importlib
            for where, file in ((Path(), Path()), (place.parent, path.parent)):
                if os.path.isfile(file / text) and not text.startswith(_NOT_STORED):
                    yield where / text, file / text


def _folders(entries: Sequence[str]) -> list[Path]:
    return [Path(it).absolute() for it in entries if it and Path(it).name not in _LIBRARIES]


def _find(module: str, roots: Sequence[Path]) -> tuple[Path, Path] | None:
    """The root and the file."""
    for root, ending in itertools.product(roots, ("/__init__.py", *EXTENSION_SUFFIXES, ".py")):
        if os.path.isfile(path := root / f"{module.replace('.', '/')}{ending}"):
            return None if _is_shadowed(module, path) else (root, path)
    return None


def _is_shadowed(name: str, path: Path) -> bool:
    """Whether the name stands for a library, and not for this file."""
    loaded = getattr(sys.modules.get(name), "__file__", None)
    is_other = loaded is not None and Path(loaded).resolve() != path.resolve()
    return is_other or name.partition(".")[0] in sys.stdlib_module_names


def _mentions(path: Path, package: tuple[str, ...]) -> tuple[list[str], list[str]]:
    """The modules that a source file may import, and its texts but for files that it writes."""
    modules, texts, written = [], [], set()
    with suppress(SyntaxError, ValueError):  # importing it reports that
        for node in ast.walk(ast.parse(path.read_bytes())):
            match node:
                case ast.Import():
                    modules += [alias.name for alias in node.names]
                case ast.ImportFrom():
                    above = package[: len(package) + 1 - node.level] if node.level else ()
                    base = [*above, *filter(None, [node.module])]
                    modules += [".".join([*base, alias.name]) for alias in node.names]
                case ast.Constant(value=str(text)) if text:
                    texts.append(text)
                case ast.Call(ast.Name("open"), [ast.Constant(name), ast.Constant(str(mode)), *_]):
                    written |= {name} if "r" not in mode else set()
    return modules, [text for text in texts if text not in written]
