"""What a link costs.

An idle link costs in inverse proportion to its capacity, as in OSPF. That is its `unit`, and delay
and congestion are multiples of it, so a network behaves the same at any scale of speed.
"""

import math

from protocol.node import PACKET_BITS, Port

REFERENCE = 1e9  # bit/s at which the unit is 1
GRAIN = 0.25  # finer changes of a delay or a loss are noise, and so is a third of it in a capacity

KNEE = 0.9  # the utilisation from which the price grows by a fixed factor for each per cent
SLOPE = 4 / KNEE + 2 / (1 - KNEE)  # of the price's logarithm there
MOST = 1.5  # a higher utilisation says nothing new, and would only take longer to forget
PAUSE = 2.0  # seconds for which a link that falls idle keeps its price
COLLISION = 2.0  # idle hops, for each large flow that has lately begun beside another
COLLISION_MEMORY = 3.0  # seconds over which those are averaged
LOSS_WEIGHT = 30_000.0  # a link that loses 2% costs about as much as one that is 97% full


def unit_of(capacity: float) -> float:
    return REFERENCE / max(capacity, 1.0)


def load_price(utilisation: float) -> float:
    """The marginal delay of a queue, 1/(1-u)², faded out by u⁴ at loads where nothing queues.

    Past the knee it keeps its relative slope. A straight line would price an overloaded link
    below a long detour of nearly full ones, and go on losing packets.
    """
    u = min(utilisation, KNEE)
    return u**4 / (1 - u) ** 2 * math.exp(SLOPE * (utilisation - u))


FULL, OVERFLOWING = load_price(1.0), load_price(1.05)


class LinkPrice:
    def __init__(self, port: Port) -> None:
        self._port = port
        self.unit = unit_of(port.capacity)
        self.parts = {"speed": self.unit * port.cost, "delay": 0.0, "loss": 0.0}
        self.idle = self.cost = self.parts["speed"]  # without load, and with it
        self.delay = 0.0  # in units
        self.utilisation = 0.0  # smoothed, and without the large transfers
        self._collisions = self._loss = 0.0
        self.paused_for = 0.0  # seconds
        self._has_delay = False

    def read_load(self, reading: float, collisions: int, smoothing: float, elapsed: float) -> None:
        """`reading` is the utilisation over the last `elapsed` seconds."""
        self._collisions += min(elapsed / COLLISION_MEMORY, 1.0) * (collisions - self._collisions)
        # Traffic that has stopped may only pause. The round in which it stops still has some.
        has_stopped = reading < (0.02 if self.paused_for else self.utilisation / 2)
        if has_stopped and self.utilisation > 0.5 and self.paused_for < PAUSE:
            self.paused_for += elapsed
            self.utilisation = min(self.utilisation, KNEE)  # it may have been emptied on purpose
            return
        was_paused, self.paused_for = self.paused_for > elapsed * 1.5, 0.0
        if was_paused and 0.02 < reading < self.utilisation:
            return  # and the round in which it resumes has not all
        # Smoothing a change that cannot be chance would only make the price late. A reading counts
        # for more from 1.5 standard deviations on, and alone from 3.5.
        noise = max(math.sqrt(PACKET_BITS / max(self._port.capacity * elapsed, 1.0)), 0.16)
        trust = min(max(abs(reading - self.utilisation) / noise - 1.5, 0.0) / 2, 1.0)
        reading = min(reading, MOST)
        self.utilisation += (smoothing + (1 - smoothing) * trust) * (reading - self.utilisation)

    def update(self, hop_delay: float, slowest: float, longest: float) -> None:
        """`slowest` is the greatest unit among this router's links, and `longest` their delay."""
        port = self._port
        unit, delay = unit_of(port.capacity), port.delay / hop_delay
        if port.capacity_source != "learned" or abs(unit - self.unit) > GRAIN / 3 * unit:
            self.unit = unit
        if not (port.delay and port.delay_is_firm):
            self.delay = longest  # or it would first draw traffic, and then repel it
        elif not (self._has_delay and self.delay <= delay < self.delay + 1.5 * GRAIN):
            self.delay, self._has_delay = delay - delay % GRAIN, True
        if abs(port.loss - self._loss) > GRAIN * port.loss:
            self._loss = port.loss
        # A lost packet is lost at any speed, so loss must weigh against slower links too. Below
        # 1% its price fades out.
        loss = LOSS_WEIGHT * self._loss**2 / (self._loss + 0.01) / max(1 - self._loss, 0.01)
        self.parts = {
            "speed": self.unit * port.cost,
            "delay": self.unit * self.delay,
            "loss": math.sqrt(self.unit * slowest) * loss,
        }
        self.idle = sum(self.parts.values())
        load = load_price(self.utilisation) + COLLISION * self._collisions
        self.cost = self.idle + self.unit * load
