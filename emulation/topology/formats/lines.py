"""Going through a text line by line, so that an error can name its line."""

from collections.abc import Iterator
from dataclasses import dataclass

from emulation.errors import InputError

MAX_LINE_LENGTH = 100_000


@dataclass(frozen=True)
class AtLine:
    """A context that puts the line's number in front of any InputError."""

    number: int

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if isinstance(error, InputError):
            raise InputError(f"line {self.number}: {error}") from None


def check_line_lengths(text: str) -> None:
    if max(map(len, text.split("\n"))) > MAX_LINE_LENGTH:
        raise InputError(f"has a line longer than the limit of {MAX_LINE_LENGTH} characters")


def numbered(text: str) -> Iterator[tuple[str, AtLine]]:
    """The lines that are not blank, trimmed and without `# comments`."""
    check_line_lengths(text)
    for number, raw in enumerate(text.split("\n"), 1):
        if raw and (line := f" {raw}".replace("\t", " ").partition(" #")[0].strip()):
            yield line, AtLine(number)
