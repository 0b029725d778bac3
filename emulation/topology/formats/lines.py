"""Going through a text line by line, so that an error can name its line."""

from collections.abc import Iterator
from dataclasses import dataclass

from emulation.errors import InputError


@dataclass(frozen=True)
class AtLine:
    """A context that puts the line's number in front of any InputError."""

    number: int

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if isinstance(error, InputError):
            raise InputError(f"line {self.number}: {error}") from None


def numbered(text: str) -> Iterator[tuple[str, AtLine]]:
    """The lines that are not blank, trimmed and without `# comments`."""
    for number, raw in enumerate(text.split("\n"), 1):
        if raw and (line := f" {raw}".replace("\t", " ").partition(" #")[0].strip()):
            yield line, AtLine(number)
