"""A node with a /run and processes of its own, for other programs beside the daemon."""

import re
import shlex
import socket
import subprocess
import tomllib
from pathlib import Path

from tests.polling import eventually
from tests.routerd.live.network import ROUTERD, Node

HOW_TO = Path(__file__).parents[3] / "docs" / "routers" / "how-to.md"


class Machine(Node):
    """Whatever `shell` leaves running ends with it."""

    def __init__(self, number, directory):
        super().__init__(number, directory)
        script = "mount -t tmpfs none /run && echo && exec sleep infinity"
        argv = ["setpriv", "--pdeathsig", "KILL", "unshare", "-mpf", "--mount-proc", "--kill-child"]
        with self.entered():
            self._keeper = subprocess.Popen([*argv, "sh", "-c", script], stdout=subprocess.PIPE)
        assert self._keeper.stdout.readline()
        self._spaces = f"/proc/{self._keeper.pid}/ns"

    def shell(self, script):
        """In its directory. Programs that stay in the background get the log file as output."""
        routerd = f'routerd() {{ {shlex.join(ROUTERD)} "$@" $([ $1 = check ] || echo $AT); }}'
        start = f"cd {self.directory}; AT=--socket={self.client.path}; {routerd}"
        spaces = f"--mount={self._spaces}/mnt", f"--pid={self._spaces}/pid_for_children"
        with self.entered(), (self.directory / "shell.log").open("a") as log:
            argv = ["nsenter", *spaces, "bash", "-ec", f"{start}\n{script}"]
            status = subprocess.call(argv, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        assert not status, (self.directory / "shell.log").read_text()

    def start(self, **changes):
        """The daemon sees the machine's /run, where wireguard-go listens."""
        share = (
            f'mount -t tmpfs none /run && ln -s {self.run_directory}/wireguard /run && exec "$@"'
        )
        super().start(["unshare", "-m", "sh", "-c", share, "sh", *ROUTERD], **changes)

    @property
    def run_directory(self):
        return f"/proc/{self._keeper.pid}/root/run"

    def close(self):
        self._keeper.kill()
        self._keeper.communicate()
        super().close()


def examples(heading, language):
    """The code blocks of one section of the how-to page. TOML is parsed."""
    section = HOW_TO.read_text().split(f"\n## {heading}\n")[1].split("\n## ")[0]
    blocks = re.findall(rf"^```{language}\n(.*?)^```", section, re.DOTALL | re.MULTILINE)
    return [tomllib.loads(block) for block in blocks] if language == "toml" else blocks


def flows_arrive(source, target, address, flows=24):
    """Whether each of many flows does, so that every path in use is tried."""
    return all(source.reaches(target, address) for _ in range(flows))


def wait_for_flows(source, target, *addresses):
    addresses = addresses or (target.ipv4, target.ipv6)
    eventually(lambda: all(flows_arrive(source, target, address) for address in addresses))


def seen_from(source, target, address, flows=24):
    """The source addresses that flows have when they arrive."""
    seen = set()
    with target.socket() as receiver:
        receiver.bind((address, 0))
        receiver.settimeout(0.5)
        for _ in range(flows):
            with source.socket(socket.AF_INET) as sender:
                try:
                    sender.sendto(b"?", receiver.getsockname())
                    seen.add(receiver.recvfrom(1)[1][0])
                except OSError:
                    return {None}
    return seen
