"""Reading text and TOML as people save them, with errors that name the file and the key."""

import codecs
import os
import re
import select
import tomllib
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

import msgspec
import msgspec.inspect

from protocol.shared.spelling import suggest as suggest
from protocol.units import Quantity
from routerd.errors import InputError

T = TypeVar("T")

MAX_TOML_BYTES = 4 << 20

# UTF-32 first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STRINGS = (
    r'"""(?:[^"\\]++|\\.|"(?!""))*+"{0,5}',
    r"'''(?:[^']++|'(?!''))*+'{0,5}",
    r'"(?:[^"\\\n]++|\\.)*+"?',
    r"'[^'\n]*+'?",
)
_STRING_OR_COMMENT = re.compile(rf"(?:{'|'.join(_STRINGS)})(\s*+,\s*+)?|(#[^\n]*+\s*+)", re.DOTALL)
_KEY_PART = r"\.[ \t]*+[\w-]++[ \t]*+"
_DEEP_KEY = re.compile(f"(?:{_KEY_PART}){{16}}")
_DOT_IN_KEY = re.compile(rf"{_KEY_PART}(?=[.=])|\.[ \t]*+[A-Za-z_]")
_ITEM = re.compile(r"[=.,[{]")
_MAX_DOTS = 100_000
_MAX_TEXTS = 400_000  # more than the prefixes that fit in a file
_PIPE_PATIENCE = 2.0  # seconds for a writer to turn up
_LONG_WORD = re.compile(r"(\S{60})\S{200,}(\S{20})")
_MAX_MESSAGE = 600
_TOML_SLIPS = (
    ("[\u201c\u201d\u201e\u2018\u2019]", 'use straight quotes (")'),
    ("[\u00a0\u200b\u202f\ufeff\0\x1a]", "the line has an invisible character; type it again"),
    (r"=\s*(True|TRUE|False|FALSE)\b", "write true and false in lower case"),
    (r"=\s*[0-9]+,[0-9]", "write decimals with a point"),
    (
        r"=\s*([A-Za-z/]|[0-9.]+ ?[A-Za-z/]|[0-9]+\.[0-9]+\.)",
        'put text and units in quotes, as in "50ms"',
    ),
    (r"^\s*[\w-]+\s*:", "write key = value"),
    (r"^\s*(;|//)", "comments begin with #"),
)
_TYPE_WORDS = {
    "`str`": "text in quotes",
    "`int`": "a whole number",
    "`float`": "a number",
    "`bool`": "true or false",
    "`array`": "a list in [brackets]",
    "`object`": "a table",
}


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        # Opened in the usual way, a FIFO that nobody writes to would block for ever.
        with open(path, "rb", opener=lambda at, how: os.open(at, how | os.O_NONBLOCK)) as file:
            is_ready = _is_ready(file.fileno())
            os.set_blocking(file.fileno(), True)
            data = file.read(limit + 1)
    except OSError as error:
        raise InputError(brief(f"{path}: {error.strerror}")) from None
    if not (data or is_ready):
        raise InputError(f"{path}: nothing was written to this pipe")
    if len(data) > limit:
        raise InputError(f"{path}: larger than the limit of {limit // 1024} KiB")
    return data


def _is_ready(descriptor: int) -> bool:
    waiting = select.poll()
    waiting.register(descriptor, select.POLLIN)
    return bool(waiting.poll(_PIPE_PATIENCE * 1000))


def brief(message: str) -> str:
    """An error may quote a key or a value of any length."""
    if len(message) > _MAX_MESSAGE:
        message = _LONG_WORD.sub(r"\1...\2", f"{message[:2000]}{message[2000:][-2000:]}")
    if len(message) > _MAX_MESSAGE:
        message = f"{message[: _MAX_MESSAGE // 2]}...{message[-_MAX_MESSAGE // 2 :]}"
    return message


def decode_text(data: bytes, source: object) -> str:
    """Decode UTF-8, or UTF-16 and UTF-32 where marked or evident; lines end in LF."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and len(data) >= 4:
        if data[1] == data[3] == 0:
            encoding = "utf-16-le"
        elif data[0] == data[2] == 0:
            encoding = "utf-16-be"
    try:
        return data.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{source}: line {line} is not valid text; save it as UTF-8") from None


def read_text(path: Path, limit: int) -> str:
    return decode_text(read_bytes(path, limit), path)


def read_toml(path: Path, max_keys: int | None = None) -> dict[str, Any]:
    text = read_text(path, MAX_TOML_BYTES)
    try:
        return parse_toml(text, max_keys)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def parse_toml(text: str, max_keys: int | None = None) -> dict[str, Any]:
    """tomllib is slow over keys, and quadratic over a.a.a..., so they are counted beforehand."""
    # Comments and the texts of lists go. Calling a function lets the daemon's other threads run.
    most = _MAX_TEXTS + 1 if max_keys else 0
    syntax, texts = _STRING_OR_COMMENT.subn(
        lambda found: "" if found.lastindex else "s", text, most
    )
    if max_keys and texts > _MAX_TEXTS:
        raise InputError(f"more than {_MAX_TEXTS} texts and comments")
    if max_keys and _exceeds(_ITEM, syntax, max_keys):
        raise InputError(f"more than {max_keys} keys, tables and numbers")
    if _DEEP_KEY.search(syntax):
        raise InputError("nested too deeply")
    if _exceeds(_DOT_IN_KEY, syntax, _MAX_DOTS):
        raise InputError(f"more than {_MAX_DOTS} dots in keys")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("nested too deeply") from None
    except ValueError as error:
        problem = f"not valid TOML: {brief(str(error))}{_toml_hint(text, str(error))}"
        raise InputError(problem) from None


def _exceeds(pattern: re.Pattern[str], text: str, most: int) -> bool:
    return any(islice(pattern.finditer(text), most, None))


def _toml_hint(text: str, problem: str) -> str:
    """What the line that tomllib stumbled over probably suffers from."""
    where = re.search(r"at line ([0-9]+)", problem)
    line = text.split("\n")[int(where[1]) - 1 if where else -1][:1000]
    return next((f"; {hint}" for sign, hint in _TOML_SLIPS if re.search(sign, line)), "")


def check_version(document: dict[str, Any], supported: int) -> None:
    """Call this before `convert`, which would stumble over a newer format's keys."""
    version = document.get("version", supported)
    if type(version) is not int or version < 1:
        raise InputError(f"version: expected the number {supported}, without quotes")
    if version > supported:
        raise InputError(f"version {version} needs a newer routerd; this one reads {supported}")


def convert(data: object, schema: type[T], source: object, under: str = "") -> T:
    """Check plain data against a msgspec type. `under` is the key that the data stood under."""
    try:
        return msgspec.convert(data, schema, dec_hook=_parse_custom)
    except msgspec.ValidationError as error:
        problem, _, where = str(error).partition(" - at `$")
        key = where.rstrip("`").lstrip(".")
        if unknown := re.fullmatch(r"Object contains unknown field `(.*)`", problem, re.DOTALL):
            problem = f"unknown key {unknown[1]!r}{suggest(unknown[1], _keys_at(schema, key))}"
        for code, words in _TYPE_WORDS.items():
            problem = problem.replace(code, words)
        problem = problem.replace("Object missing required field", "missing key")
        parts = (source, ".".join(filter(None, (under, key))), problem[0].lower() + problem[1:])
        raise InputError(brief(": ".join(str(part) for part in parts if part))) from None


def _parse_custom(kind: type, value: object) -> object:
    """Any class with a `parse` class method can stand in a schema."""
    if issubclass(kind, Quantity) and isinstance(value, kind):
        return value
    return kind.parse(value)  # type: ignore[attr-defined]


def _keys_at(schema: type, key: str) -> list[str]:
    def fields(info: Any) -> dict[str, Any]:
        for wrapped in ("item_type", "value_type"):
            if hasattr(info, wrapped):
                return fields(getattr(info, wrapped))
        if hasattr(info, "types"):
            return {name: kind for option in info.types for name, kind in fields(option).items()}
        return {field.encode_name: field.type for field in getattr(info, "fields", ())}

    found = fields(msgspec.inspect.type_info(schema))
    for name in filter(None, re.sub(r"\[[^]]*]", "", key).split(".")):
        found = fields(found.get(name))
    return list(found)
