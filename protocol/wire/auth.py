"""The authentication trailer: HMAC-SHA-256 over the source address and the datagram."""

import hmac
from collections.abc import Sequence
from functools import lru_cache
from ipaddress import ip_address

from protocol.wire.codec import Rejected

TRAILER_SIZE = 16


class Keys:
    """The first key signs and all verify, so that keys can rotate. No keys means no trailer."""

    def __init__(self, keys: Sequence[bytes] = ()) -> None:
        self._keys = tuple(keys)
        self._macs = [hmac.new(key, digestmod="sha256") for key in keys]

    def __reduce__(self) -> tuple[object, ...]:
        return Keys, (self._keys,)  # an HMAC cannot be pickled

    def __bool__(self) -> bool:
        return bool(self._macs)

    def sign(self, source: str, datagram: bytes) -> bytes:
        if not self._macs:
            return datagram
        return datagram + _trailer(self._macs[0], source, datagram)

    def verify(self, source: str, data: bytes, end: int) -> None:
        if not self._macs:
            return
        if len(data) == end:
            raise Rejected("unauthenticated", "it is not signed, but this router has a key")
        for mac in self._macs:
            if hmac.compare_digest(_trailer(mac, source, data[:end]), data[end:]):
                return
        raise Rejected("bad_key", "it is signed with a key that this router does not have")


def _trailer(keyed: hmac.HMAC, source: str, datagram: bytes) -> bytes:
    mac = keyed.copy()
    mac.update(_packed(source) + datagram)
    return mac.digest()[:TRAILER_SIZE]


@lru_cache(maxsize=1024)
def _packed(address: str) -> bytes:
    return ip_address(address).packed
