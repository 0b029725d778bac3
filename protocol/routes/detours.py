"""Working towards the part of a wish that the order does not permit yet.

To use a neighbour that is not below us, we rise above it. That fails if its path leads back to us,
since it is pushed up too. The wishes then form a cycle, and the smallest share in it gives way:

- A neighbour that forwards straight to us is sent a claim, and compares it with its own share.
- In a longer cycle, the push carries the smallest share that it has met. If it comes back smaller
  than ours, we rise again and insist, and smaller shares let go instead of rising with us.
"""

import math
from random import Random
from typing import NamedTuple

from protocol.node import Port
from protocol.routes.choice import MARGIN, gives_way, is_outclaimed
from protocol.routes.guard import Attempt, Guard
from protocol.wire.messages import HASTE, INFINITY, INSISTS, USES_YOU

MAJOR = 50  # per cent of a wish from which it is worth sending without batching
STEADY = 0.05  # seconds for which a wish must stand before we act on it
FIRST_RETRY = 0.2  # seconds, as are the next two; it doubles with each failure
LAST_RETRY = 5.0
INSIST_AGAIN = 30.0  # insisting in vain moves other routers' flows for nothing


class Push(NamedTuple):
    """Whose wish a rise serves."""

    origin: int = 0
    share: int = 0
    flags: int = 0


NO_PUSH = Push()


def detour_rank(guard: Guard, now: float, rng: Random) -> int:
    """The rank to try for the largest share that is blocked, or 0."""
    blocked = [port for port in guard.wish if port not in guard.hops and not guard.is_below(port)]
    if not blocked and not guard.attempts:
        return 0
    guard.attempts = {port: guard.attempts.get(port) or _new(guard, port, now) for port in blocked}
    due = []
    for port, attempt in guard.attempts.items():
        # One that uses us would only rise with us, and one with the larger claim must rise first.
        if guard.heard[port].flags & USES_YOU or is_outclaimed(guard, port):
            attempt.rank = 0
            continue
        if attempt.rank > guard.heard[port].rank:
            return attempt.rank
        if attempt.rank:
            _fail(guard, port, attempt, now, rng)
        if attempt.retry_at <= now:
            due.append(port)
    if not due:
        return 0
    port = max(due, key=guard.wish.__getitem__)
    if (rank := guard.heard[port].rank + 1) >= INFINITY:
        guard.attempts[port].retry_at = now + LAST_RETRY
        return 0
    guard.attempts[port].rank = rank
    return rank


def next_retry(guard: Guard, now: float) -> float:
    times = (attempt.retry_at for attempt in guard.attempts.values())
    return min((time for time in times if time > now), default=math.inf)


def renew_claims(guard: Guard) -> list[Port]:
    """Claim each wished neighbour that forwards to us, until we have it. Returns whom to tell."""
    before, guard.claims = guard.claims, {}
    for port in guard.wish:
        if port not in guard.hops and (port in before or guard.heard[port].flags & USES_YOU):
            told, share = before.get(port, 0), guard.percent(port)
            if claim := share if abs(share - told) >= MARGIN else told:
                guard.claims[port] = claim
    return [port for port in before | guard.claims if before.get(port) != guard.claims.get(port)]


def push(guard: Guard) -> Push:
    """What to say of the rise that we are waiting for."""
    for port, attempt in guard.attempts.items():
        if attempt.rank == guard.rank:
            share = guard.percent(port)
            return Push(guard.router, share, INSISTS * attempt.insists | HASTE * (share >= MAJOR))
    pushers = [port for port in guard.hops if not guard.is_below(port)]
    can_let_go = len(pushers) < len(guard.hops)
    pushes = [
        Push(note.origin, min(note.push, guard.percent(port) if can_let_go else 100), note.flags)
        for port in pushers
        if (note := guard.notes.get(port))
    ]
    return max(pushes, key=lambda each: each.share, default=NO_PUSH)


def _new(guard: Guard, port: Port, now: float) -> Attempt:
    """One that has just pushed past us must get to the end of its rise before we try to follow.

    A larger share keeps us waiting longer, but not for ever: nobody tells us when it shrinks.
    """
    if gives_way(guard, port) and not is_outclaimed(guard, port):
        return Attempt(retry_at=now + LAST_RETRY)
    note = guard.notes.get(port)
    is_busy = guard.is_stranded(port) or (note and note.flags & INSISTS)
    return Attempt(retry_at=now + (2 * FIRST_RETRY if is_busy else STEADY))


def _fail(guard: Guard, port: Port, attempt: Attempt, now: float, rng: Random) -> None:
    note, share = guard.notes.get(port), guard.percent(port)
    is_cycle = note is not None and note.origin == guard.router
    if attempt.insists:
        attempt.insist_at = now + (INSIST_AGAIN if is_cycle else 0.0)
    is_larger = note is not None and is_cycle and share > note.push + MARGIN
    attempt.insists = is_larger and now >= attempt.insist_at
    if attempt.insists or not (is_cycle or attempt.failures):
        pause = 0.0  # we know how to win, or it rose for reasons of its own
    else:
        longest = FIRST_RETRY if share >= MAJOR else LAST_RETRY
        pause = min(FIRST_RETRY * 2**attempt.failures, longest)
    attempt.retry_at = now + pause * rng.uniform(0.5, 1.5)
    attempt.rank, attempt.failures = 0, min(attempt.failures + 1, 8)
