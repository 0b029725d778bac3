"""The `policy` learner's ONNX file: read whole and tried out before it is accepted."""

import math
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from protocol.learners.model import Model
from protocol.learners.policy.observation import FEATURES, LIMIT
from routerd.config.toml_files import read_bytes
from routerd.errors import InputError

MAX_BYTES = 4 << 20  # it runs between hellos, and a million weights take long enough
WIDTH = len(FEATURES)
_SILENT = 4  # ONNX Runtime's log level; its errors are raised as well as logged


def read_model(name: str, folder: Path) -> Model:
    if not name:
        raise InputError("the policy learner needs the path of a trained ONNX file")
    if "\0" in name:
        raise InputError("a path cannot hold a NUL character")
    path = (folder / name).absolute()
    data = read_bytes(path, MAX_BYTES)
    try:
        model = OnnxModel(str(path), data)
        model.check()
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    return model


class OnnxModel(Model):
    """Equal only if the contents are, so that a reload takes up a file that was trained anew."""

    def __init__(self, path: str, data: bytes) -> None:
        super().__init__(path)
        self._data = data
        self._session = _session(data)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, OnnxModel) and (self.path, self._data) == (other.path, other._data)

    def __hash__(self) -> int:
        return hash(self._data)

    def __reduce__(self) -> tuple[object, ...]:
        return OnnxModel, (self.path, self._data)

    def check(self) -> None:
        inputs = self._session.get_inputs()
        shape = inputs[0].shape if len(inputs) == 1 and inputs[0].type == "tensor(float)" else []
        if len(shape) != 2 or isinstance(shape[0], int) or shape[1] != WIDTH:
            found = ", ".join(f"{each.type} {each.shape}" for each in inputs) or "none"
            raise ValueError(
                f"expected one input, of float32 and shape [rows, {WIDTH}] for any number of "
                f"rows; it has {found}"
            )
        if (count := len(self._session.get_outputs())) != 1:
            raise ValueError(f"expected one output, the actions; it has {count}")
        idle, busy, extreme = (1.0, *[0.0] * (WIDTH - 1)), (1.0,) * WIDTH, (LIMIT,) * WIDTH
        self.run([idle, busy])
        self.run([idle, busy, extreme])

    def run(self, rows: Sequence[Sequence[float]]) -> Sequence[float]:
        feed = {self._session.get_inputs()[0].name: [list(row) for row in rows]}
        try:
            (output,) = self._session.run(None, feed)
        except Exception as error:  # its errors have no common base
            raise ValueError(f"it does not run: {_reason(error)}") from None
        shape = getattr(output, "shape", None)
        if shape not in ((len(rows),), (len(rows), 1)) or output.dtype.kind != "f":
            found = f"{output.dtype} {list(shape)}" if shape is not None else "no tensor"
            raise ValueError(f"expected one float for each of {len(rows)} rows; it gave {found}")
        actions: list[float] = output.ravel().tolist()
        if not all(map(math.isfinite, actions)):
            raise ValueError("it gave an action that is not a finite number")
        return actions


def _session(data: bytes) -> Any:
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"  # or it reports to its makers, from its import on
    try:
        import onnxruntime
    except ImportError as error:
        remedy = "in routerd's source folder, run pip install '.[policy]'"
        raise ValueError(f"running it needs ONNX Runtime ({error}); {remedy}") from None

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1  # more would spin while idle
    options.log_severity_level = _SILENT
    try:
        return onnxruntime.InferenceSession(data, options, providers=["CPUExecutionProvider"])
    except Exception as error:
        problem = f"expected an ONNX model with its weights in the one file: {_reason(error)}"
        raise ValueError(problem) from None


def _reason(error: Exception) -> str:
    return " ".join(re.sub(r"^\[ONNXRuntimeError\] : \d+ : \w+ : ", "", str(error)).split())
