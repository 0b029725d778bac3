"""What a router says of itself and its prefixes, beyond what a page can hold.

A note travels with its page, and counts for that version of it alone. The first release skips
notes and does not pass them on, so a router may have pages and no note.
"""

from collections.abc import Container, Iterable
from typing import NamedTuple

from protocol.wire.codec import message
from protocol.wire.prefixes import Prefix

# Flags, by IP version
LACKS = {4: 1, 6: 2}  # a link of the origin does not carry this family
APART = {4: 4, 6: 8}  # the origin's prefixes of this family have a destination of their own
LEAVING = 16  # the origin is stopping in good order, so its loss will be no fault


@message(14, "note", "IHQIB", tail="bytes")
class Note(NamedTuple):
    origin: int
    number: int
    version: int
    borrowed: int  # bit n: the page's nth prefix comes from another routing daemon
    flags: int  # on page 0 only, as is the name
    router_name: bytes


def bits_of(page: Iterable[Prefix], marked: Container[Prefix]) -> int:
    return sum(1 << place for place, prefix in enumerate(page) if prefix in marked)


def marked_in(page: Iterable[Prefix], bits: int) -> list[Prefix]:
    return [prefix for place, prefix in enumerate(page) if bits >> place & 1]
