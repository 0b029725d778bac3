"""Experiments without load: what a daemon costs, and how soon it routes."""

import socket
import time
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial

from emulation.bench.trial import Figures, Trial
from emulation.errors import LabError
from emulation.lab import Lab, reach
from emulation.lab.peers import PEERS
from emulation.measure.machine import CpuWatch
from emulation.measure.meters import CostMeter

_POLL = 0.25
_QUIETING = 5.0  # for the last updates and BFD's slow start
_BETWEEN_STARTS = 0.5  # so that one machine need not start several interpreters at a time
_START_TIMEOUT = 120.0
_SWEEP = 0.01
_RESOLUTION = 0.02  # of the time so far


def idle(trial: Trial) -> Figures:
    """CPU, memory and control traffic over a window.

    routerd saves its state every 30 s, which only `--window 30s` is sure to take in.
    """
    come_to_rest(trial)
    with CostMeter(trial.lab) as meter, trial.measuring():
        for _ in range(round(trial.settings.window / _POLL)):
            trial.sleep(_POLL)
            meter.poll()
        return meter.figures()


def come_to_rest(trial: Trial) -> None:
    """routerd gets the whole settling time, since a link has just carried our test packets."""
    is_peer = trial.job.daemon in PEERS
    trial.sleep(trial.at_most(_QUIETING) if is_peer else trial.settings.settle)


def start_in_turn(trial: Trial) -> Figures:
    """Daemons start half a second apart. The time runs from the last start."""
    lab = trial.build(start=False)
    *others, last = lab.routers
    for router in others:
        lab.start(router)
        trial.sleep(_BETWEEN_STARTS)
    return {"start": await_delivery(trial, _all_pairs(lab), after_starting=[last])}


def start_together(trial: Trial) -> Figures:
    """This takes all the CPU there is, so we can only ask that nobody else was using it."""
    trial.close()
    before = CpuWatch()
    trial.sleep(1.0)
    if complaint := before.complaint():
        trial.complaints.append(complaint)
    lab = trial.build(start=False)
    return {"start": await_delivery(trial, _all_pairs(lab), after_starting=lab.routers)}


def await_delivery(
    trial: Trial, pairs: list[reach.Pair], after_starting: Sequence[str] = ()
) -> float:
    """Seconds from launching the first of these daemons until each pair has delivered a packet.

    It is exact to about 2%. Of over 2,500 pairs, 250 must deliver and the others have a route in
    the kernel.
    """
    lab = trial.lab
    with ExitStack() as cleanup:
        sockets = {router: cleanup.enter_context(_bound(lab, router)) for router in lab.routers}
        began = time.monotonic()
        for router in after_starting:
            lab.start(router)
        pairs, by_route = reach.beyond_sample(pairs)
        send = partial(reach.undelivered, sockets, patience=_SWEEP, tries=1, by_route=by_route)
        while pairs := reach.first_missing(send, pairs):
            if (waited := time.monotonic() - began) > _START_TIMEOUT:
                source, destination = pairs[0]
                raise LabError(f"after {waited:.0f} s, {source} does not reach {destination}")
            trial.sleep(max(_SWEEP, _RESOLUTION * waited))  # the daemons need the CPU more than we
            if lab.crashes():
                trial.check_daemons()
        return time.monotonic() - began


def _all_pairs(lab: Lab) -> list[reach.Pair]:
    return reach.connected_pairs(lab.topology, lab.link_states(), set(lab.routers))


def _bound(lab: Lab, router: str) -> socket.socket:
    opened = lab.socket(router)
    opened.bind((lab.address(router), 0))
    return opened
