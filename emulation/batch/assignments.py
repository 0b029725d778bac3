"""`--set KEY=VALUE`, and which daemons a key belongs to."""

import re
import sys
import tomllib
from collections.abc import Mapping, Sequence
from typing import Any

import msgspec

from emulation.errors import InputError
from protocol import learners
from routerd.config.loading import Config
from routerd.config.toml_files import suggest

Key = tuple[str, ...]

CONFIG_KEYS = Config.__struct_fields__


def split(assignment: str, example: str) -> tuple[str, str]:
    key, _, text = assignment.partition("=")
    if not (text and re.fullmatch(r"[^\s.]+(\.[^\s.]+)*", key)):
        raise InputError(f"--set: expected KEY=VALUE, such as {example}, got {assignment!r}")
    return key, text


def value(text: str) -> Any:
    """What is not TOML is text, so `50ms` needs no quotes."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text


def nested(key: Key, item: Any) -> dict[str, Any]:
    for part in reversed(key):
        item = {part: item}
    return dict(item)


def owners(
    key: str, algorithms: Mapping[str, str], other_keys: Sequence[str] = ()
) -> tuple[list[str], Key]:
    """The daemons whose config a key changes, and its place there.

    `algorithms` has the learner of each daemon that is routerd. `NAME.PARAMETER` belongs to that
    daemon alone, `learner.PARAMETER` to those that have the parameter, and other keys to all.
    """
    for name in sorted(algorithms, key=len, reverse=True):
        if key.startswith(f"{name}."):
            parts = key.removeprefix(f"{name}.").removeprefix("learner.").split(".")
            return [name], ("learner", *parts)
    first, *rest = place = tuple(key.split("."))
    if first not in CONFIG_KEYS:
        having = [f"{name}.{key}" for name, it in algorithms.items() if first in _parameters(it)]
        hint = suggest(first, [*algorithms, *CONFIG_KEYS, *other_keys])
        hint = f"; did you mean {having[0]!r}?" if having else hint
        raise InputError(
            f"--set {key}: {first!r} is neither a known key nor a learner of this run{hint}"
        )
    if first == "algorithm":
        raise InputError("--set algorithm: name it with --daemon instead")
    if not algorithms:
        print(f"{key} is ignored: only routerd has a config", file=sys.stderr)
        return [], place
    if first != "learner" or not rest:
        return list(algorithms), place
    having = [name for name, it in algorithms.items() if rest[0] in _parameters(it)]
    if not having:
        known = dict.fromkeys(each for it in algorithms.values() for each in _parameters(it))
        hint = suggest(rest[0], list(known)) if known else ""
        raise InputError(f"--set {key}: no such parameter in {', '.join(algorithms)}{hint}")
    if without := [name for name in algorithms if name not in having]:
        print(f"{key} is set for {', '.join(having)}, not {', '.join(without)}", file=sys.stderr)
    return having, place


def _parameters(algorithm: str) -> list[str]:
    try:
        return [
            each.encode_name for each in msgspec.structs.fields(learners.find(algorithm).Params)
        ]
    except LookupError as error:
        raise InputError(f"{error}{suggest(algorithm, learners.names())}") from None
    except ValueError as error:
        raise InputError(str(error)) from None
