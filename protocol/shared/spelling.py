"""Help for someone who has misspelt a name."""

import difflib


def suggest(wrong: str, known: list[str]) -> str:
    """The end of an error message: the probable meaning of `wrong`, or else all the choices."""
    spellings = {name.lower(): name for name in known}
    if close := difflib.get_close_matches(wrong[:200].lower(), spellings, n=1):
        return f"; did you mean {spellings[close[0]]!r}?"
    return f"; expected one of: {', '.join(known)}" if known else "; there is nothing to set here"
