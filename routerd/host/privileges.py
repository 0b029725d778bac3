"""Saying that a check cannot run, and what it would take."""

_NEEDED = "give routerd CAP_DAC_OVERRIDE and CAP_NET_RAW, as examples/routerd.service does"


def cannot(action: str, error: OSError, remedy: str = _NEEDED) -> str:
    """`remedy` is for a lack of permission."""
    text = f"cannot {action} ({error.strerror or error})"
    return f"{text}: {remedy}" if isinstance(error, PermissionError) else text
