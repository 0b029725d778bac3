"""The faults of a link, as shell commands for the container at each end, and applying them whole.

A container lab has nothing between its routers. So each end shapes and delays what it sends, as
the export set it up, and drops what it should not have received.
"""

import shlex
from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

import msgspec

from emulation.errors import LabError
from emulation.lab.containers import engine
from emulation.lab.containers.session import Session
from emulation.lab.containers.sessions import each
from emulation.lab.keeper import loss
from emulation.lab.keeper.loss import Loss
from emulation.lab.plan import UNSHAPED, End, LinkState
from emulation.topology.model import Link

_HOOK = "ingress pref 49"
_EVERY_FRAME = Loss(over=1)


class Change(NamedTuple):
    """Of one container."""

    steps: list[str]
    undo: list[str]


class _Egress(NamedTuple):
    rate: float
    delay: float
    loss: float


def recorded_state(session: Session, end: End, link: Link) -> LinkState:
    """Each end keeps a record, which outlives the attachment as the fault does."""
    text = session.call("read", _record(end))
    return msgspec.json.decode(text, type=LinkState) if text else LinkState.as_built(link)


def steps(end: End, link: Link, old: LinkState, new: LinkState) -> list[str]:
    """A cut comes first and carrier last, so that no link is ever seen half set up."""
    device = shlex.quote(end.interface)
    saving, restoring = _keeping(end, device)
    found = [f"ip link show dev {device}"]
    if not new.up:
        found.append(f'if [ -n "$(ip link show dev {device} up)" ]; then {saving}; fi')
        found.append(f"ip link set dev {device} down")
    found += _shaping(device, link, _egress(end, link, old), _egress(end, link, new))
    if (dropping := _ingress(end, link, new)) != Loss():
        found.append(f"tc qdisc replace dev {device} clsact")
        found.append(f"tc {loss.command(device, dropping, _HOOK)}")
    elif _ingress(end, link, old) != Loss():
        found.append(f"tc {loss.command(device, dropping, _HOOK)}")
    if new.up:
        found.append(f"ip link set dev {device} up")
        if not old.up:
            found.append(f"if [ -e {end.number}.addresses ]; then {restoring}; fi")
    record = shlex.quote(msgspec.json.encode(new).decode())
    return [*found, f"echo {record} >{_record(end)}"]


def apply_whole(changes: Mapping[str, Change], sessions: Mapping[str, Session]) -> None:
    """In two phases. An agent that is cut off from us between them undoes its part by itself."""
    nodes, patience = list(changes), 3 * engine.PATIENCE

    def abort(node: str) -> None:
        with suppress(LabError):
            sessions[node].call("abort")

    each(lambda node: sessions[node].call("forget_change"), nodes)
    try:
        each(lambda node: sessions[node].call("begin", *changes[node], patience), nodes)
    except BaseException:
        each(abort, nodes)
        raise
    try:
        each(lambda node: sessions[node].call("commit"), nodes)
    except BaseException as error:
        each(abort, nodes)
        if isinstance(error, LabError):  # only its answer may have been lost
            raise LabError(
                f"{error}; that end may keep the fault, so run `link up` once it answers"
            ) from None
        raise


def _record(end: End) -> str:
    return f"{end.number}.json"


def _keeping(end: End, device: str) -> tuple[str, str]:
    """Scripts to save and to restore what the kernel forgets of an interface that goes down."""
    saving = [f"ip -6 address save dev {device} scope global >{end.number}.addresses"]
    restoring = [f"ip -6 address restore <{end.number}.addresses"]
    for version in (4, 6):
        ip, file = f"ip -oneline -{version} route", f"{end.number}.routes{version}"
        # Not `ip route save`: once the far end is down, it keeps a flag that the kernel refuses.
        # Multipath routes outlive an interface, and routes "via" a gateway must come last.
        tidy = "sed '/nexthop/d; s/ linkdown//' | sort -k2"
        saving.append(f"{ip} show dev {device} proto boot | {tidy} >{file}")
        restoring.append(f"while read -r route; do {ip} replace $route dev {device}; done <{file}")
    return "; ".join(saving), "; ".join(restoring)


def _egress(end: End, link: Link, state: LinkState) -> _Egress:
    """The export's netem keeps the loss that the link was built with. Any other is the filter's."""
    way = state.directions[end.side]
    return _Egress(way.rate, way.delay, way.loss if way.loss == link.loss else 0.0)


def _ingress(end: End, link: Link, state: LinkState) -> Loss:
    way = state.directions[1 - end.side]
    if state.blackholed[1 - end.side]:
        return _EVERY_FRAME
    return Loss(0.0 if way.loss == link.loss else way.loss, way.drop_over)


def _shaping(device: str, link: Link, old: _Egress, new: _Egress) -> list[str]:
    """The same tree of qdiscs as the export's shape.sh makes."""
    if new == old:
        return []
    htb_class = f"dev {device} parent 5: classid 5:1 htb rate {round(new.rate)}bit quantum 1514"
    if old._replace(rate=new.rate) == new and UNSHAPED not in (old.rate, new.rate):
        return [f"tc class change {htb_class}"]  # this keeps the queue, and any circuits
    add, above = f"tc qdisc add dev {device}", "root"
    found = [f"tc qdisc delete dev {device} root || true"]
    if new.rate != UNSHAPED:
        found += [f"{add} root handle 5: htb default 1", f"tc class add {htb_class}"]
        above = "parent 5:1"
    if new.delay or new.loss:
        netem = f"delay {round(new.delay * 1e6)}us loss {new.loss * 100:.6f}% limit 1000000"
        found.append(f"{add} {above} handle 9: netem {netem}")
        above = "parent 9:1"
    if new.rate != UNSHAPED:
        found.append(f"{add} {above} handle 10: pfifo limit {link.queue}")
    return found
