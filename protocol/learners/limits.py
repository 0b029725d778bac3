"""Ranges that the parameters of several learners share."""

from typing import Annotated

from msgspec import Meta

Fraction = Annotated[float, Meta(ge=0, le=1)]
PositiveFraction = Annotated[float, Meta(gt=0, le=1)]


def require_positive(**durations: float) -> None:
    """msgspec cannot put bounds on a type of ours."""
    for name, seconds in durations.items():
        if seconds <= 0:
            raise ValueError(f"{name} must be longer than 0s")
