"""Exchanging with the neighbours the reluctance of each destination's next hops.

A level is repeated until it is acknowledged, and then holds. A neighbour that has not said that it
keeps levels, as those of release 79eefcd do not, is told all of them every second instead.
"""

from collections.abc import Callable, Mapping

from protocol.neighbors.neighbor import Neighbor
from protocol.node import Port
from protocol.shared.context import Context
from protocol.wire.steering import Level, LevelAck, Reluctance

LIFE = 10.0  # seconds after which a level lapses, if it is not one that holds
ZERO_REPEATS = 3


class Levels:
    def __init__(
        self, context: Context, neighbors: Mapping[Port, Neighbor], on_heard: Callable[[int], None]
    ) -> None:
        self._context = context
        self._neighbors = neighbors
        self._on_heard = on_heard  # a destination's level has changed at some neighbour
        self.heard: dict[int, dict[Port, int]] = {}  # neither has a 0
        self.told: dict[int, int] = {}
        self._lapses_at: dict[tuple[int, Port], float] = {}
        self._unacked: dict[Port, dict[int, int]] = {}  # serials, for each that keeps levels
        self._serial = 0
        self._cleared: dict[int, int] = {}  # for the others: the repeats of a 0 that are still due

    def tell(self, destination: int, level: int) -> None:
        if level == self.told.get(destination, 0):
            return
        if level:
            self.told[destination] = level
            self._cleared.pop(destination, None)
        else:
            del self.told[destination]
            self._cleared[destination] = ZERO_REPEATS
        serial = self._next_serial()
        for port in self._neighbors:
            if port in self._unacked:
                self._unacked[port][destination] = serial
            self._send(port, destination)

    def tell_again(self, port: Port) -> None:
        """They leave with the next `tidy`."""
        if port in self._unacked:
            self._unacked[port].update(dict.fromkeys(self.told, self._next_serial()))

    def meet(self, port: Port, keeps_levels: bool) -> None:
        """It may be a new process, which knows neither what we have told it nor what it told us."""
        for destination in self._heard_from(port):
            self._lapses_at[destination, port] = self._context.now + LIFE
        if keeps_levels:
            self._unacked.setdefault(port, {})
            self.tell_again(port)
        else:
            self._unacked.pop(port, None)

    def forget(self, port: Port) -> None:
        self._unacked.pop(port, None)
        for destination in self._heard_from(port):
            self._take(port, destination, 0)

    def on_level(self, port: Port, message: Level) -> None:
        destination, level, serial = message
        if self._take(port, destination, level):
            self._neighbors[port].channel.queue(LevelAck(destination, serial), False)

    def on_ack(self, port: Port, ack: LevelAck) -> None:
        if self._unacked.get(port, {}).get(ack.destination) == ack.serial:
            del self._unacked[port][ack.destination]

    def on_reluctance(self, port: Port, message: Reluctance) -> None:
        destination, level = message
        if port in self.heard.get(destination, ()) and (destination, port) not in self._lapses_at:
            return  # the level that holds has overtaken it
        if self._take(port, destination, level) and level:
            self._lapses_at[destination, port] = self._context.now + LIFE

    def tidy(self) -> None:
        for port in self._neighbors:
            due = self._unacked[port] if port in self._unacked else self.told | self._cleared
            for destination in due:
                self._send(port, destination)
        self._cleared = {d: left - 1 for d, left in self._cleared.items() if left > 1}
        now = self._context.now
        for destination, port in [key for key, at in self._lapses_at.items() if at < now]:
            self._take(port, destination, 0)

    def _take(self, port: Port, destination: int, level: int) -> bool:
        """False if there is no room. A level may come before its route, and outlast it."""
        is_full = len(self.heard) >= self._context.settings.limits.routers
        if level and is_full and destination not in self.heard:
            return False
        self._lapses_at.pop((destination, port), None)
        heard = self.heard.setdefault(destination, {})
        before = heard.pop(port, 0)
        if level:
            heard[port] = level
        elif not heard:
            del self.heard[destination]
        if level != before:
            self._on_heard(destination)
        return True

    def _heard_from(self, port: Port) -> list[int]:
        return [destination for destination, heard in self.heard.items() if port in heard]

    def _next_serial(self) -> int:
        self._serial = (self._serial + 1) % 2**32
        return self._serial

    def _send(self, port: Port, destination: int) -> None:
        level, channel = self.told.get(destination, 0), self._neighbors[port].channel
        if port in self._unacked:
            channel.queue(Level(destination, level, self._unacked[port][destination]), False)
        else:
            channel.queue(Reluctance(destination, level), False)
