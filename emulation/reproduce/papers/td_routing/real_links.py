"""The paper's assumption that updates cost nothing, tried on real daemons."""

from functools import partial

from emulation.measure.intervals import interval
from emulation.reproduce.study import Study
from emulation.reproduce.verdicts import difference, within
from emulation.topology.model import DEFAULT_RATE


def run(study: Study) -> None:
    """The cost of the updates, between real daemons on 5 Mbit/s links."""
    from emulation.lab.launch import obstacle
    from emulation.reproduce.papers.td_routing import link_cost

    claim, published = "Update packets are negligible", "assumed"
    if reason := obstacle():
        study.note(claim, published, f"not measured: {reason}")
        return
    network = study.pick("hypercube:3", "ring:3")
    variants = study.pick(list(link_cost.VARIANTS), [link_cost.BASELINE, "TD4", "TD4 unbatched"])
    trial = partial(link_cost.measure, network, 3.0)
    runs = study.sweep(
        "Real links", trial, [(variant,) for variant in variants], seeds=3, labs=True
    )
    control = {v: interval(cost.control / 1e3 for cost in runs[v,]) for v in variants}
    rows = [
        (
            variant,
            control[variant],
            interval(100 * cost.cpu for cost in runs[variant,]),
            interval(cost.dropped for cost in runs[variant,]),
        )
        for variant in variants
    ]
    columns = ("Learner", "Control, kbit/s a link", "CPU, % a router", "Dropped, a second a router")
    study.table(f"On {network} at {link_cost.LOAD:.0%} of the optimum", columns, rows)
    shares = {v: [cost.control / DEFAULT_RATE for cost in runs[v,]] for v in variants}
    for variant in ("TD4", "TD4 unbatched"):
        share = difference(shares[variant], shares[link_cost.BASELINE])
        ours = f"{share:.1%} of a link, for sampled packets only"
        study.compare(
            f"{claim} for {variant} (under 1%)", published, ours, within(share, high=0.01)
        )
