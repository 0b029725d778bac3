"""Containers that are started and wired by hand, as the tools that we export for would do it."""

import json
import os
import subprocess
import uuid

from tests.polling import eventually

IMAGE = os.environ.get("ROUTERD_IMAGE", "routerd")


def podman(*arguments, check=True, url=None, **options):
    command = ["podman", f"--url={url}" if url else "--runtime=runc", *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, timeout=60, **{"text": True} | options)
    assert result.returncode == 0 or not check, result.stderr
    return result


class Containers:
    """None has a network of podman's, so nothing that they send can leave them."""

    def __init__(self):
        self._prefix = f"routerd-test-{uuid.uuid4().hex[:8]}"
        self._ids = {}

    def start(self, name, *options, command=(), image=IMAGE, sysctls=None):
        self._ids[name] = f"{self._prefix}-{name}"
        podman(
            *("run", "--detach", "--pull=never", "--name", self._ids[name], "--network=none"),
            *("--cap-add=NET_ADMIN", "--cap-add=NET_RAW"),
            *("--ulimit=nofile=1024:1024", "--ulimit=nproc=1024:1024"),
            *(f"--sysctl={key}={value}" for key, value in (sysctls or {}).items()),
            *(*options, image, *command),
        )

    def close(self):
        for name, container in self._ids.items():
            logs = podman("logs", container, check=False)
            print(name, logs.stdout, logs.stderr)
            podman("rm", "--force", "--time=0", container, check=False)

    def exec(self, name, *argv, **options):
        return podman("exec", "--interactive", self._ids[name], *argv, **options).stdout

    def stop(self, name):
        podman("stop", self._ids[name])
        return int(self._inspect(name, "ExitCode"))

    def is_healthy(self, name):
        return podman("healthcheck", "run", self._ids[name], check=False).returncode == 0

    def shown(self, name, what):
        return json.loads(self.exec(name, "routerd", "show", what, "--json"))

    def from_outside(self, name, *argv, check=True):
        """Run a program of this machine in the container's network."""
        command = ["nsenter", "--net", f"--target={self._inspect(name, 'Pid')}", *map(str, argv)]
        return subprocess.run(command, check=check, stdout=subprocess.PIPE, text=True).stdout

    def join(self, *ends):
        """A veth pair made straight in the two containers, so the host never has either end."""
        a, b = (("name", port, "netns", self._inspect(name, "Pid")) for name, port in ends)
        subprocess.run(["ip", "link", "add", *a, "type", "veth", "peer", *b], check=True)
        for name, port in ends:
            self.from_outside(name, "ip", "link", "set", port, "up")

    def wait_for_hops(self, name, address, hops):
        def reply():
            return self.from_outside(name, "ping", "-c1", "-W1", address, check=False)

        eventually(lambda: f"ttl={65 - hops} " in reply())

    def _inspect(self, name, key):
        return podman("inspect", "-f", f"{{{{.State.{key}}}}}", self._ids[name]).stdout.strip()
