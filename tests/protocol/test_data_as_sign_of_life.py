"""A neighbour's hellos wait in a queue, or are dropped from it, while its data still arrives."""

import pytest

from protocol.neighbors.liveness import MAX_GRACE, Liveness, State
from protocol.neighbors.window import Window

HOLD, BYTES_PER_SECOND = 0.15, 250e3


def first_doubt(data_until, is_quiet=False):
    """Checks come every millisecond here, since polls and other neighbours cause extra ones."""
    liveness = Liveness(0.0, 0.05, HOLD)
    if is_quiet:
        liveness.is_quiet, liveness.interval, liveness.hold = True, 1.0, 1.15
        liveness.ask(0.0, 0.0, HOLD, 0.05)
    for now in (step / 1000 for step in range(2000)):
        received = BYTES_PER_SECOND * min(now, data_until)
        liveness.check(now, Window(), 0.0, lambda count=received: count)
        if liveness.state in (State.SUSPECT, State.DOWN):
            return liveness.state, now
    return None


@pytest.mark.parametrize("is_quiet", [False, True])
@pytest.mark.parametrize("data_until", [0.0, 0.05, 0.14, 0.2, 0.25, 0.6])
def test_it_is_suspect_only_once_the_data_stops_and_soon_after(data_until, is_quiet):
    state, at = first_doubt(data_until, is_quiet)
    assert state is State.SUSPECT
    # The first check after a poll counts all data since the poll.
    latest = max(data_until + HOLD, 1.5 * HOLD if is_quiet and data_until else 0)
    assert max(data_until, HOLD) <= at <= latest + 0.002


def test_data_does_not_prolong_the_session():
    assert first_doubt(9.0) == (State.DOWN, pytest.approx(HOLD + MAX_GRACE, abs=0.002))
