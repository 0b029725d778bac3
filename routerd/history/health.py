"""What is wrong now. It is worked out when someone asks, and costs nothing in between."""

import time
from collections.abc import Iterator
from typing import Any

import msgspec

from protocol.circuits.model import State as CircuitState
from protocol.ids import dotted, duplicate_id_text, labelled
from protocol.neighbors.warnings import diagnose_loss
from routerd.circuits.report import failure_text
from routerd.engine import Engine
from routerd.history.absences import Absence
from routerd.history.links import LOSSY, absence_text, overload_text
from routerd.host.gateway.health import State as CheckState

KINDS = ("neighbor", "destination", "loss", "overload", "check", "circuit", "daemon")
_FAILED = CheckState.FAILING, CheckState.RECOVERING, CheckState.UNKNOWN


class Problem(msgspec.Struct):
    kind: str
    text: str
    remedy: str
    since: float | None = None  # since the epoch, where it is known
    details: dict[str, Any] = {}


def problems(engine: Engine) -> list[Problem]:
    finders = _absent, _links, _checks, _circuits, _daemon
    return [problem for find in finders for problem in find(engine)]


def absent(engine: Engine) -> list[Absence]:
    """Less the destinations that have just come back."""
    reached = engine.router.destinations
    return [it for it in engine.history.absences.all() if it.interface or it.router not in reached]


def absence_data(absence: Absence) -> dict[str, Any]:
    return {
        "router_id": dotted(absence.router),
        "name": absence.name,
        "interface": absence.interface or None,
        "address": absence.address or None,
        "state": "down",
        "reason": absence.reason,
        "since": absence.since,
    }


def _absent(engine: Engine) -> Iterator[Problem]:
    for each in sorted(absent(engine), key=lambda each: not each.interface):
        if not each.is_fault:
            continue
        dismiss = f"if it is gone for good, run `routerd health --dismiss {dotted(each.router)}`"
        if each.interface:
            kind, text = "neighbor", absence_text(each)
            remedy = f"check the link and the neighbour's daemon; {dismiss}"
        else:
            kind, remedy = "destination", dismiss
            text = f"router {labelled(each.router, each.name)} is unreachable ({each.reason})"
        yield Problem(kind, text, remedy, each.since, absence_data(each))


def _links(engine: Engine) -> Iterator[Problem]:
    links = engine.history.links
    for port, neighbor in engine.router.neighbors.by_port.items():
        name, details = links.name((port.interface, port.router)), links.details(port)
        if neighbor.liveness.is_doubted:
            text = f"{name} is {neighbor.liveness.state.value}, so traffic avoids it"
            yield Problem("neighbor", text, "check both directions of the link", None, details)
        if port.loss >= LOSSY:
            text, remedy = diagnose_loss(neighbor)
            yield Problem("loss", f"{name} {text}", remedy, None, details | {"loss": port.loss})
        if port.overload:
            text, remedy = f"{name} {overload_text(port)}", "send less, or add capacity"
            yield Problem("overload", text, remedy, None, details | {"load": port.overload})


def _checks(engine: Engine) -> Iterator[Problem]:
    for check in engine.gateways.show():
        if check["state"] in _FAILED:
            uplink = f" on {check['interface']}" if check["interface"] else ""
            text = f"the check of {check['prefix']}{uplink} is {check['state']} ({check['detail']})"
            since, details = time.time() - check["age"], {"prefix": check["prefix"]}
            yield Problem("check", text, "see `routerd show checks`", since, details)


def _circuits(engine: Engine) -> Iterator[Problem]:
    for circuit in engine.router.circuits.ingress.circuits.values():
        if circuit.state is CircuitState.DOWN:
            cause = failure_text(circuit.failure, engine.history.names)
            text = f"circuit {circuit.id} to {circuit.flow.target} is down ({cause})"
            remedy = f"routerd keeps trying; to give up, run `routerd release {circuit.id}`"
            yield Problem("circuit", text, remedy, None, {"circuit": circuit.id})


def _daemon(engine: Engine) -> Iterator[Problem]:
    router = engine.router
    if not router.ports and not engine.history.links.has_met and not absent(engine):
        remedy = "see `routerd show interfaces`, and `dropped` in `routerd show status`"
        yield Problem("daemon", "no neighbour has been found", remedy)
    texts = router.learning.warnings()
    if router.prefixes.pages.duplicate_id:
        texts.append(duplicate_id_text(router.id, "in the network"))
    for text in texts:
        problem, _, remedy = text.rpartition(": ")
        yield Problem("daemon", problem, remedy)
