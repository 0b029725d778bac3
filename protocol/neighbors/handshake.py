"""From hearing a stranger to a session.

Each side picks a fresh random token, and believes the other once it sees that token echoed. This
is the two-way check, and also the challenge that makes recorded datagrams worthless (RFC 8967).
A candidate never disturbs a session until it has passed.
"""

from collections.abc import Collection
from dataclasses import dataclass

from protocol.links.interface import Interface
from protocol.neighbors.sender import Sender
from protocol.node import Port
from protocol.shared.context import Context
from protocol.wire.codec import Header, Rejected
from protocol.wire.messages import DOUBT, POLL

FIRST_DISCOVERY = 0.05  # seconds until the second multicast hello; the gap then doubles
DISCOVERY_INTERVAL = 1.0
# Where we have a neighbour. A newcomer speaks first, so this only mends a LAN that was split.
SLOW_DISCOVERY = 8.0
TARGETS_AT_ONCE = 16  # with more addresses to try, each is tried less often
CANDIDATE_LIFE = 3.0  # seconds since it was last heard
CANDIDATES_PER_INTERFACE = 64
RETRY = 0.1


@dataclass(slots=True)
class Candidate:
    token: int
    their_token: int = -1
    flags: int = POLL
    heard_at: float = 0.0
    sent_at: float = 0.0


@dataclass(slots=True)
class _Segment:
    interface: Interface
    candidates: dict[str, Candidate]
    discover_at: float
    gap: float = FIRST_DISCOVERY


class Handshakes:
    def __init__(self, context: Context, sender: Sender) -> None:
        self._context = context
        self._sender = sender
        self._segments: dict[str, _Segment] = {}
        self.deadline = context.now

    def open(self, interface: Interface) -> None:
        """Start looking for neighbours there, quickly at first."""
        known = self._segments.get(interface.name)
        self.deadline = self._context.now
        self._segments[interface.name] = _Segment(
            interface, known.candidates if known else {}, self.deadline
        )

    def close(self, name: str) -> None:
        del self._segments[name]

    def on_stranger(
        self, name: str, address: str, header: Header, flags: int, in_session: bool
    ) -> int | None:
        """Handle a hello that matches no session. Returns our token if it completes a new one."""
        segment, now = self._segments[name], self._context.now
        candidates = segment.candidates
        candidate = candidates.get(address)
        if candidate and header.token and header.echo == candidate.token:
            return candidates.pop(address).token
        # Two routers that both have a session ignore each other's doubts, or one replayed
        # datagram would make them start over.
        if in_session and (flags & DOUBT or not header.token):
            return None
        if candidate is None:
            if len(candidates) >= CANDIDATES_PER_INTERFACE:
                raise Rejected("neighbor_limit", "too many handshakes are open on this interface")
            candidate = candidates[address] = Candidate(self._context.rng.getrandbits(64) or 1)
        candidate.heard_at, candidate.flags = now, POLL | DOUBT * in_session
        is_news = header.token != candidate.their_token
        if is_news and (header.token or candidate.their_token < 0):
            candidate.their_token = header.token
            self._challenge(segment, address, candidate)
        self.deadline = min(self.deadline, now + RETRY)
        return None

    def on_timer(self, ports: Collection[Port]) -> None:
        """`ports` are those of our neighbours."""
        now, met = self._context.now, {port.interface for port in ports}
        self.deadline = now + SLOW_DISCOVERY
        for name, segment in self._segments.items():
            # A little early is fine, and lets all interfaces share one wake-up.
            if now >= segment.discover_at - segment.gap / 4:
                known = {port.address for port in ports if port.interface == name}
                targets = [each for each in segment.interface.discovery if each not in known]
                for target in targets:
                    self._sender.send_outside(
                        segment.interface, target, 0, 0, POLL * (name not in met)
                    )
                segment.discover_at = now + segment.gap * self._context.rng.uniform(0.9, 1.0)
                longest = SLOW_DISCOVERY if name in met else DISCOVERY_INTERVAL
                if name in met and segment.interface.last_resort:
                    longest *= 4  # it may be paid for by the byte
                # A newcomer that is sought by address may be unable to speak.
                if targets and len(segment.interface.discovery) > 1:
                    longest = DISCOVERY_INTERVAL * max(len(targets) / TARGETS_AT_ONCE, 1)
                segment.gap = min(2 * segment.gap, longest)
            self.deadline = min(self.deadline, segment.discover_at)
            for address, candidate in list(segment.candidates.items()):
                if now - candidate.heard_at > CANDIDATE_LIFE:
                    del segment.candidates[address]
                    continue
                if now - candidate.sent_at >= RETRY / 2:
                    self._challenge(segment, address, candidate)
                self.deadline = min(self.deadline, now + RETRY)

    def _challenge(self, segment: _Segment, address: str, candidate: Candidate) -> None:
        candidate.sent_at = self._context.now
        if segment.interface.source_for(address):
            self._sender.send_outside(
                segment.interface, address, candidate.token, candidate.their_token, candidate.flags
            )
