"""Failures that are reported in one line, without a traceback."""


class InputError(ValueError):
    """A file, flag or value from the user is wrong. Exit code 2."""


class DaemonError(Exception):
    """The daemon cannot start, cannot be reached, or refused a request. Exit code 1."""
