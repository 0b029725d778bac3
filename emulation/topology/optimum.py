"""The most traffic that any routing could carry: a multi-commodity-flow linear program."""

import numpy
from scipy import sparse
from scipy.optimize import linprog

from emulation.errors import InputError, LabError
from emulation.topology.graph import components
from emulation.topology.model import Demands, Topology

MAX_VARIABLES = 500_000


def check_size(topology: Topology, destinations: int | None = None) -> None:
    """Call this before building the topology's default matrix, which may not fit in memory."""
    if destinations is None:
        linked = {end for link in topology.links for end in (link.a, link.b)}
        destinations = len({b for _, b in topology.demands} or linked)
    if 2 * len(topology.links) * destinations > MAX_VARIABLES:
        raise InputError(
            f"{topology.name}: too large to compute the optimum "
            f"(2 × links × destinations is limited to {MAX_VARIABLES} variables)"
        )


def optimum(topology: Topology, demands: Demands) -> float:
    """The largest factor by which `demands` can be scaled and still fit, in bit/s, on the links.

    It is 0 if some demand has no path. Traffic for one destination is one commodity, whatever
    its source, so there is one variable per destination and direction of a link.
    """
    wanted = {(a, b): value for (a, b), value in demands.items() if value > 0 and a != b}
    if not wanted:
        raise InputError(f"{topology.name}: there is no demand between any two routers")
    group_of = {name: n for n, group in enumerate(components(topology)) for name in group}
    if unknown := {name for pair in wanted for name in pair} - set(group_of):
        raise InputError(f"{topology.name}: a demand names the unknown router {min(unknown)!r}")
    if any(group_of[a] != group_of[b] for a, b in wanted):
        return 0.0

    # The solver's tolerances are absolute, so both demands and rates are brought near 1.
    demand_unit = sum(wanted.values()) / len(wanted)
    rate_unit = max(link.rate for link in topology.links)
    index = {name: number for number, name in enumerate(topology.nodes)}
    commodity = {name: n for n, name in enumerate(dict.fromkeys(b for _, b in wanted))}
    check_size(topology, len(commodity))
    supply = numpy.zeros((len(commodity), len(index)))
    for (a, b), value in wanted.items():
        supply[commodity[b], index[a]] += value / demand_unit
        supply[commodity[b], index[b]] -= value / demand_unit

    arcs = [(link.a, link.b) for link in topology.links]
    arcs += [(b, a) for a, b in arcs]
    rates = numpy.array([link.rate / rate_unit for link in topology.links] * 2)
    incidence = sparse.lil_matrix((len(index), len(arcs)))
    for arc, (a, b) in enumerate(arcs):
        incidence[index[a], arc] = 1
        incidence[index[b], arc] = -1

    # The last variable, which is minimised, is the utilisation of the busiest link.
    conservation = sparse.kron(sparse.identity(len(commodity)), incidence, format="csr")
    # A destination's own balance follows from the others, and redundant rows slow the solver.
    sources = supply.ravel() >= 0
    loads = sparse.hstack([sparse.identity(len(arcs))] * len(commodity))
    result = linprog(
        numpy.append(numpy.zeros(loads.shape[1]), 1.0),
        A_ub=sparse.hstack([loads, sparse.csr_matrix(-rates[:, None])]),
        b_ub=numpy.zeros(len(arcs)),
        A_eq=sparse.hstack([conservation[sources], sparse.csr_matrix((sources.sum(), 1))]),
        b_eq=supply.ravel()[sources],
        method="highs-ipm",  # the simplex method takes minutes at a hundred routers
    )
    if not result.success:
        raise LabError(f"{topology.name}: no optimum was found: {result.message}")
    return float(rate_unit / demand_unit / result.fun)
