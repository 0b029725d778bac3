"""Weights as shares."""

from collections.abc import Mapping
from typing import TypeVar

K = TypeVar("K")


def normalised(weights: Mapping[K, float]) -> dict[K, float]:
    """They sum to 1. If all weights are 0, the shares are equal."""
    total = sum(weights.values())
    return {key: weight / total if total else 1 / len(weights) for key, weight in weights.items()}
