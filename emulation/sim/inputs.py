"""What a user hands to a simulation, checked and turned into plain Python values."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

from emulation.errors import InputError
from emulation.sim import ospf
from emulation.sim.network import Wire
from emulation.topology import Topology
from protocol import learners
from protocol.learners import Learner, Parameters
from routerd.config.loading import learner_and_params, learner_params

Algorithm = str | type[Learner]
Params = Mapping[str, Any] | Parameters | None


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
