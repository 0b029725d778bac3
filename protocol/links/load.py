"""What we put on an interface, from the counters of its queue."""

from typing import NamedTuple

from protocol.links.interface import Reading
from protocol.node import PACKET_BITS


class Load(NamedTuple):
    """Between two readings."""

    offered: float = 0.0  # bit/s, dropped packets included
    sent: float = 0.0
    dropped: float = 0.0  # share of what was offered
    queued_bits: float = 0.0
    queued_packets: int = 0


def load_between(before: Reading, after: Reading, seconds: float) -> Load:
    """Counters start again from 0 when a qdisc is replaced, which counts as no traffic."""
    sent = max(after.sent_bytes - before.sent_bytes, 0)
    packets = after.sent_packets - before.sent_packets
    size = sent / packets if packets > 0 and sent else PACKET_BITS / 8
    dropped = max(after.drops - before.drops, 0) * size
    offered = max(sent + dropped + after.backlog_bytes - before.backlog_bytes, 0.0)
    in_flight = sent / seconds * after.held
    return Load(
        8 * offered / seconds,
        8 * sent / seconds,
        min(dropped / offered, 1.0) if offered else 0.0,
        max(8 * (after.backlog_bytes - in_flight), 0.0),
        max(after.backlog_packets - round(in_flight / size), 0),
    )
