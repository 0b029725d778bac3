"""What a user hands to a simulation, checked and turned into plain Python values."""

import math
import os
import reprlib
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

from emulation.errors import InputError
from emulation.sim import ospf
from emulation.sim.network import Wire
from emulation.topology import Demands, Topology, load
from protocol import learners
from protocol.learners import Learner, Parameters
from routerd.config.loading import learner_and_params, learner_params

Algorithm = str | type[Learner]
Params = Mapping[str, Any] | Parameters | None
Network = Topology | str | os.PathLike[str]

_ROUNDING = 1e-6  # seconds by which a difference of two times may fall below 0


def network(topology: Network) -> Topology:
    return topology if isinstance(topology, Topology) else load(str(topology))


def learner(algorithm: Algorithm, params: Params) -> tuple[type[Learner], Parameters]:
    """The class for a name, with checked parameters. OSPF's are yet to be given their network."""
    if algorithm in ospf.NAMES:
        if _table(params):
            raise InputError(f"{algorithm} takes no parameters")
        return ospf.Ospf, Parameters()
    if isinstance(algorithm, str):
        return learner_and_params(algorithm, _table(params), "")
    try:
        kind = learners.checked(algorithm, getattr(algorithm, "__name__", repr(algorithm)))
    except ValueError as error:
        raise InputError(str(error)) from None
    return kind, learner_params(kind, _table(params), "")


def learner_for(
    topology: Topology, wires: Sequence[Wire], algorithm: Algorithm, params: Params
) -> tuple[type[Learner], Parameters]:
    kind, checked = learner(algorithm, params)
    if kind is ospf.Ospf:
        costs = dict(zip(wires, ospf.link_costs(topology, str(algorithm)), strict=True))
        return kind, ospf.OspfParameters(database=ospf.Database(costs))
    return kind, checked


def settings(given: Mapping[str, Any]) -> dict[str, Any]:
    found = {key: plain(value) for key, value in given.items()}
    if "hello" in found and not amount(found["hello"], "hello"):
        raise InputError("hello: expected more than 0 seconds")
    return found


def rates(demands: Demands) -> dict[tuple[str, str], float]:
    if not (
        isinstance(demands, Mapping)
        and all(isinstance(pair, tuple) and len(pair) == 2 for pair in demands)
    ):
        raise InputError(
            f"demands: expected {{(source, destination): bit/s}}, got {reprlib.repr(demands)}"
        )
    return {(a, b): amount(it, f"the demand from {a} to {b}") for (a, b), it in demands.items()}


def degradation(**given: float | None) -> dict[str, float]:
    """The fields of a `Wire` that change."""
    changes = {key: amount(value, key) for key, value in given.items() if value is not None}
    if changes.get("rate") == 0:
        raise InputError("rate: expected more than 0 bit/s; a link that carries nothing is down")
    if changes.get("loss", 0) > 1:
        raise InputError(f"loss: expected a share from 0 to 1, got {given['loss']}")
    return changes


def duration(seconds: float) -> float:
    is_rounded = isinstance(seconds, float) and -_ROUNDING < seconds < 0
    return 0.0 if is_rounded else amount(seconds, "seconds")


def amount(value: object, what: str) -> float:
    """numpy's numbers would spread through the routers, and some cannot be encoded."""
    number = plain(value)
    if not (isinstance(number, Real) and 0 <= float(number) < math.inf):
        raise InputError(f"{what}: expected a finite number of at least 0, got {value!r}")
    return float(number)


def plain(value: Any) -> Any:
    """A numpy number or array as Python's own. Anything else stays as it is."""
    return value.tolist() if type(value).__module__ == "numpy" else value


def _table(params: Params) -> dict[str, Any]:
    if isinstance(params, Parameters):
        return {name: getattr(params, name) for name in params.__struct_fields__}
    return {key: plain(value) for key, value in (params or {}).items()}
