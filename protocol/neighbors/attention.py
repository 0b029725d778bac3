"""Which links need quick hellos. The kernel watches the others for their next data packet."""

from collections.abc import Iterable, Mapping

from protocol.links.interface import Meter, Timing
from protocol.neighbors.liveness import hold_time
from protocol.neighbors.neighbor import Neighbor
from protocol.neighbors.pace import Need
from protocol.node import BACKUP_ONLY, Port
from protocol.shared.context import Context

LINGER = 5.0  # seconds for which a link stays attentive after traffic
TRICKLE = 5  # packets a second, up to which a poll for each is cheaper than quick hellos
# Seconds. It keeps a metered link under 300 MB a month, with a hold time that rounds up to only 3.
BACKUP_HELLO = 2.8


class Attention:
    def __init__(self, context: Context, neighbors: Mapping[Port, Neighbor], meter: Meter) -> None:
        self._context = context
        self._neighbors = neighbors
        self._meter = meter
        self.long_holds_spread = False  # every router passes them on; the first release does not
        self._watched: dict[str, list[str]] = {}
        self._can_watch = True

    def timing(self, own: Timing | None, last_resort: int, surely: bool = False) -> Timing:
        """Of an interface. With `surely`, the slowest that it may ever have."""
        if own:
            return own
        settings = self._context.settings
        usual = Timing(settings.hello, settings.multiplier, settings.idle_hello)
        if last_resort == BACKUP_ONLY and (surely or self.long_holds_spread) and not usual.is_fixed:
            return usual._replace(idle_hello=max(usual.idle_hello, BACKUP_HELLO))
        return usual

    def on_traffic(self, neighbor: Neighbor) -> None:
        """A data packet has left for it."""
        if not neighbor.pace.packets.take(self._context.now, TRICKLE):
            self.attend(neighbor)
        elif neighbor.liveness.is_quiet:
            self.ask(neighbor)

    def attend(self, neighbor: Neighbor) -> None:
        was_watched = neighbor.pace.need is not Need.ATTENTIVE
        neighbor.pace.busy_until = self._context.now + LINGER
        self.wake(neighbor)
        if was_watched:
            self.watch()

    def wake(self, neighbor: Neighbor) -> None:
        """Until the next round finds no need."""
        if neighbor.pace.need is Need.IDLE:
            neighbor.pace.report_at = 0.0
            neighbor.hello_now()
        neighbor.pace.need = Need.ATTENTIVE

    def ask(self, neighbor: Neighbor) -> None:
        """It has as long to answer as it could be silent on an attentive link."""
        now, timing, gauge = self._context.now, neighbor.pace.timing, neighbor.gauge
        delay = self._context.lateness.at(now) + neighbor.liveness.stall.at(now) + gauge.queue_delay
        patience = hold_time(timing.hello, timing.multiplier, delay)
        neighbor.liveness.ask(now, gauge.observer.round_trip.latest, patience, timing.hello)

    def review(self, neighbors: Iterable[Neighbor]) -> None:
        """Before a round of hellos to these."""
        now, has_changed = self._context.now, False
        for neighbor in neighbors:
            pace, gauge, before = neighbor.pace, neighbor.gauge, neighbor.pace.need
            if gauge.is_carrying and gauge.is_alone:
                pace.busy_until = now + LINGER
            is_busy = now < pace.busy_until or neighbor.liveness.is_doubted
            if is_busy or pace.timing.is_fixed or gauge.is_curious(now):
                self.wake(neighbor)
            elif before is Need.ATTENTIVE:
                pace.need = Need.WATCHING
            elif self._can_watch:
                pace.need = Need.IDLE
            has_changed |= pace.need is not before
        if has_changed:
            self.watch()

    def watch(self) -> None:
        """Also call it when a neighbour has gone."""
        watched: dict[str, list[str]] = {}
        for port, neighbor in self._neighbors.items():
            if neighbor.pace.need is not Need.ATTENTIVE:
                watched.setdefault(port.interface, []).append(port.address)
        if watched != self._watched:
            self._watched, self._can_watch = watched, self._meter.watch(watched)
            for neighbor in () if self._can_watch else self._neighbors.values():
                if neighbor.pace.need is Need.IDLE:
                    self.wake(neighbor)
