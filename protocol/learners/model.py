"""A parameter that stands for a trained function."""

from collections.abc import Sequence
from typing import Self


class Model:
    """The name of a trained file. Whoever reads the config swaps it for one that can `run`."""

    def __init__(self, path: str = "") -> None:
        self.path = path

    @classmethod
    def parse(cls, value: object) -> Self:
        if not (isinstance(value, str | Model) or hasattr(value, "__fspath__")):
            raise ValueError(f"expected the path of an ONNX file, got {value!r}")
        return cls(str(value))

    def __str__(self) -> str:
        return self.path

    def run(self, rows: Sequence[Sequence[float]]) -> Sequence[float]:
        """An action for each row."""
        raise RuntimeError(f"the model {self.path!r} has not been read")
