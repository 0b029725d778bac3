"""Waiting for a real system without guessing how long it takes."""

import time


def eventually(check, timeout=30.0, every=0.1):
    """Poll until `check` returns something true and raises no AssertionError; return that."""
    deadline = time.monotonic() + timeout
    while True:
        try:
            result = check()
            assert result, f"still {result!r} after {timeout} s"
        except AssertionError:
            if time.monotonic() > deadline:
                raise
            time.sleep(every)
        else:
            return result
