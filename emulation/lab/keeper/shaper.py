"""A link's rate and queue: HTB over one FIFO, on a device of the current network namespace."""

import socket
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from emulation.errors import LabError
from emulation.lab import system
from emulation.lab.plan import UNSHAPED
from emulation.lab.readings import Readings

FRAME = 1514
BURST_SECONDS = 0.002


class Shaper(NamedTuple):
    device: str
    place: str  # for messages
    rate: float
    queue: int

    @property
    def htb_class(self) -> str:
        burst = max(2 * FRAME, round(self.rate / 8 * BURST_SECONDS))
        return (
            f"dev {self.device} parent 5: classid 5:1 htb rate {8 * round(self.rate / 8)}bit "
            f"burst {burst} cburst {burst} quantum {FRAME}"
        )


def install(shapers: Sequence[Shaper]) -> None:
    """In place of the scheduler of any circuits, which their daemon then puts back below it."""
    shapers = [shaper for shaper in shapers if shaper.rate != UNSHAPED]
    commands = []
    for shaper in shapers:
        commands += [
            f"qdisc replace dev {shaper.device} root handle 5: htb default 1",
            f"class add {shaper.htb_class}",
            f"qdisc add dev {shaper.device} parent 5:1 handle 10: pfifo limit {shaper.queue}",
        ]
    system.batch("tc", commands)
    _verify(shapers)


def change(shaper: Shaper, old_rate: float) -> None:
    if old_rate == UNSHAPED:
        install([shaper])
    elif shaper.rate == UNSHAPED:
        system.batch("tc", [f"qdisc delete dev {shaper.device} root"])
    else:
        system.batch("tc", [f"class change {shaper.htb_class}"])
        _verify([shaper])


def _verify(shapers: Iterable[Shaper]) -> None:
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as sock:
        shaping = Readings(sock).shaping()
    for shaper in shapers:
        wanted = (round(shaper.rate / 8), shaper.queue)
        if shaping.get(shaper.device) != wanted:
            raise LabError(
                f"the kernel did not apply the shaper on {shaper.place}: asked for "
                f"(bytes a second, packets) {wanted}, found {shaping.get(shaper.device)}"
            )
