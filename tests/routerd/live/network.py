"""Real daemons in plain namespaces, without the lab."""

import contextlib
import re
import signal
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import tomli_w

from routerd.client import Client
from routerd.errors import DaemonError
from tests.namespaces import Namespace
from tests.polling import eventually

ROUTERD = (sys.executable, "-m", "routerd")
KEY = "first-key-for-these-tests"


class Node(Namespace):
    """Node n has the addresses 10.0.0.n and fd00::n. It is a plain host until `start`."""

    def __init__(self, number, directory):
        super().__init__()
        self.number, self.directory = number, directory
        self.ipv4, self.ipv6 = f"10.0.0.{number}", f"fd00::{number}"
        self.process = None
        directory.mkdir()
        self.config_path = directory / "routerd.toml"
        self.client = Client(directory / "control.sock")
        self.config = {
            "router_id": self.ipv4,
            "interfaces": ["eth*"],
            "announce": [self.ipv4, self.ipv6],
            "socket": str(self.client.path),
            "timers": {"multiplier": 40},  # so that a busy machine loses no neighbour
        }
        self.sysctl("ipv6/conf/default/accept_dad", 0)
        self.ip("link set lo up", *(f"address add {a} dev lo" for a in (self.ipv4, self.ipv6)))

    def configure(self, **changes):
        self.config |= changes
        self.config_path.write_text(tomli_w.dumps(self.config))

    def set_keys(self, *keys):
        path = self.directory / "keys"
        path.touch(mode=0o600)
        path.write_text("\n".join(keys))
        self.configure(key_file=str(path))

    def start(self, command=ROUTERD, **changes):
        self.configure(**changes)
        with self.entered(), (self.directory / "log").open("a") as log:
            # Dies with the tests, however they end.
            argv = ["setpriv", "--pdeathsig", "KILL", *command, "run", "--config", self.config_path]
            # In a session of its own, for the same share of the CPU as a lab's daemon.
            self.process = subprocess.Popen(argv, stderr=log, start_new_session=True)

    def stop(self, how=signal.SIGTERM):
        self.process.send_signal(how)
        status, self.process = self.process.wait(30), None
        assert status == (-how if how == signal.SIGKILL else 0)

    def reload(self, **changes):
        self.configure(**changes)
        self.client.request("reload")

    def routerd(self, *arguments):
        return self.run(*ROUTERD, *arguments, "--socket", str(self.client.path), check=False)

    @property
    def log(self):
        return (self.directory / "log").read_text()

    def ask(self, what="status"):
        """Waits for a daemon that is still starting."""

        def answer():
            assert self.process.poll() is None, self.log
            with contextlib.suppress(DaemonError):
                return [self.client.show(what)]

        return eventually(answer, every=0.02)[0]

    def neighbors(self):
        return sorted((each["router_id"], each["interface"]) for each in self.ask("neighbors"))

    def dropped(self, reason):
        return self.ask()["dropped"].get(reason, 0)

    def warns(self, text):
        return any(text in warning for warning in self.ask()["warnings"])

    def metrics(self):
        with self.socket(kind=socket.SOCK_STREAM) as scraper:
            scraper.settimeout(30)
            scraper.connect(("127.0.0.1", 9464))
            scraper.sendall(b"GET /metrics HTTP/1.0\r\n\r\n")
            return scraper.makefile().read()

    def losses(self):
        """Neighbours lost since the start."""
        return self.log.count(" is down: ")

    def routes(self, table="main"):
        """Ours in the kernel, by prefix."""
        return {
            route["dst"]: route
            for version in "46"
            for route in self.show(f"-{version} route show table all proto 179")
            if route.get("table", "main") == table
        }

    def counter(self, name):
        return int(self.run("nstat", "-asz", name).stdout.split()[-2])

    def memory(self):
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(re.search(r"VmRSS:\s*(\d+)", status)[1]) * 1024

    def reaches(self, other, address=None):
        """Whether a packet gets to `address`, or else to both addresses, of the other node."""
        if address is None:
            return self.reaches(other, other.ipv4) and self.reaches(other, other.ipv6)
        family = socket.AF_INET6 if ":" in address else socket.AF_INET
        with self.socket(family) as sender, other.socket(family) as receiver:
            receiver.settimeout(0.1)
            try:
                receiver.bind((address, 0))
                sender.sendto(b"?", receiver.getsockname())
                return receiver.recv(1) == b"?"
            except OSError:
                return False


class Network:
    def __init__(self, directory):
        self.directory = directory
        self.nodes = []

    def add(self, kind=Node):
        number = len(self.nodes) + 1
        self.nodes.append(kind(number, self.directory / str(number)))
        return self.nodes[-1]

    def line(self, count):
        """Node n is on interface ethn of those beside it."""
        nodes = [self.add() for _ in range(count)]
        for index in range(1, count):
            join(nodes[index - 1], nodes[index])
        return nodes

    def close(self):
        """Fails if a daemon has died or raised."""
        problems = []
        for node in self.nodes:
            if node.process:
                if node.process.poll() is not None:
                    problems.append(f"daemon {node.number} exited")
                node.process.kill()
                node.process.wait()
            if (node.directory / "log").exists():
                print(f"--- daemon {node.number}\n{node.log}")
                if "Traceback" in node.log:
                    problems.append(f"daemon {node.number} raised")
            node.close()
        assert not problems


def join(a, b):
    a.connect(f"eth{b.number}", b, f"eth{a.number}")


def start(*nodes, **config):
    """Start them, and wait until all reach each other."""
    for node in nodes:
        node.start(**config)
    wait_until_routed(*nodes)


def wait_until_routed(*nodes):
    eventually(lambda: all(a.reaches(b) for a in nodes for b in nodes if a is not b), every=0.05)


@contextlib.contextmanager
def lossless_stream(source, target, address=None):
    """Sends a packet every 2 ms during the block, and fails unless each one arrives."""
    done, sent, received = threading.Event(), [], set()

    def collect():
        with contextlib.suppress(BlockingIOError):
            while True:
                received.add(receiver.recv(16))
        return len(received)

    def send():
        while not done.is_set():
            sent.append(b"%d" % len(sent))
            with contextlib.suppress(OSError):  # no route, which counts as a loss
                sender.sendto(sent[-1], receiver.getsockname())
            collect()
            time.sleep(0.002)

    with source.socket() as sender, target.socket() as receiver:
        receiver.bind((address or target.ipv4, 0))
        receiver.setblocking(False)
        thread = threading.Thread(target=send)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()
        with contextlib.suppress(AssertionError):
            eventually(lambda: collect() == len(sent), timeout=2)
    assert len(received) == len(sent) > 0
