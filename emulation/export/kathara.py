"""A Kathará lab: each link is a collision domain, and each device's files are copied into it."""

import shlex
from pathlib import Path

from emulation.export import contents, plan
from emulation.topology import Topology

_NAME_LENGTH = 30

# Kathará forgets the files' modes, and waits for this script to end.
_STARTUP = f"""\
#!/bin/sh
chmod -R go-rwx {plan.MOUNT}
setsid -f sh {plan.MOUNT}/start.sh >/var/log/routerd.log 2>&1 </dev/null
"""


def write(topology: Topology, directory: Path, options: plan.Options) -> plan.Export:
    lines = [f'LAB_NAME="{topology.name}"']
    entries = {}
    names = plan.identifiers(plan.node_names(topology), _NAME_LENGTH)
    for node in plan.plan_nodes(topology, names):
        name = node.container
        settings = [(str(number), f"link{port.end.link}") for number, port in enumerate(node.ports)]
        # Kathará needs a shell as the container's first process, and has IPv6 off by default.
        settings += [("image", options.image), ("entrypoint", "/bin/bash"), ("ipv6", "true")]
        settings += [("sysctl", f"{key}={value}") for key, value in node.sysctls(options).items()]
        lines += ["", *(f'{name}[{key}]="{value}"' for key, value in settings)]

        ports = {f"eth{number}": port for number, port in enumerate(node.ports)}
        setup = [line for it in ports for line in contents.port_commands(node, ports[it], it)]
        routed = [it for it in ports if not ports[it].lan]
        files = contents.node_files(node, options, setup, routed, list(ports)[len(routed) :])
        contents.write_files(directory / name / plan.MOUNT.lstrip("/"), files)
        (directory / f"{name}.startup").write_text(_STARTUP)
        entries[node.name] = contents.describe(node, None, list(ports))
    (directory / "lab.conf").write_text("\n".join(lines) + "\n")
    contents.inventory_of("kathara", topology.name, topology, options, entries).write(directory)
    return plan.Export([f"kathara lstart --directory {shlex.quote(str(directory))}"])
