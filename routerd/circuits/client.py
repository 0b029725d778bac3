"""Reserving circuits from Python. `CircuitClient`, `Circuit` and `Refused` are public.

Rates and durations are text with a unit ("3Mbit", "50ms"), or numbers in bit/s and seconds.
"""

import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from routerd.circuits import arguments
from routerd.client import Client
from routerd.errors import DaemonError, InputError

__all__ = ["Circuit", "CircuitClient", "Refused"]

TIMEOUT = 460.0  # beyond the longest search that a daemon can be configured for
RENEWALS_PER_LEASE = 4
_ADDRESS = re.compile(r"[0-9./]*$|.*:")  # or a slip in one


class Refused(DaemonError):
    """The network has no room for the circuit. `reason` is one word, such as "bandwidth"."""

    def __init__(self, cause: str, reason: str, router: str) -> None:
        super().__init__(cause)
        self.reason = reason
        self.router = router


@dataclass(frozen=True, slots=True)
class Circuit:
    """A circuit as it was when the daemon answered."""

    id: int
    state: str  # "signalling", "up", "rerouting" or "down"
    path: list[str]  # router ids, from the ingress to the egress
    src: str
    dst: str
    proto: str | None
    dport: int | None
    bandwidth: int
    max_delay: float | None
    delay: float | None
    setup_time: float
    cause: str | None  # why it is not up


class CircuitClient:
    """Talks to the ingress: the daemon at `socket`, by default that of this network namespace."""

    def __init__(self, socket: str | Path | None = None) -> None:
        self._socket = socket

    def reserve(
        self,
        src: str,
        dst: str,
        bandwidth: str | float,
        *,
        proto: str | None = None,
        dport: int | None = None,
        max_delay: str | float | None = None,
        lease: str | float | None = None,
    ) -> Circuit:
        """The circuit lasts until it is released or its `lease` ends. Raises `Refused`."""
        given = {"src": str(src), "dst": str(dst), "bandwidth": bandwidth, "proto": proto}
        answer = request(self._socket, dport=dport, max_delay=max_delay, lease=lease, **given)
        if answer["state"] == "refused":
            raise Refused(answer["cause"], answer["reason"], answer["router"])
        return _circuit(answer)

    def release(self, circuit_id: int) -> None:
        Client(self._socket).request("release", id=circuit_id)

    def renew(self, circuit_id: int, lease: str | float) -> None:
        """Have the circuit last for `lease` from now."""
        Client(self._socket).request("renew", id=circuit_id, lease=lease)

    def circuits(self) -> list[Circuit]:
        """Those that start at this router."""
        shown = Client(self._socket).show("circuits")["circuits"]
        return [_circuit(entry) for entry in shown if entry["role"] == "ingress"]

    @contextmanager
    def hold(
        self, src: str, dst: str, bandwidth: str | float, lease: str | float = 10.0, **more: Any
    ) -> Iterator[Circuit]:
        """Reserve for a `with` block. If this process dies, the circuit ends within `lease`."""
        _, seconds = arguments.existing({"id": 0, "lease": lease}, "lease")
        circuit = self.reserve(src, dst, bandwidth, lease=seconds, **more)
        done = threading.Event()

        def keep_renewing() -> None:
            while not done.wait(seconds / RENEWALS_PER_LEASE):
                with suppress(DaemonError):  # the daemon may be restarting
                    self.renew(circuit.id, seconds)

        threading.Thread(target=keep_renewing, daemon=True).start()
        try:
            yield circuit
        finally:
            done.set()
            with suppress(DaemonError):  # then the lease ends it
                self.release(circuit.id)


def request(socket: str | Path | None, **given: object) -> dict[str, Any]:
    """The daemon's own answer to "reserve", whether it accepts or refuses."""
    given |= _addresses(Client(socket), {end: str(given.get(end)) for end in ("src", "dst")})
    arguments.reservation(given)
    return dict(Client(socket, timeout=TIMEOUT).request("reserve", **given))


def _addresses(client: Client, ends: dict[str, str]) -> dict[str, str]:
    """For the ends that are routers' names, in the IP version of the other end."""
    version = next(
        (6 if ":" in text else 4 for text in ends.values() if _ADDRESS.match(text)), None
    )
    found = {}
    for end, text in ends.items():
        if not _ADDRESS.match(text):
            try:
                found[end] = client.request("resolve", router=text, version=version)
            except InputError as error:
                raise InputError(f"{end}: {error}") from None
            except DaemonError:
                continue  # the check of the arguments speaks first
            version = 6 if ":" in found[end] else 4
    return found


def _circuit(entry: dict[str, Any]) -> Circuit:
    return Circuit(**{field.name: entry[field.name] for field in fields(Circuit)})
