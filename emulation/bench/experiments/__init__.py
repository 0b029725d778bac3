"""The procedure of each experiment in the catalogue: a function from a trial to its figures."""

from collections.abc import Callable

from emulation.bench.experiments import outages, resting, tcp, udp
from emulation.bench.trial import Figures, Trial

PROCEDURES: dict[str, Callable[[Trial], Figures]] = {
    "idle": resting.idle,
    "carrier": outages.carrier,
    "silent": outages.silent,
    "load": udp.steady,
    "highest": udp.highest,
    "change": udp.change,
    "failure": udp.failure,
    "return": udp.light,
    "tcp": tcp.paced,
    "bulk": tcp.bulk,
    "start": resting.start_in_turn,
    "start-all": resting.start_together,
    "prefixes": outages.prefixes,
}

BUILD_THEIR_OWN_LAB = {"start", "start-all", "prefixes"}
BOUND_BY_CPU = {"start-all"}
