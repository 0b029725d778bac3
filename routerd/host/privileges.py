"""The daemon's capabilities: what it passes on, and what a check that cannot run would take."""

import os

_CAP_AMBIENT, _LOWER, _DAC_OVERRIDE = 47, 3, 1
_NEEDED = "give routerd CAP_DAC_OVERRIDE and CAP_NET_RAW, as examples/routerd.service does"


def restrict_children() -> None:
    """A check's command must not open other users' files. Call it before any thread starts."""
    if os.geteuid() == 0:  # root's children get every capability back
        return
    import ctypes  # which most daemons need not pay for

    ctypes.CDLL(None).prctl(_CAP_AMBIENT, *map(ctypes.c_ulong, (_LOWER, _DAC_OVERRIDE, 0, 0)))


def cannot(action: str, error: OSError, remedy: str = _NEEDED) -> str:
    """`remedy` is for a lack of permission."""
    text = f"cannot {action} ({error.strerror or error})"
    return f"{text}: {remedy}" if isinstance(error, PermissionError) else text
