"""Finding the containers of an export, checking that they run it, and making a lab of them."""

import json
import os
import shutil
import signal
import time
from collections.abc import Mapping
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import msgspec

from emulation.errors import InputError, LabError
from emulation.lab import manifest
from emulation.lab.containers import links
from emulation.lab.containers.engine import ENGINES, LOCAL, PATIENCE, Machine
from emulation.lab.containers.session import Refusal, Session
from emulation.lab.containers.sessions import Sessions, each
from emulation.lab.containers.state import Container, State
from emulation.lab.inventory import INVENTORY, Inventory, Node
from emulation.lab.manifest import Manifest
from emulation.lab.plan import LinkState, all_ends, all_links
from emulation.topology.model import Topology

MAX_CLOCK_ERROR = 0.5  # seconds, beyond which the routers' events come in a misleading order
_OBSTACLES = {
    "kathara": "its containers have no fixed names",
    "clabernetes": "docker and podman cannot run commands in its pods",
    "netlab": "its containers end with their daemons",
}
_NETEM_TRIAL = "tc qdisc add dev lo root netem; tc qdisc delete dev lo root"


def attach(
    folder: Path, name: str, engine: str | None, connections: Mapping[str, str]
) -> list[str]:
    """Returns warnings. The lab's directory is made only if every container has answered."""
    inventory = Inventory.read(folder)
    nodes = inventory.routers | inventory.hosts
    _check(inventory, nodes, folder)
    _check_connections(inventory, engine, connections)
    directory, lock = manifest.claim(name)
    try:
        containers = _find(nodes, engine, connections)
        with closing(Sessions(containers)) as sessions:
            interfaces = _interfaces(nodes, sessions)
            warnings = _examine_machines(containers, sessions)
            topology = _as_deployed(inventory.topology(), containers, warnings)
            states = _link_states(topology, interfaces, sessions, warnings)
        _manifest(topology, inventory.algorithm).write(directory)
        State(containers, interfaces, states).write(directory)
        (directory / manifest.KEEPER_LOG).unlink()  # or it would pass for a keeper's leftover
    except BaseException:
        shutil.rmtree(directory, ignore_errors=True)
        raise
    finally:
        os.close(lock)
    return warnings


def _check(inventory: Inventory, nodes: Mapping[str, Node], folder: Path) -> None:
    if obstacle := _OBSTACLES.get(inventory.format):
        raise InputError(
            f"cannot attach a {inventory.format} lab, since {obstacle}; "
            "export for containerlab or compose"
        )
    try:
        planned = {(end.router, end.link, end.side) for end in all_ends(inventory.network)}
    except (KeyError, ValueError):
        planned = None
    ports = {(name, port.link, port.side) for name, node in nodes.items() for port in node.ports}
    named = {*inventory.network.routers, *(host.name for host in inventory.network.hosts)}
    machines = {node.machine or "" for node in nodes.values()}
    if (
        (ports, set(nodes)) != (planned, named)
        or not machines <= set(inventory.machines or [""])
        or any((node.container or "-").startswith("-") for node in nodes.values())
    ):
        raise InputError(f"{folder / INVENTORY}: its containers do not match its network")


def _check_connections(
    inventory: Inventory, engine: str | None, connections: Mapping[str, str]
) -> None:
    """The only machine of a lab that is not split has the empty name."""
    for machine in connections:
        if machine not in (inventory.machines or [""]):
            known = f"its machines are {', '.join(inventory.machines)}; give MACHINE=CONNECTION"
            hint = known if inventory.machines else "it is not split, so give only the connection"
            raise InputError(f"--connect: this lab has no machine {machine!r}; {hint}")
    if missing := [machine for machine in inventory.machines if machine not in connections]:
        path = "/run/podman/podman.sock" if engine == "podman" else ""
        flags = " ".join(f"--connect {machine}=ssh://root@{machine}{path}" for machine in missing)
        raise InputError(
            f"say how to reach each machine, by a URL or a connection's name, or with {LOCAL!r} "
            f"for this one, as in: {flags}"
        )


def _find(
    nodes: Mapping[str, Node], engine: str | None, connections: Mapping[str, str]
) -> dict[str, Container]:
    """Each machine's engine is the first that runs all its containers."""
    if engine is not None and engine not in ENGINES:
        raise InputError(f"the engine is {' or '.join(ENGINES)}, not {engine!r}")
    engines = [engine] if engine else list(filter(shutil.which, ENGINES))
    if not engines:
        raise LabError("attaching needs the docker or the podman command, and finds neither")

    def find(address: str) -> Machine:
        wanted = {str(it.container) for it in nodes.values() if (it.machine or "") == address}
        problems = []
        for candidate in engines:
            machine = Machine(candidate, connections.get(address, LOCAL), address or None)
            try:
                missing = wanted - set(machine.run("ps", "--format={{.Names}}").split())
            except LabError as error:
                problems.append(str(error))
                continue
            if not missing:
                return machine
            more = f" and {len(missing) - 1} more" if len(missing) > 1 else ""
            problems.append(f"{machine} does not run {min(missing)}{more}; deploy the lab first")
        raise LabError("; ".join(dict.fromkeys(problems)))

    machines = each(find, {node.machine or "" for node in nodes.values()})
    return {
        name: Container(str(node.container), machines[node.machine or ""])
        for name, node in nodes.items()
    }


def _interfaces(nodes: Mapping[str, Node], sessions: Sessions) -> list[str]:
    """In the order of `all_ends`."""
    names = each(lambda name: _ports_once_started(nodes[name], sessions[name]), nodes)
    found = {
        (port.link, port.side): interface
        for name, node in nodes.items()
        for port, interface in zip(node.ports, names[name], strict=True)
    }
    return [found[end] for end in sorted(found)]


def _ports_once_started(node: Node, session: Session) -> list[str]:
    """Just after a deployment, the container's start script may still be at work."""
    deadline = time.monotonic() + PATIENCE
    while True:
        shown = json.loads(session.call("run", "ip -json address"))
        owners = {it.get("local"): row["ifname"] for row in shown for it in row["addr_info"]}
        names = [
            port.name or owners.get(port.address, f"with {port.address}") for port in node.ports
        ]
        present = {row["ifname"] for row in shown}
        missing = [f"interface {name}" for name in names if name not in present]
        missing += [f"address {node.ipv4}"] * (node.ipv4 not in owners)
        if not missing:
            return names
        if time.monotonic() > deadline:
            raise LabError(f"{session.place} has no {missing[0]}; deploy this export again")
        time.sleep(0.2)


def _examine_machines(containers: dict[str, Container], sessions: Sessions) -> list[str]:
    """Notes in `containers` whether their kernels have netem."""
    warnings = []
    for machine, node in {it.machine: name for name, it in containers.items()}.items():
        if (error := _clock_error(sessions[node])) > MAX_CLOCK_ERROR:
            warnings.append(
                f"the clock of {machine} is off by {error:.1f} s, and so are its events; run NTP"
            )
        with suppress(Refusal):
            sessions[node].call("run", _NETEM_TRIAL)
            for name, container in containers.items():
                if container.machine == machine:
                    containers[name] = msgspec.structs.replace(container, has_netem=True)
    return warnings


def _clock_error(session: Session) -> float:
    before, theirs, after = time.time(), float(session.call("clock")), time.time()
    return max(before - theirs, theirs - after)


def _as_deployed(
    topology: Topology, containers: Mapping[str, Container], warnings: list[str]
) -> Topology:
    """An export's shapers are never hidden, and without netem its links only have their rates."""

    def lacking(*ends: str) -> dict[str, Any]:
        return {} if all(containers[end].has_netem for end in ends) else {"delay": 0.0, "loss": 0.0}

    deployed = replace(
        topology,
        links=tuple(replace(it, hidden=False, **lacking(it.a, it.b)) for it in topology.links),
        hosts=tuple(replace(it, **lacking(it.name, it.router)) for it in topology.hosts),
    )
    pairs = zip(all_links(topology), all_links(deployed), strict=True)
    if count := sum((a.delay, a.loss) != (b.delay, b.loss) for a, b in pairs):
        warnings.append(
            f"{count} of the links run without their delay and loss, for lack of netem; "
            "try `sudo modprobe sch_netem` on each machine, and deploy again"
        )
    return deployed


def _link_states(
    topology: Topology, interfaces: list[str], sessions: Sessions, warnings: list[str]
) -> list[LinkState]:
    """With the faults that an earlier attachment left."""
    built, ends, states = all_links(topology), all_ends(topology, interfaces), []
    for link, a, b in zip(built, ends[::2], ends[1::2], strict=True):
        first, second = (links.recorded_state(sessions[end.router], end, link) for end in (a, b))
        states.append(second if first == LinkState.as_built(link) else first)
        if states[-1] != LinkState.as_built(link):
            warnings.append(f"the link {link.a} – {link.b} still has a fault; `link up` repairs it")
    return states


def _manifest(topology: Topology, algorithm: str) -> Manifest:
    return Manifest(
        network=replace(topology, demands={}),
        demands=[(a, b, size) for (a, b), size in topology.demands.items()],
        daemon=algorithm,
        ip_versions=(4, 6),
        restart_signal=signal.SIGUSR1,
    )
