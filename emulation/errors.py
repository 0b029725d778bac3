"""Failures that `routerlab` reports in one line, without a traceback."""

from routerd.errors import InputError

__all__ = ["InputError", "LabError"]


class LabError(Exception):
    """The request was valid but could not be carried out. Exit code 1."""
