"""Circuits on real daemons: the command line as a user types it, and packets to prove the rest."""

import contextlib
import json
import socket
import sys

from emulation.bench.circuits.observe import circuits_held, client, kernel_state
from routerd.errors import DaemonError
from tests.polling import eventually

LINK_RATE = 5e6


def routerd(lab, router, *words):
    socket_option = ["--socket", str(lab.sites[router].socket)]
    return lab.exec(router, [sys.executable, "-m", "routerd", *map(str, words), *socket_option])


def answers(lab, router):
    with contextlib.suppress(DaemonError):
        return lab.client(router).show("status")


def reserve(lab, source, target, bandwidth, port, version=4, **options):
    ends = lab.address(source, version), lab.address(target, version)
    return client(lab, source).reserve(*ends, bandwidth, proto="udp", dport=port, **options)


def names(lab, path):
    by_id = {lab.router_id(name): name for name in lab.routers}
    return [by_id[router] for router in path]


def kernel_states(lab):
    return {name: kernel_state(lab, name) for name in lab.routers}


def release_all(lab, before):
    """And wait until every daemon is empty and every kernel as it was `before`."""
    for name in lab.running():
        for circuit in client(lab, name).circuits():
            client(lab, name).release(circuit.id)

    def clean():
        assert circuits_held(lab) == 0
        assert kernel_states(lab) == before
        return True

    eventually(clean)


def packets_in_circuits(lab):
    """By (router, next router): the packets that have left through the queues of circuits."""
    counts = {}
    for name in lab.routers:
        peers = {interface.name: interface.peer for interface in lab.interfaces(name)}
        for qdisc in json.loads(lab.exec(name, ["tc", "-j", "-s", "qdisc"], check=True).stdout):
            if qdisc.get("parent", "").startswith("b3:1"):
                link = name, peers[qdisc["dev"]]
                counts[link] = counts.get(link, 0) + qdisc["packets"]
    return counts


def links_taken(lab, source, target, port, version=4, bound=True, count=20):
    """Send datagrams of a flow; gives the links on which all of them were served as a circuit."""
    family = socket.AF_INET if version == 4 else socket.AF_INET6
    before = packets_in_circuits(lab)
    with lab.socket(source, family) as sender, lab.socket(target, family) as receiver:
        receiver.bind((lab.address(target, version), port))
        receiver.settimeout(10)
        if bound:
            sender.bind((lab.address(source, version), 0))
        for _ in range(count):
            sender.sendto(b"x", receiver.getsockname())
            receiver.recv(1)
    after = packets_in_circuits(lab)
    return {link for link in after if after[link] - before.get(link, 0) == count}
