"""Reading the JSON files that describe a lab."""

from pathlib import Path
from typing import TypeVar

import msgspec

from emulation.errors import LabError

T = TypeVar("T")

UNREADABLE = (OSError, UnicodeError, RecursionError, msgspec.DecodeError)


def read(path: Path, kind: type[T], version: int) -> T:
    """Raises one of UNREADABLE for a missing or damaged file.

    The version is checked first, since another version's keys would look like damage.
    """
    data = msgspec.json.decode(path.read_bytes(), type=dict)
    if data.get("version") != version:
        raise LabError(f"{path} was written by another version of routerlab; use that version")
    return msgspec.convert(data, kind)
