"""The router's state as plain data: what `routerd show --json` prints."""

from collections.abc import Iterable, Mapping
from typing import Any

import msgspec

from protocol.ids import dotted
from protocol.node import BACKUP_ONLY, DRAINED, Flow, Port
from protocol.router import Router
from protocol.wire.prefixes import Prefix, unpack
from routerd.host.interfaces import Interfaces
from routerd.host.redistribution import Reason
from routerd.kernel.links import Link

_USES = {0: "normal", BACKUP_ONLY: "backup", DRAINED: "drained"}


def neighbors(router: Router) -> list[dict[str, Any]]:
    return [
        hop(router, port)
        | {
            "algorithm": neighbor.algorithm,
            "state": neighbor.liveness.state.value,
            "quiet": neighbor.is_quiet,
            "condition": neighbor.gauge.estimate.condition.value,
            "capacity": port.capacity,
            "capacity_source": port.capacity_source,
            "loss": port.loss,
            "cost": port.cost,
            "use": _USES[port.last_resort],
            "delay": port.delay,
            "queue_delay": port.queue_delay,
            "utilisation": port.utilisation,
            "uptime": router.now - neighbor.since,
        }
        for port, neighbor in sorted(router.neighbors.by_port.items(), key=lambda i: i[0].interface)
    ]


def interfaces(router: Router, host: Interfaces, links: Iterable[Link]) -> list[dict[str, Any]]:
    found = []
    for link in sorted(links, key=lambda link: link.name):
        used = router.neighbors.interfaces.get(link.name)
        ports = [port for port in router.ports if port.interface == link.name]
        levels = [used.last_resort if used else 0, *(port.last_resort for port in ports)]
        carried = {version for port in ports for version in router.steering.screen.families(port)}
        found.append(
            {
                "name": link.name,
                "used": bool(used),
                "reason": _drain_reason(router, ports) or host.reasons.get(link.name, ""),
                "families": sorted(carried if ports else used.families if used else ()),
                "neighbors": len(ports),
                "address": (used.link_local or used.ipv4 or used.ipv6) if used else None,
                "capacity": used.capacity if used else None,
                "use": _USES[max(levels)] if used else None,
            }
        )
    return found


def _drain_reason(router: Router, ports: Iterable[Port]) -> str | None:
    """Who has lowered a link's use, unless the interface's own settings did."""
    for neighbor in (router.neighbors.by_port[port] for port in ports):
        if neighbor.our_reluctance > neighbor.interface.last_resort:
            return "`routerd drain` was run here"
        if neighbor.their_reluctance > neighbor.our_reluctance:
            who = router.context.who(neighbor.port.router)
            return f"neighbour {who} has drained it, or made it backup-only"
    return None


def skipped(reasons: Mapping[Prefix, Reason]) -> list[dict[str, Any]]:
    ordered = sorted(reasons, key=lambda prefix: (prefix[0], prefix[2:], prefix[1]))
    return [{"prefix": str(unpack(prefix))} | reasons[prefix]._asdict() for prefix in ordered]


def learner(router: Router) -> dict[str, Any]:
    learning = router.learning
    return {
        "algorithm": router.learner.name,
        "parameters": parameters(router.settings.params),
        "destinations": [
            {
                "destination": dotted(destination),
                "name": router.prefixes.pages.name(destination),
                "overruled": router.routes.overruled(destination),
                "refused": [
                    hop(router, port) | {"share": share}
                    for port, share in router.routes.refused(destination).items()
                ],
                "next_hops": [
                    hop(router, port) | {"values": values}
                    for port, values in (learning.call(learning.table, destination) or {}).items()
                ],
            }
            for destination in sorted(router.destinations)
        ],
    }


def large_flows(router: Router) -> list[tuple[int, Port, Flow, float]]:
    """Each with its destination, next hop and bit/s, the fastest first."""

    def large_flows() -> list[tuple[int, Port, Flow, float]]:  # a generator fails only when read
        return sorted(router.learner.large_flows(), key=lambda each: -each[3])

    return router.learning.call(large_flows) or []


def parameters(params: msgspec.Struct) -> dict[str, Any]:
    """As they would be written in a config."""
    return dict(msgspec.to_builtins(params, enc_hook=str))


def named(router: Router, other: int) -> dict[str, Any]:
    return {"router_id": dotted(other), "name": router.prefixes.pages.name(other)}


def hop(router: Router, port: Port) -> dict[str, Any]:
    return named(router, port.router) | {"interface": port.interface, "address": port.address}
