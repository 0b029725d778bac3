"""The learners' tables as tidy rows, which suit `csv.writer` and `pandas.DataFrame`."""

import math
from collections.abc import Collection, Iterator
from typing import NamedTuple

from emulation.errors import InputError
from emulation.sim.inputs import amount
from emulation.sim.network import Host
from protocol.ids import labelled


class TableRow(NamedTuple):
    """One number of `Learner.table`."""

    time: float
    router: str
    destination: str
    neighbor: str
    interface: str
    name: str
    value: float


def intervals(seconds: float, every: float) -> Iterator[float]:
    """They add up to `seconds`, so the last may be shorter."""
    seconds, every = amount(seconds, "seconds"), amount(every, "every")
    if not every:
        raise InputError("every: expected more than 0 seconds")
    for index in range(math.ceil(round(seconds / every, 6))):
        yield min(every, seconds - index * every)


def rows(hosts: Collection[Host], now: float) -> Iterator[TableRow]:
    names = {host.id: host.name for host in hosts}
    for host in hosts:
        if (router := host.router) is None:
            continue
        for destination in sorted(router.destinations):
            where = now, host.name, names.get(destination) or labelled(destination, None)
            for port, values in router.learning.table(destination).items():
                for name, value in values.items():
                    yield TableRow(*where, names[port.router], port.interface, name, value)
