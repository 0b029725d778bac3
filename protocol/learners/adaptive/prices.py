"""What a link costs.

An idle link costs in inverse proportion to its capacity, as in OSPF. That is its `unit`, and delay
and congestion are multiples of it, so a network behaves the same at any scale of speed.
"""

import math

from protocol.node import PACKET_BITS, Port

REFERENCE = 1e9  # bit/s at which the unit is 1
SPEED_GRAIN = 0.08  # finer changes of a learned capacity are noise, as are the next two
DELAY_GRAIN = 0.25
LOSS_GRAIN = 0.3
WARM_UP = 5  # rounds before a new link's delay is believed

FADE = 4  # the power of u that keeps a lightly loaded link as cheap as an idle one
KNEE = 0.9  # utilisation from which the cost grows by a fixed factor for each per cent
MAX_UTILISATION = 1.3  # more says nothing new, and would only take longer to forget
# Readings are too noisy for a steeper curve, but their slow average is not. Without this, one
# overflowing link would cost less than a detour of several that are only nearly full.
SUSTAINED = 4.0  # seconds over which that average runs
BRIM = 0.96  # from here to 100%, it multiplies the cost by up to OVERFLOW_FACTOR
OVERFLOW_FACTOR = 5.0

# Smoothing a change that cannot be noise would only make the price late, and the routers overshoot.
LEAST_NOISE = 0.1  # of utilisation; on a fast link, bursts matter more than single packets
SURPRISE = 1.5  # standard deviations from which a reading counts for more
CERTAINTY = 3.5  # and from which it alone counts

LOSS_WEIGHT = 30_000.0  # a link that loses 2% costs about as much as one that is 97% full
SLIGHT_LOSS = 0.01  # below this the cost fades out


def unit_of(capacity: float) -> float:
    return REFERENCE / max(capacity, 1.0)


def congestion_cost(utilisation: float, sustained: float) -> float:
    """The marginal delay of a queue, 1/(1-u)², faded out at loads where nothing queues.

    Past the knee it keeps its relative slope. A straight line would price an overloaded link
    below a long detour of nearly full ones, and go on losing packets.
    """
    u = min(utilisation, KNEE)
    slope = FADE / KNEE + 2 / (1 - KNEE)
    cost = u**FADE / (1 - u) ** 2 * math.exp(slope * (utilisation - u))
    if sustained > BRIM:
        cost *= math.pow(OVERFLOW_FACTOR, min((sustained - BRIM) / (1 - BRIM), 1.0))
    return cost


def loss_cost(loss: float) -> float:
    return LOSS_WEIGHT * loss**2 / (loss + SLIGHT_LOSS) / max(1 - loss, 0.01)


class LinkPrice:
    def __init__(self, port: Port) -> None:
        self._port = port
        self.unit = unit_of(port.capacity)
        self.parts = {"speed": self.unit * port.cost, "delay": 0.0, "loss": 0.0}
        self.idle = self.cost = self.parts["speed"]  # without congestion, and with it
        self._utilisation = 0.0
        self.sustained = 0.0  # the same, over about SUSTAINED seconds
        self.delay = 0.0  # in units
        self._loss = 0.0
        self._age = 0

    def read_load(self, smoothing: float, elapsed: float) -> None:
        """Take in the port's utilisation over the last `elapsed` seconds."""
        port = self._port
        noise = max(math.sqrt(PACKET_BITS / max(port.capacity * elapsed, 1.0)), LEAST_NOISE)
        deviations = abs(port.utilisation - self._utilisation) / noise
        trust = min(max(deviations - SURPRISE, 0.0) / (CERTAINTY - SURPRISE), 1.0)
        reading = min(port.utilisation, MAX_UTILISATION)
        self._utilisation += (smoothing + (1 - smoothing) * trust) * (reading - self._utilisation)
        self.sustained += min(elapsed / SUSTAINED, smoothing) * (reading - self.sustained)

    def update(self, hop_delay: float, slowest: float, longest: float) -> None:
        """`slowest` is the greatest unit among this router's links, and `longest` their delay."""
        port = self._port
        self._age += 1
        unit, delay = unit_of(port.capacity), port.delay / hop_delay
        if port.capacity_source != "learned" or abs(unit - self.unit) > SPEED_GRAIN * unit:
            self.unit = unit
        if self._age <= WARM_UP or not (port.delay and port.delay_is_firm):
            self._age = min(self._age, WARM_UP)
            self.delay = longest  # or it would first draw traffic, and then repel it
        elif self._age == WARM_UP + 1 or not self.delay <= delay < self.delay + 1.5 * DELAY_GRAIN:
            self.delay = delay - delay % DELAY_GRAIN
        if abs(port.loss - self._loss) > LOSS_GRAIN * port.loss:
            self._loss = port.loss
        # A lost packet is lost at any speed, so loss must weigh against slower links too.
        self.parts = {
            "speed": self.unit * port.cost,
            "delay": self.unit * self.delay,
            "loss": math.sqrt(self.unit * slowest) * loss_cost(self._loss),
        }
        self.idle = sum(self.parts.values())
        self.cost = self.idle + self.unit * congestion_cost(self._utilisation, self.sustained)
