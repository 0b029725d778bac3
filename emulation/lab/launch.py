"""Starting a keeper in new namespaces, and saying what is missing when that cannot be done."""

import functools
import json
import os
import shutil
import socket
import subprocess
import sys
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from emulation.errors import InputError, LabError
from emulation.lab import manifest, remote, system
from emulation.lab.daemons import Daemon
from emulation.lab.manifest import Launch, Manifest
from emulation.lab.plan import Site, all_links, metrics_path, plan_sites
from emulation.monitoring import write_config
from emulation.topology.links import check_links, lan_members
from emulation.topology.model import Topology
from protocol.units import Duration, Rate

MAX_ROUTERS = 500
MAX_LINKS = 2000
MIN_RATE, MAX_RATE = Rate(8e3), Rate(100e9)
MAX_DELAY = Duration(10.0)
MIN_FRAME, MAX_FRAME = 64, 65535

_PACKAGES = {
    "mnexec": "mininet",
    "ifconfig": "net-tools",
    "ip": "iproute2",
    "tc": "iproute2",
    "unshare": "util-linux",
    "nsenter": "util-linux",
    "setsid": "util-linux",
}
_NEIGHBORS_PER_LINK = 10  # both ends know their peer and some multicast groups


def obstacle() -> str | None:
    """Why this machine cannot run a lab, if it cannot."""
    for tool, package in _PACKAGES.items():
        if shutil.which(tool, path=system.search_path()) is None:
            return f"{tool} is missing; install it with: sudo apt-get install {package}"
    return _namespace_obstacle()


def launch(
    name: str, topology: Topology, daemon: Daemon, seed: int, seeded_loss: bool
) -> tuple[Path, subprocess.Popen[bytes]]:
    """Returns once the network is built. The keeper ends when this process does."""
    _check_size(topology)
    check_links(topology)
    if problem := obstacle():
        raise LabError(problem)
    directory, lock = manifest.claim(name)
    keeper = None
    try:
        with ExitStack() as handed_over:
            metrics = handed_over.enter_context(socket.create_server(("127.0.0.1", 0), backlog=512))
            _describe(directory, topology, daemon, seed, seeded_loss, metrics.getsockname()[1])
            control = handed_over.enter_context(socket.socket(socket.AF_UNIX))
            control.bind(str(directory / manifest.KEEPER_SOCKET))
            (directory / manifest.KEEPER_SOCKET).chmod(0o600)
            control.listen(512)
            owner = system.pidfd_open(os.getpid())
            handed_over.callback(os.close, owner)
            keeper = _spawn(directory, [owner, control.fileno(), metrics.fileno(), lock])
        try:
            remote.call(directory, "running")
        except remote.LabGone:
            log = (directory / manifest.KEEPER_LOG).read_text(errors="replace").strip()
            raise LabError(
                f"cannot build the lab: {log or 'its background process did not answer'}"
            ) from None
    except BaseException:
        if keeper is not None:
            keeper.kill()
            keeper.wait()
        shutil.rmtree(directory, ignore_errors=True)
        raise
    finally:
        os.close(lock)
    return directory, keeper


def check_link(
    rate: float | None, delay: float | None, loss: float | None = None, drop_over: int | None = None
) -> None:
    if rate is not None and not MIN_RATE <= rate <= MAX_RATE:
        raise InputError(f"a link's rate must be from {MIN_RATE} to {MAX_RATE}, not {Rate(rate)}")
    if delay is not None and not 0 <= delay <= MAX_DELAY:
        raise InputError(f"a link's delay must be from 0s to {MAX_DELAY}, not {Duration(delay)}")
    if loss is not None and not 0 <= loss <= 1:
        raise InputError(f"a link's loss must be from 0 to 1, not {loss}")
    if drop_over is not None and not MIN_FRAME <= drop_over <= MAX_FRAME:
        raise InputError(
            f"the size to drop over must be from {MIN_FRAME} to {MAX_FRAME} bytes, not {drop_over}"
        )


def _check_size(topology: Topology) -> None:
    if len(topology.nodes) + len(topology.hosts) > MAX_ROUTERS or len(topology.links) > MAX_LINKS:
        raise InputError(
            f"{topology.name} is too large for a lab, which holds {MAX_ROUTERS} routers, "
            f"switches and hosts, and {MAX_LINKS} links; use routerlab sim"
        )
    for link in topology.links:
        check_link(link.rate, link.delay, link.loss)
    for host in topology.hosts:
        check_link(host.rate, host.delay, host.loss)


def _describe(
    directory: Path, topology: Topology, daemon: Daemon, seed: int, seeded_loss: bool, port: int
) -> None:
    sites = plan_sites(topology, directory, seed)
    Manifest(
        network=replace(topology, demands={}),
        demands=[(a, b, size) for (a, b), size in topology.demands.items()],
        seed=seed,
        seeded_loss=seeded_loss,
        daemon=daemon.name,
        ip_versions=daemon.ip_versions,
        restart_signal=daemon.restart_signal,
        environment=dict(daemon.environment()),
        launches={name: _prepare(site, daemon) for name, site in sites.items()},
        metrics_port=port,
        user_namespace=os.geteuid() != 0,
        pin_neighbors=_neighbor_entries(topology) > _neighbor_table_size(),
    ).write(directory)
    targets = [
        {
            "targets": [f"127.0.0.1:{port}"],
            "labels": {
                "__metrics_path__": metrics_path(name),
                "instance": name,
                "router": name,
                "lab": directory.name,
            },
        }
        for name in sites
    ]
    (directory / manifest.TARGETS).write_text(json.dumps(targets, indent=1))
    write_config(directory, manifest.TARGETS)


def _prepare(site: Site, daemon: Daemon) -> Launch:
    site.directory.mkdir()
    site.log.touch()
    sysctls = {key: str(value) for key, value in daemon.sysctls(site).items()}
    return Launch(sysctls, daemon.setup(site), daemon.commands(site))


def _neighbor_entries(topology: Topology) -> int:
    on_lans = sum(len(members) ** 2 for members in lan_members(topology).values())
    return len(all_links(topology)) * _NEIGHBORS_PER_LINK + on_lans


def _neighbor_table_size() -> int:
    """All namespaces share this table. Permanent entries do not count against its limit."""
    try:
        return int(Path("/proc/sys/net/ipv6/neigh/default/gc_thresh2").read_text())
    except OSError:
        return 512  # the kernel's default; containers cannot see the setting


def _unshare() -> list[str]:
    user = ["--user", "--map-root-user"] if os.geteuid() else []
    return ["unshare", *user, "--net", "--mount", "--pid", "--kill-child", "--mount-proc"]


def _spawn(directory: Path, descriptors: list[int]) -> subprocess.Popen[bytes]:
    keeper = [sys.executable, "-P", "-m", "emulation.lab.keeper", str(directory)]
    with (directory / manifest.KEEPER_LOG).open("ab") as log:
        return subprocess.Popen(
            [*_unshare(), *keeper, *map(str, descriptors)],
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            pass_fds=descriptors,
            start_new_session=True,  # Ctrl-C is for the owner, who then ends the lab in order
            env=os.environ | {"PATH": system.search_path(), "ROUTERLAB_LAB": directory.name},
        )


@functools.cache
def _namespace_obstacle() -> str | None:
    try:
        system.run([*_unshare(), "true"])
    except LabError as error:
        remedy = "use sudo" if os.geteuid() else "a container needs to be privileged"
        return f"this machine does not let you make namespaces ({error}); {remedy}"
    return None
