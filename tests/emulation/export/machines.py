"""Network namespaces that stand for machines, each with a podman of its own, on one switch.

`Machine.deploy` does with an exported file what containerlab's source does. Nothing has a route
out of these namespaces.
"""

import json
import os
import shlex
import shutil
import signal
import subprocess
import tempfile
import uuid
from contextlib import ExitStack, closing
from pathlib import Path

import yaml

from tests.emulation.export.podman import podman
from tests.namespaces import Namespace
from tests.polling import eventually

ADDRESSES = ("192.0.2.1", "192.0.2.2", "192.0.2.3")
PROMETHEUS_IMAGE = "routerd-test-prometheus"


class Machine:
    """`podman --url URL` sees only its containers. `service` is the process that answers there."""

    def __init__(self, address, stack):
        self.address = address
        self.namespace = stack.enter_context(closing(Namespace()))
        self.namespace.ip("link set lo up")
        home = Path(tempfile.mkdtemp(prefix="machine-"))  # short enough for a socket's path
        stack.callback(shutil.rmtree, home)
        self.url = f"unix://{home}/podman.sock"
        self._network = f"clab{uuid.uuid4().hex[:8]}"
        self._pids = {}

        store = json.loads(podman("info", "--format=json").stdout)["store"]
        (home / "storage.conf").write_text(
            f'[storage]\ndriver = "{store["graphDriverName"]}"\n'
            f'graphroot = "{home}/root"\nrunroot = "{home}/run"\n'
            f'[storage.options]\nadditionalimagestores = ["{store["graphRoot"]}"]\n'
        )
        (home / "containers.conf").write_text(
            '[containers]\ndefault_ulimits = ["nofile=1024:1024", "nproc=1024:1024"]\n'
            f'[engine]\nruntime = "runc"\ntmp_dir = "{home}/tmp"\nevents_logger = "file"\n'
            f'[network]\nnetwork_config_dir = "{home}/networks"\n'
        )
        configs = {
            "CONTAINERS_CONF": f"{home}/containers.conf",
            "CONTAINERS_STORAGE_CONF": f"{home}/storage.conf",
        }
        with self.namespace.entered():
            self.service = subprocess.Popen(
                ["podman", "system", "service", "--time=0", self.url], env=os.environ | configs
            )
        stack.callback(self._stop, home)
        eventually(lambda: self.podman("version", check=False).returncode == 0)
        self.podman("network", "create", "--disable-dns", "--subnet=172.20.20.0/24", self._network)

    def podman(self, *arguments, **options):
        return podman(*arguments, url=self.url, **options)

    def deploy(self, file):
        lab = yaml.safe_load(file.read_text())
        nodes = lab["topology"]["nodes"]
        containers = {name: f"clab-{lab['name']}-{name}" for name in nodes}
        addresses = {name: f"172.20.20.{number}" for number, name in enumerate(nodes, 2)}
        for name, node in nodes.items():
            self.podman(
                *("run", "--detach", "--pull=never", "--name", containers[name]),
                *("--hostname", name, "--network", self._network, "--ip", addresses[name]),
                *("--cap-add=NET_ADMIN", "--cap-add=NET_RAW", "--no-healthcheck"),
                *(f"--add-host={containers[it]}:{addresses[it]}" for it in nodes),  # Docker's DNS
                *(f"--volume={file.parent}/{bind}" for bind in node["binds"]),
                *(f"--publish={port}" for port in node.get("ports", ())),
                *(f"--sysctl={key}={value}" for key, value in node.get("sysctls", {}).items()),
                *(["--entrypoint", node["entrypoint"]] if "entrypoint" in node else []),
                *(node["image"], *shlex.split(node.get("cmd", ""))),
            )
            pid = self.podman("inspect", "--format={{.State.Pid}}", containers[name]).stdout
            self._pids[containers[name]] = pid.strip()
        for link in lab["topology"].get("links", ()):
            if link.get("type") == "vxlan":
                ends = [(link["endpoint"]["node"], link["endpoint"]["interface"])]
                (route,) = self.namespace.show(f"route get {link['remote']}")
                kind = (
                    f"vxlan id {link['vni']} remote {link['remote']} dstport {link['dst-port']}"
                    f" dev {route['dev']}"
                )
            else:
                ends = [end.split(":") for end in link["endpoints"]]
                kind = f"veth peer name new1 mtu {link['mtu']}"
            self.namespace.ip(f"link add new0 mtu {link['mtu']} type {kind}")
            for side, (node, interface) in enumerate(ends):
                self.namespace.ip(f"link set new{side} netns {self._pids[containers[node]]}")
                self.run(containers[node], "ip", "link", "set", f"new{side}", "name", interface)
                self.run(containers[node], "ip", "link", "set", interface, "up")

    def run(self, container, *argv, check=True):
        """Run a program of the real machine in a container's network, which is quicker."""
        nsenter = "nsenter", "--net", f"--target={self._pids[container]}"
        return self.namespace.run(*nsenter, *map(str, argv), check=check).stdout

    def start(self, container, *argv):
        nsenter = "nsenter", "--net", f"--target={self._pids[container]}"
        return subprocess.Popen([*nsenter, *argv], stdout=subprocess.PIPE, text=True)

    def _stop(self, home):
        self.service.send_signal(signal.SIGCONT)  # a test may have stopped it
        try:
            for container in self._pids:
                logs = self.podman("logs", "--tail=20", container, check=False)
                print(self.address, container, logs.stdout, logs.stderr)
            self.podman("rm", "--all", "--force", "--time=0", check=False)
            self.podman("network", "rm", self._network, check=False)
        finally:
            self.service.terminate()
            self.service.wait()
            shutil.rmtree(f"/var/lib/cni/networks/{self._network}", ignore_errors=True)
            subprocess.run(["umount", f"{home}/root/overlay"], capture_output=True)


class Machines(dict):
    """By address."""

    def __init__(self, addresses=ADDRESSES, mtu=1500):
        with ExitStack() as stack:
            switch = stack.enter_context(closing(Namespace()))
            switch.ip("link add br0 up type bridge")
            for number, address in enumerate(addresses):
                machine = self[address] = Machine(address, stack)
                switch.connect(f"port{number}", machine.namespace, "uplink")
                switch.ip(f"link set port{number} master br0 mtu {mtu}")
                machine.namespace.ip(
                    f"link set uplink mtu {mtu}", f"address add {address}/24 dev uplink"
                )
            self.close = stack.pop_all().close

    def deploy(self, folder):
        """Each machine's part of a split export. One that is not split goes to the first."""
        if whole := list(folder.glob("*.clab.yml")):
            next(iter(self.values())).deploy(*whole)
            return
        for address, machine in self.items():
            machine.deploy(*(folder / address).glob("*.clab.yml"))
