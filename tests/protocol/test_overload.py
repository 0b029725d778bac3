"""Overload, from utilisations as they were read every 250 ms on a link of 5 Mbit/s."""

import pytest

from protocol.neighbors.overload import Overload
from protocol.node import Port

FOUR_TRANSFERS = [162, 119, *[106, 108, 102, 106, 98, 87, 110, 106] * 6]
EIGHT_TRANSFERS = [148, 283, 302, 231, 178, 131, *[115, 120, 127, 97, 101, 107, 122, 136, 110] * 5]
UDP = [135, 144, 134, 141, 165, 136, 90, 131] * 4


@pytest.mark.parametrize(
    ("percentages", "drops", "states"),
    [
        (FOUR_TRANSFERS, True, []),
        (EIGHT_TRANSFERS, True, []),
        (UDP, True, [True]),
        (UDP, False, []),
        (UDP + [0] * 4 + UDP, True, [True]),
        (UDP + [80] * 16 + UDP, True, [True, False, True]),
        (UDP + FOUR_TRANSFERS, True, [True, False]),
    ],
)
def test_only_a_lasting_excess_is_an_overload(percentages, drops, states):
    port, overload, told = Port(1, "eth0", overrun=drops), Overload(), []
    for step, percentage in enumerate(percentages):
        port.utilisation = percentage / 100
        if overload.take(step / 4, port):
            told.append(port.overload > 1)
    assert told == states
