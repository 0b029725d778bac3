"""Mininet's own prompt on a running lab.

Mininet's objects are rebuilt around the lab: each node's shell is started in that router or host.
"""

import os
import re
import shutil
import subprocess
import sys
import time
from typing import Any

from mininet.cli import CLI
from mininet.link import Intf, Link
from mininet.log import error, lg, output
from mininet.net import Mininet
from mininet.node import Node

from emulation.errors import InputError, LabError
from emulation.lab import Lab, system

_IPERF_PATIENCE = 15.0


class LabNode(Node):  # type: ignore[misc]
    isSetup = True  # the lab has checked for Mininet's programs

    def __init__(self, lab: Lab, name: str) -> None:
        self._lab = lab
        super().__init__(name, inNamespace=False)
        self._loopback = LabInterface(
            self, "lo", None if name in lab.switches else lab.address(name)
        )

    def _popen(self, cmd: list[str], **params: Any) -> Any:
        # In its own session, or Ctrl-C at the prompt would end the shell as well as its command.
        return self._lab.popen(self.name, cmd, start_new_session=True, **params)

    def popen(self, *args: Any, **kwargs: Any) -> Any:
        return super().popen(*args, mncmd=[], **kwargs)

    def defaultIntf(self) -> Any:
        return self.intfs[0] if self.name in self._lab.hosts else self._loopback

    def start(self, controllers: object = None) -> None:
        self._lab.start(self.name)

    def stop(self, deleteIntfs: bool = False) -> None:
        self._lab.stop(self.name)

    def dpctl(self, *arguments: str) -> str:
        raise InputError(f"routers have no flow table; try: {self.name} routerd show routes")

    def __repr__(self) -> str:
        kinds = dict.fromkeys(self._lab.hosts, "Host") | dict.fromkeys(self._lab.switches, "Switch")
        kind = kinds.get(self.name, "Router")
        return f"<{kind} {self.name}: {self.IP()} pid={self._lab.router_pid(self.name)}>"


class LabInterface(Intf):  # type: ignore[misc]
    """Describes an interface that exists already, and configures nothing."""

    def __init__(self, node: LabNode, name: str, ip: str | None, mac: str | None = None) -> None:
        super().__init__(name, up=None)
        self.node, self.ip, self.mac = node, ip, mac

    def updateIP(self) -> str | None:
        return self.ip


class LabLink(Link):  # type: ignore[misc]
    def __init__(self, lab: Lab, index: int, nodes: dict[str, LabNode]) -> None:
        self._lab, self._index = lab, index
        self.intf1, self.intf2 = (
            LabInterface(
                nodes[end.router],
                f"{end.router}-{end.interface}",
                lab.address(end.router) if end.router in lab.hosts else None,
                end.mac,
            )
            for end in lab.ends[2 * index : 2 * index + 2]
        )
        for interface in (self.intf1, self.intf2):
            interface.link = self
            interface.node.addIntf(interface)

    def status(self) -> str:
        return "(OK OK)" if self._lab.link_states(access=True)[self._index].up else "(DOWN DOWN)"


class LabNetwork(Mininet):  # type: ignore[misc]
    """Routers are its switches. In a lab without hosts, they stand in for those too."""

    def __init__(self, lab: Lab) -> None:
        if lab.has_containers:
            raise LabError("Mininet's prompt needs Mininet's own nodes; use exec and link instead")
        Mininet.inited = True  # or it would demand root, and raise limits of the host's kernel
        super().__init__(controller=None, build=False)
        self.lab = lab
        self.nameToNode = {name: LabNode(lab, name) for name in (*lab.hosts, *lab.topology.nodes)}
        self.switches = [self[name] for name in lab.topology.nodes]
        self.hosts = [self[name] for name in lab.hosts or lab.routers]
        self.links = [LabLink(lab, index, self.nameToNode) for index in range(len(lab.ends) // 2)]

    def __iter__(self) -> Any:
        return iter(self.nameToNode)

    def configLinkStatus(self, src: str, dst: str, status: str) -> None:
        (self.lab.link_up if status == "up" else self.lab.link_down)(src, dst)

    def iperf(
        self,
        hosts: list[LabNode] | None = None,
        l4Type: str = "TCP",
        udpBw: str = "10M",
        fmt: str | None = None,
        seconds: int = 5,
        port: int = 5001,
    ) -> list[str]:
        """Mininet's own needs telnet, kills every iperf, and waits for ever with iperf 2.1."""
        if shutil.which("iperf", path=system.search_path()) is None:
            raise LabError("iperf is missing; install it with: sudo apt-get install iperf")
        client, server = hosts or (self.hosts[0], self.hosts[-1])
        output(f"*** Iperf: testing {l4Type} bandwidth between {client} and {server}\n")
        udp = l4Type == "UDP"
        iperf = ["iperf", "-p", str(port), *(["-u"] * udp), *(["-f", fmt] if fmt else [])]
        send = [*iperf, "-t", str(seconds), "-c", server.IP(), *(["-b", udpBw] if udp else [])]
        listen = [*iperf, "-s", "-B", server.IP()]
        with self.lab.popen(server.name, listen, stdout=subprocess.PIPE, text=True) as listener:
            try:
                self._wait_for_port(server.name, port, udp)
                sent = self.lab.exec(client.name, send, timeout=seconds + _IPERF_PATIENCE)
                time.sleep(0.5)  # for the server to print its report
            except subprocess.TimeoutExpired:
                raise LabError(f"iperf did not finish; can {client} reach {server}?") from None
            finally:
                listener.terminate()
            reports = [listener.communicate()[0], sent.stdout]
        rates = [re.findall(r"[\d.]+ \w+/sec", report) for report in reports]
        if not all(rates):
            raise LabError(f"iperf failed: {sent.stderr.strip() or 'nothing arrived'}")
        result = [*([udpBw] * udp), *(found[0] for found in rates)]
        output(f"*** Results: {result}\n")
        return result

    def _wait_for_port(self, name: str, port: int, udp: bool) -> None:
        deadline = time.monotonic() + _IPERF_PATIENCE
        query = ["ss", "-Hlnu" if udp else "-Hlnt", f"sport = {port}"]
        while not self.lab.exec(name, query).stdout and time.monotonic() < deadline:
            time.sleep(0.05)


class Prompt(CLI):  # type: ignore[misc]
    identchars = CLI.identchars + "-."  # as in routers' names
    failed = False

    def initReadline(self) -> None:
        if self.isatty():
            super().initReadline()

    def onecmd(self, line: str) -> Any:
        self.mn.lab.running()  # raises if the lab has gone, whose shells would never answer
        try:
            return super().onecmd(line)
        except (InputError, LabError) as problem:
            error(f"*** {problem}\n")
            self.failed = True
            return None

    def default(self, line: str) -> None:
        if (first := self.parseline(line)[0]) not in self.mn:
            raise InputError(
                f"{first or line!r} is not a command, router or host; try help or nodes"
            )
        super().default(line)

    def do_link(self, line: str) -> None:
        """Cut or repair the links between two nodes.
        Usage: link node1 node2 [up/down], or link [up/down] node1 node2"""
        words = line.split()
        if words and words[-1] not in ("up", "down") and words[0] in ("up", "down"):
            words.append(words.pop(0))
        super().do_link(" ".join(words))

    def waitForNode(self, node: LabNode) -> None:
        """From a file or a pipe, the next lines are ours and not the command's input."""
        if self.isatty():
            super().waitForNode(node)
        while node.waiting:
            output(node.monitor())


def interact(lab: Lab) -> bool:
    """Returns whether all went well. The lab stays up, and jobs started at the prompt end."""
    os.environ.setdefault("SHELL", "sh")  # Mininet's popen counts on it
    lg.setLogLevel("output")
    lg.handlers[0].setStream(sys.stdout)
    network = LabNetwork(lab)
    try:
        prompt = Prompt(network, stdin=sys.stdin)
    finally:
        for node in network.values():
            node.terminate()
    return bool(prompt.isatty() or not prompt.failed)
