"""The procedure of each experiment in the catalogue: a function from a trial to its figures."""

from collections.abc import Callable

from emulation.bench.experiments import (
    capacity,
    connections,
    damage,
    outages,
    resting,
    shared_medium,
    shifting,
    tcp,
    transfers,
    udp,
)
from emulation.bench.trial import Figures, Trial

_Procedures = dict[str, Callable[[Trial], Figures]]

_SHARE_A_LAB: _Procedures = {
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
}
BUILD_THEIR_OWN_LAB: _Procedures = {
    "start": resting.start_in_turn,
    "start-all": resting.start_together,
    "prefixes": outages.prefixes,
    "shifting": shifting.shifting,
    "web": transfers.web,
    "download": transfers.download,
    "uplinks": capacity.uplinks,
    "hidden": capacity.hidden,
    "hidden-uplinks": capacity.hidden_uplinks,
    "rate-change": capacity.rate_change,
    "lossy": damage.lossy,
    "large-loss": damage.large_loss,
    "transfer": connections.transfer,
    "transfer-bbr": connections.transfer_bbr,
    "gigabit": connections.gigabit,
    "calls": connections.calls,
    "lan": connections.lan,
    "parallel": connections.parallel,
    "fat-tree": connections.fat_tree,
    "spells": shifting.spells,
    "lan-idle": shared_medium.idle,
    "mobility": shared_medium.mobility,
}

PROCEDURES = _SHARE_A_LAB | BUILD_THEIR_OWN_LAB
BOUND_BY_CPU = {"start-all"}
