"""Teaches `copy` and `pickle` two types of the standard library that routers hold."""

import copyreg
import gc
import itertools
from typing import Any


def register() -> None:
    copyreg.pickle(type({}.keys()), _reduce_keys)
    copyreg.pickle(itertools.count, _reduce_count)  # Python 3.14 no longer does it


def _reduce_keys(view: Any) -> tuple[Any, ...]:
    """The copy must follow the copied dict, and `view.mapping` gives only a proxy for that."""
    return dict.keys, tuple(gc.get_referents(view))


def _reduce_count(counter: Any) -> tuple[Any, ...]:
    from ast import literal_eval

    return itertools.count, literal_eval(repr(counter).removeprefix("count")[:-1] + ",)")
